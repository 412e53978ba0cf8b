"""Passes each unit's progress to the terminal, to the status and to W&B."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.reporting.terminal.bar import step_text
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.terminal.verdict import EarlyVerdict
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog


@dataclass
class _Run:
    """A trial or fit. Its distances wait here until the chains that they need have ended."""

    tracked: TrackedMarginals
    waiting: list[TrainingReport] = field(default_factory=list)
    status: str | None = None


class Monitor:
    def __init__(
        self, state: StudyState, progress: Progress, status: StatusLog, tracker: Tracker
    ) -> None:
        self._state, self._progress, self._tracker = state, progress, tracker
        self._status, self.note, self.tick = status, progress.line, status.tick
        self._runs: dict[str, _Run] = {}
        self._verdict = EarlyVerdict(state, progress.note, for_report=True)
        self._awaited = {chain.key for chains in state.plan.references.values() for chain in chains}

    def started(self, label: str) -> None:
        self._status.running(label)

    def resumed(self, label: str, step: int, damaged: int) -> None:
        if step or damaged:
            cause = "its last checkpoint is damaged, so it " if damaged else ""
            self.note(f"{label}: {cause}resumes from step {step}")

    def lost(self, key: str, label: str, reason: str) -> None:
        self.note(f"{label}: {reason}; it will be tried again")
        self._status.lost(label, reason)
        if self._runs.pop(key, None):
            self._tracker.finish(key, "lost")

    def report(
        self,
        key: str,
        label: str,
        kind: str,
        recipe: Recipe,
        tracked: TrackedMarginals,
        report: TrainingReport,
    ) -> None:
        if key not in self._runs:
            self._runs[key] = _Run(tracked)
            self._tracker.begin(key, label, kind, self._config(recipe))
        self._runs[key].waiting.append(report)
        self._tracker.log(key, {"step": report.step, **report.metrics})
        self._progress.update(label, report.step, recipe.train.steps, report.objective)
        self._status.running(label, step_text(report.step, recipe.train.steps))
        self._flush([key])

    def ended(self, key: str, label: str, kind: str, status: str, detail: str = "") -> None:
        self._progress.ended(label, kind, status, detail)
        self._status.ended(label, kind, failed=status == "failed")
        self._verdict.review()
        if key in self._runs:
            self._runs[key].status = status
        self._flush([*self._runs] if key in self._awaited else self._runs.keys() & {key})

    def close(self) -> None:
        for key, run in self._runs.items():
            self._tracker.finish(key, run.status or "interrupted")
        self._runs.clear()

    def _config(self, recipe: Recipe) -> Mapping[str, Any]:
        method = "vmp" if recipe.at is None else "vp"
        psi = {} if recipe.at is None else {"psi": self._state.plan.values(recipe.at)}
        return {"method": method, "flow": asdict(recipe.flow), "train": asdict(recipe.train), **psi}

    def _has_ended(self, point: Point) -> bool:
        chains = self._state.plan.references.get(point, ())
        return self._state.settled(chain.key for chain in chains)

    def _flush(self, keys: Iterable[str]) -> None:
        for key in keys:
            run = self._runs[key]
            if not all(map(self._has_ended, run.tracked.psi)):
                continue
            for report in run.waiting:
                if metrics := self._state.distances_to_nuts(run.tracked, report.sketches):
                    self._tracker.log(key, {"step": report.step, **metrics})
            run.waiting.clear()
            if run.status:
                self._tracker.finish(key, run.status)
                del self._runs[key]
