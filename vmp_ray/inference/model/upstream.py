"""Someone else's draws, which a model takes as given one row at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.inference.model.data_columns import ColumnPath

ROW = "upstream_row"  # the site that holds each draw's row, counted from 0
ORIGIN = "upstream_origin"  # in a chain of cuts, the row of the first module's draws
NO_FLOW = "a model with upstream draws has no flow, since its chains run for each row"
_GROUPS = 100  # runs of neighbouring rows, which allow for a chain's autocorrelation


class Place(NamedTuple):
    """Where a variable goes among the model's arguments."""

    variable: str
    path: ColumnPath
    column: int | None = None  # of a matrix


@dataclass(frozen=True, eq=False)
class Upstream:
    """A variable that has no place replaces the latent site of its name, if there is one."""

    values: Mapping[str, np.ndarray]  # with the rows along the first axis
    places: Sequence[Place] = ()
    labels: Labels = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(next(iter(self.values.values())))

    @cached_property
    def unplaced(self) -> dict[str, np.ndarray]:
        placed = {place.variable for place in self.places}
        return {name: values for name, values in self.values.items() if name not in placed}

    @cached_property
    def reported(self) -> dict[str, np.ndarray]:
        return {**self.values, ROW: np.arange(self.count)}

    @cached_property
    def groups(self) -> np.ndarray:
        """Of each row. Different groups are nearly independent."""
        origins = self.values.get(ORIGIN, np.arange(self.count))
        distinct, ranks = np.unique(origins, return_inverse=True)
        return ranks * min(len(distinct), _GROUPS) // len(distinct)

    def completed(self, draws: Mapping[str, Any], sites: Iterable[str]) -> Draws:
        """These sites, from draws that have their rows but no upstream values."""
        return {
            site: draws[site] if site in draws else self.values[site][draws[ROW]] for site in sites
        }

    def refuse_changes(self, names: Iterable[str]) -> None:
        """Of a site, an argument, or a part of a prior."""
        own = {*self.values, *(place.path[0] for place in self.places if len(place.path) == 1)}
        for name in names:
            if (site := name if name in own else name.rpartition(".")[0]) in own:
                raise would_move(f"'{site}' comes from upstream, so changing {name}")


def would_move(change: str) -> InputError:
    return InputError(
        f"{change} would have to move the upstream draws, which are taken as given. Fit the first "
        "module again, and give its new draws"
    )
