"""Passes each unit's progress to the terminal, to the status and to W&B."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.questions.simulation.block import Block, Troubles
from vmp_ray.reporting.terminal.bar import step_text
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.terminal.verdict import EarlyVerdict
from vmp_ray.reporting.wandb.metrics import crossed_config
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store.results import Timing
from vmp_ray.study.backlog import Backlog, Job, Member
from vmp_ray.study.status_log import StatusLog
from vmp_ray.sweep.matrix import Crossing
from vmp_ray.units.chain import ChainUnit

_SIMULATION = "simulation"


@dataclass
class _Run:
    """A trial or fit. Its distances wait here until the chains that they need have ended."""

    name: str  # for the tracker
    tracked: TrackedMarginals
    waiting: list[TrainingReport] = field(default_factory=list)
    status: str | None = None


def _label(job: Job) -> str:
    return job.member.labelled(job.task.label)


class Monitor:
    def __init__(
        self,
        backlog: Backlog,
        crossing: Crossing,
        progress: Progress,
        status: StatusLog,
        tracker: Tracker,
    ) -> None:
        self._crossing, self._progress, self._tracker = crossing, progress, tracker
        self._status, self.note, self.tick = status, progress.line, status.tick
        self._runs: dict[Member, dict[str, _Run]] = {member: {} for member in backlog.members}
        self._simulated: dict[str, Counter[str]] = {}
        self._verdict = None
        if not crossing:
            self._verdict = EarlyVerdict(backlog.members[0].state, progress.note, for_report=True)
        backlog.on_shared = self._settled

    def started(self, job: Job) -> None:
        self._status.running(_label(job))

    def resumed(self, job: Job, step: int, damaged: int) -> None:
        if step or damaged:
            cause = "its last checkpoint is damaged, so it " if damaged else ""
            self.note(f"{_label(job)}: {cause}resumes from step {step}")

    def lost(self, job: Job, reason: str) -> None:
        self.note(f"{_label(job)}: {reason}; it will be tried again")
        self._status.lost(_label(job), reason)
        if run := self._runs[job.member].pop(job.task.key, None):
            self._tracker.finish(run.name, "lost")

    def report(
        self, job: Job, kind: str, recipe: Recipe, tracked: TrackedMarginals, report: TrainingReport
    ) -> None:
        (member, task), label, runs = job, _label(job), self._runs[job.member]
        if task.key not in runs:
            runs[task.key] = run = _Run("/".join(job.identity), tracked)
            self._tracker.begin(run.name, label, kind, self._config(member, recipe))
        runs[task.key].waiting.append(report)
        self._tracker.log(runs[task.key].name, {"step": report.step, **report.metrics})
        self._progress.update(label, report.step, recipe.train.steps, report.objective)
        self._status.running(label, step_text(report.step, recipe.train.steps))
        self._flush(member, [task.key])

    def ended(self, job: Job, status: str, detail: str = "") -> None:
        member, task = job
        self._progress.ended(_label(job), task.kind, status, detail, is_minor=bool(member.cell))
        self._status.ended(_label(job), task.kind, failed=status == "failed")
        if self._verdict:
            self._verdict.review()
        if run := self._runs[member].get(task.key):
            run.status = status
        if isinstance(task, Block) and status == "finished":
            self._log_block(member, task)
        self._settled(job)

    def _log_block(self, member: Member, block: Block) -> None:
        """A study's blocks share one run, whose steps count the data sets of this attempt."""
        name, record = f"{member.directory.path}/{_SIMULATION}", member.state.get(block.key)
        if name not in self._simulated:
            config = {"simulate": member.inputs.sweep.as_plain()["simulate"]}
            self._tracker.begin(name, member.labelled(_SIMULATION), _SIMULATION, config)
        troubles, totals = Troubles.of(record.meta), self._simulated.setdefault(name, Counter())
        totals.update(step=block.stop - block.start, failed=troubles.failed)
        totals.update(doubtful=sum(troubles.reasons.values()) - troubles.failed)
        self._tracker.log(name, {**totals, "seconds": Timing.of(record.meta).seconds})

    def _settled(self, job: Job) -> None:
        (member, task), runs = job, self._runs[job.member]
        self._flush(member, [*runs] if isinstance(task, ChainUnit) else runs.keys() & {task.key})

    def close(self) -> None:
        for runs in self._runs.values():
            for run in runs.values():
                self._tracker.finish(run.name, run.status or "interrupted")
            runs.clear()
        for name in self._simulated:
            self._tracker.finish(name, "finished")
        self._simulated.clear()

    def _config(self, member: Member, recipe: Recipe) -> Mapping[str, Any]:
        config: dict[str, Any] = {"method": "vmp" if recipe.at is None else "vp"}
        config |= {"flow": asdict(recipe.flow), "train": asdict(recipe.train)}
        if recipe.at is not None:
            config["psi"] = member.state.plan.values(recipe.at)
        if member.cell:
            config |= crossed_config(self._crossing.row(member.cell))
        return config

    def _flush(self, member: Member, keys: Iterable[str]) -> None:
        state, runs = member.state, self._runs[member]

        def has_ended(point: Point) -> bool:
            return state.settled(chain.key for chain in state.plan.references.get(point, ()))

        for key in keys:
            run = runs[key]
            if not all(map(has_ended, run.tracked.psi)):
                continue
            for report in run.waiting:
                if metrics := state.distances_to_nuts(run.tracked, report.sketches):
                    self._tracker.log(run.name, {"step": report.step, **metrics})
            run.waiting.clear()
            if run.status:
                self._tracker.finish(run.name, run.status)
                del runs[key]
