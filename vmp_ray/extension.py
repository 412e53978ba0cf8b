"""How a built-in model attaches to the package: options, a data reader, extra units and figures.

The defaults add nothing, which is what a user's own model gets. Every layer may import this module,
so it names the higher ones in annotations only, and imports a built-in only when one is asked for.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from plotly.graph_objects import Figure

    from vmp_ray.inference.draws.scalars import Draws, Labels
    from vmp_ray.reporting.html.sliders import Stop
    from vmp_ray.store.results import Outcome
    from vmp_ray.store.rows import Tables
    from vmp_ray.study.plan import Plan
    from vmp_ray.study.state import StudyState
    from vmp_ray.sweep.sweep_file import SweepFile
    from vmp_ray.units.base import Unit

# By its name in a sweep. The class's folder has the NumPyro function `model` in NAME.py. A run's
# fingerprint holds that file's name and text, so stored runs resume only while both stay the same.
BUILT_IN = {
    "hpv": "vmp_ray.models.hpv:Hpv",
    "random_effects": "vmp_ray.models.random_effects:RandomEffects",
    "dialect": "vmp_ray.models.atlas:Atlas",
}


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
class ExtraUnits:
    plan: Plan

    def counts(self) -> dict[str, int]:
        """How many there will be, by kind."""
        return {}

    def description(self) -> list[str]:
        """Lines for `vmp-ray check`."""
        return []

    def known(self, state: StudyState) -> Sequence[Unit]:
        """Those whose inputs are stored."""
        return []

    def tables(self, state: StudyState) -> Tables:
        return {}

    def notes(self, state: StudyState) -> dict[str, Any]:
        """JSON values, which come back as `Results.extras`."""
        return {}


@dataclass(frozen=True)
class ExtraFigures:
    outcome: Outcome

    template: ClassVar[Path | None] = None  # of a section of the report
    plotted_tables: ClassVar[tuple[str, ...]] = ()  # which W&B gets only as plots

    def findings(self) -> list[str]:
        """Sentences for the report's opening."""
        return []

    def summary(self) -> list[str]:
        """Lines for the terminal."""
        return []

    def plots(self) -> dict[str, Figure | None]:
        """For the report and W&B, by name."""
        return {}

    def template_values(self, stops: list[Stop]) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Extension:
    facts: Mapping[str, Any] | None = (
        None  # JSON values for its units and figures. No fit sees them.
    )

    options: ClassVar[type | None] = None  # a dataclass: the sweep's section of the model's name
    facts_file: ClassVar[str] = ""  # in the run directory
    text_columns: ClassVar[
        tuple[str, ...]
    ] = ()  # of its tables, however much they look like numbers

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

    def show_inferred(self, draws: Draws, labels: Labels, out: Path | None) -> list[str]:
        """Lines for the terminal. It may also write files beside the draws."""
        return []

    def extra_units(self, plan: Plan) -> ExtraUnits:
        return ExtraUnits(plan)

    def extra_figures(self, outcome: Outcome) -> ExtraFigures:
        return ExtraFigures(outcome)


def extension_of(model: str) -> type[Extension]:
    return pkgutil.resolve_name(BUILT_IN[model]) if model in BUILT_IN else Extension
