"""What an analysis gives a study, and what it may ask of one."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import TrackedMarginals
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.store.files import Record
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Tables, joined
from vmp_ray.units.base import Unit, UnitTraits
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import SearchPlan

Counts = dict[type[UnitTraits], int]
Frames = Mapping[str, pd.DataFrame]  # tables, by name
AnyFindings = TypeVar("AnyFindings", bound=Findings)
Value = TypeVar("Value")


class StudyView(Protocol):
    """What a study has done so far."""

    def has(self, key: str) -> bool: ...

    def get(self, key: str) -> Record: ...

    def settled(self, keys: Iterable[str]) -> bool:
        """Whether each is stored or has failed."""

    def stored(self, units: Iterable[Unit]) -> list[str]:
        """The keys of those that are stored."""

    def found(self, kind: type[AnyFindings], unit: Unit | None) -> AnyFindings | None:
        """A unit's result, if it is stored."""

    def units(self) -> list[Unit]:
        """Those of every question, so it cannot be used to list any."""

    @property
    def vmp(self) -> FitUnit | None:
        """The fit that draws come from: the first seed that did not fail, once it is stored."""

    def fits(self, at: Point | None) -> list[FitUnit] | None:
        """The VMP's fits, or the VP's at a point. None while they await a search."""

    def variants(self) -> dict[str, list[FitUnit]]: ...

    def trials(self, search: SearchPlan) -> dict[int, Record]: ...

    def best_trial(self, search: SearchPlan) -> int: ...

    def distances_to_nuts(
        self, tracked: TrackedMarginals, sketches: np.ndarray
    ) -> dict[str, float]: ...

    def remembered(
        self, key: Hashable, work: Callable[[], Value], is_final: Callable[[Value], bool] = ...
    ) -> Value:
        """What `work` gives. Once that is final, by default not None, it is not done again."""


class Question:
    """One analysis. Each default adds nothing, so a subclass defines only what it has.

    Its constructor refuses a bad request. One question may serve several studies, so it keeps
    nothing that it learns from one.
    """

    def __init__(self, plan: BasePlan) -> None:
        self.plan = plan

    def check(self) -> None:
        """Refusals that execute the user's code. They precede new work, and spare a stored run."""

    def description(self) -> list[str]:
        """Lines for `vmp-ray check`."""
        return []

    def key_parts(self) -> list[Any]:
        """JSON values that change whenever its results would.

        A new question has none unless the sweep asks for it, so that stored plans keep their keys.
        """
        return []

    def counts(self) -> Counts:
        """How many units it will have. A kind that only results can call for is left out."""
        return {}

    def units(self, study: StudyView) -> Sequence[Unit]:
        """Those that are known so far, the most urgent first."""
        return []

    def tables(self, study: StudyView) -> Tables:
        """Its rows. Any of its units may have failed."""
        return {}

    def derived_tables(self, study: StudyView, tables: Frames) -> Frames:
        """Given every question's tables, those that follow them or take the place of one."""
        return {}

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        """The reasons to doubt its results, in words."""
        return []

    def results(self, study: StudyView) -> dict[str, Any]:
        """Entries of results.json. Those that `Results` does not declare become its `extras`."""
        return {}


def found_tables(study: StudyView, units: Iterable[Unit]) -> Tables:
    """The rows of those that are stored."""
    return joined(found.tables for unit in units if (found := study.found(Findings, unit)))


def doubtful_rows(tables: Frames, name: str, column: str, figures: str) -> list[str]:
    """The doubt about the rows that a table marks as doubtful, which `column` names."""
    table = tables.get(name)
    if table is None or not table["doubtful"].any():
        return []
    names = table[column][table["doubtful"]].unique()
    return [
        f"{figures} {', '.join(names)} may be off, because the draws could not be corrected there "
        f"or gave undefined values. The table {name} marks them as doubtful"
    ]
