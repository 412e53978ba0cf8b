"""What a built-in model adds to the reading of data. A user's own model gets the defaults.

Its units and its figures attach in their own layers: `study/extra.py` and `reporting/extra.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from vmp_ray.inference.draws.scalars import Labels
from vmp_ray.sweep.built_in import BUILT_IN, built_in_class
from vmp_ray.sweep.sweep_file import SweepFile


class Dataset(NamedTuple):
    arguments: dict[str, Any]  # of the model
    note: str = ""  # what the data are, if the user gave none
    facts: Mapping[str, Any] | None = None  # for `Extension.facts`


class NewData(NamedTuple):
    arguments: dict[str, Any]  # of the model, in place of the fitted ones
    labels: Labels  # of the local sites' elements


class FeaturedSite(NamedTuple):
    """A site that the extra figures show, in place of the sliders' marginals."""

    name: str
    truth: np.ndarray | None  # its known values, for a criterion that needs them


@dataclass(frozen=True)
class Extension:
    facts: Mapping[str, Any] | None = None  # JSON, for its units and figures. No fit sees it.

    options: ClassVar[type | None] = None  # a dataclass: the sweep's section of the model's name
    facts_file: ClassVar[str] = ""  # in the run directory
    text_columns: ClassVar[tuple[str, ...]] = ()  # of its tables, even if they look like numbers

    @classmethod
    def read(cls, file: SweepFile) -> Dataset | None:
        """None leaves the data to the general reader."""
        return None

    @property
    def featured_site(self) -> FeaturedSite | None:
        return None

    def new_data(self, data: Any) -> NewData | None:
        """For `infer`. None leaves the data to the general reader."""
        return None


def extension_of(model: str) -> type[Extension]:
    return built_in_class(model) if model in BUILT_IN else Extension
