"""The VMP's fits and the searches for their settings, with the history of every training."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.inference.settings import MOST_STEPS
from vmp_ray.questions.base import Counts, Question, StudyView
from vmp_ray.store.files import Record
from vmp_ray.store.records import anchors_of, has_flow, reports_of, tracked_of
from vmp_ray.store.rows import Row, Tables, tables_of
from vmp_ray.units.base import Unit
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import Trial, TrialResult


@dataclass
class HistoryRow(Row):
    table = "history"
    unit: str
    kind: str
    method: str
    step: int
    metric: str
    value: float


class StoredTraining(NamedTuple):
    label: str
    kind: str  # of a trial or of a fit
    method: str
    record: Record


class TrainingQuestion(Question):
    def description(self) -> list[str]:
        plan = self.plan
        if upstream := plan.problem.target.model.upstream:
            return [f"chains for the {upstream.count:,} upstream rows, pooled within each row"]
        lines = [
            f"{search.search.trials} {method.upper()} trials over {', '.join(search.search.space)}"
            for method, search in plan.searches.items()
        ]
        recipe = plan.fit(None, 0, {}).recipe
        flow, train = recipe.flow, recipe.train
        steps = train.steps or f"up to {MOST_STEPS}"
        lines.append(
            f"VMP fits: {plan.compare.seeds}, of {steps} steps of {train.batch} draws "
            f"({flow.family} flow{plan.problem.local(flow).description})"
        )
        return lines

    def key_parts(self) -> list[Any]:
        plain = self.plan.sweep.as_plain()
        if plain["compare"] and not plain["compare"]["bare"]:
            del plain["compare"]["bare"]
        return [[plain[section] for section in ("train", "flow", "search", "compare")]]

    def counts(self) -> Counts:
        return {
            Trial: sum(search.search.trials for search in self.plan.searches.values()),
            FitUnit: self.plan.compare.seeds,
            ChainUnit: len(self.scoring_chains),
        }

    @cached_property
    def scoring_chains(self) -> list[ChainUnit]:
        """Those against which trials are scored. Two searches may share some."""
        groups = (chains for search in self.plan.searches.values() for chains in search.chains)
        return list({chain.key: chain for chains in groups for chain in chains}.values())

    def units(self, study: StudyView) -> list[Unit]:
        return [*self.scoring_chains, *(study.fits(None) or [])]

    def results(self, study: StudyView) -> dict[str, Any]:
        if not study.vmp or has_flow(record := study.get(study.vmp.key)):
            return {}
        return {"anchors": len(anchors_of(record))}

    def tables(self, study: StudyView) -> Tables:
        return tables_of(self._history(study)) | {"trials": list(self._trials(study))}

    def trainings(self, study: StudyView) -> Iterator[StoredTraining]:
        """Every stored trial and fit, whichever question asked for it."""
        for search in self.plan.searches.values():
            for number, record in study.trials(search).items():
                yield StoredTraining(search.label(number), Trial.kind, search.method, record)
        points = None, *self.plan.points
        fits = [(unit, unit.method) for at in points for unit in study.fits(at) or []]
        fits += [(unit, name) for name, units in study.variants().items() for unit in units]
        listed = {unit.key for unit, _ in fits}
        others = (unit for unit in study.units() if unit.key not in listed)
        fits += [(unit, unit.method) for unit in others if isinstance(unit, FitUnit)]
        for unit, method in fits:
            if study.has(unit.key):
                yield StoredTraining(unit.label, unit.kind, method, study.get(unit.key))

    def _history(self, study: StudyView) -> Iterator[HistoryRow]:
        for label, kind, method, record in self.trainings(study):
            tracked = tracked_of(record)
            for report in reports_of(record):
                metrics = report.metrics | study.distances_to_nuts(tracked, report.sketches)
                for metric, value in metrics.items():
                    yield HistoryRow(label, kind, method, report.step, metric, value)

    def _trials(self, study: StudyView) -> Iterator[dict[str, Any]]:
        """The searched settings are columns too, so these rows have no fixed type."""
        for search in self.plan.searches.values():
            best = study.best_trial(search)
            for number, record in study.trials(search).items():
                trial = TrialResult.of(record.meta)
                yield {
                    "method": search.method,
                    "trial": number,
                    "status": trial.status,
                    "steps": reports_of(record)[-1].step,
                    "objective": np.nan if trial.status == "diverged" else trial.last_score,
                    "best": number == best,
                    **trial.settings,
                }
