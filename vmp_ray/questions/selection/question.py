"""Follows each of a sweep's selections to its choice."""

from typing import Any

from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.base import Counts, Question, StudyView
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.selection.request import SelectionPlan
from vmp_ray.questions.selection.unit import SelectionResult, SelectionUnit
from vmp_ray.store.rows import Tables, joined
from vmp_ray.units.base import Unit
from vmp_ray.units.fit import FitUnit


class SelectionQuestion(Question):
    def __init__(self, plan: BasePlan) -> None:
        super().__init__(plan)
        problem, conventions = plan.problem, plan.sweep.conventions
        self.selections = [
            SelectionPlan(select, problem, plan.functions.get(select.function or ""), conventions)
            for select in plan.sweep.select
        ]

    def check(self) -> None:
        for selection in self.selections:
            selection.check()

    def description(self) -> list[str]:
        return [f"selection by {each.name}{each.extra_work}" for each in self.selections]

    def key_parts(self) -> list[Any]:
        return [[selection.key for selection in self.selections]]

    def counts(self) -> Counts:
        folds = {selection.folds for selection in self.selections if selection.folds}
        refined = {selection.key for selection in self.selections if selection.rounds > 1}
        rounds = {selection.key: selection.rounds for selection in self.selections}
        return {FitUnit: len(folds) + len(refined), SelectionUnit: sum(rounds.values())}

    def units(self, study: StudyView) -> list[Unit]:
        return [unit for selection in self.selections for unit in _units_of(study, selection)]

    def tables(self, study: StudyView) -> Tables:
        return joined(
            {table: [{"selection": name, **row} for row in rows]}
            for name, found in self._finished(study).items()
            for table, rows in found.tables.items()
        )

    def results(self, study: StudyView) -> dict[str, Any]:
        return {"selections": {name: found.result for name, found in self._finished(study).items()}}

    def selected(self, study: StudyView, first: int | None = None) -> dict[Point, str] | None:
        """The psi that each chose, unless it failed, with its name. None while any is running."""
        points: dict[Point, str] = {}
        for selection in self.selections[:first]:
            units = _units_of(study, selection)
            if not units or not study.settled([units[-1].key]):
                return None
            if found := study.found(SelectionResult, units[-1]):
                vector = self.plan.problem.domain.vector(found.result.psi)
                points.setdefault(tuple(vector.tolist()), selection.name)
        return points

    def _finished(self, study: StudyView) -> dict[str, SelectionResult]:
        """The result of each selection that ran to its end, under a distinct name."""
        results: dict[str, SelectionResult] = {}
        for number, selection in enumerate(self.selections, 1):
            if found := study.found(SelectionResult, _units_of(study, selection)[-1]):
                name = selection.name
                results[f"{name} ({number})" if name in results else name] = found
        return results


def _units_of(study: StudyView, selection: SelectionPlan) -> list[Unit]:
    """Up to the first that is not stored."""
    if not (vmp := study.vmp):
        return []

    def known() -> list[Unit]:
        units = []
        for unit in selection.units(vmp.key, study.get):
            units.append(unit)
            if not study.has(unit.key):
                break
        return units

    key = SelectionPlan, selection.key
    return study.remembered(key, known, is_final=lambda units: study.has(units[-1].key))
