"""The unit that trains a flow: the VMP, a refit, or one for folds or a refinement."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

from vmp_ray.errors import FitError
from vmp_ray.inference.settings import TrainSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.inference.training.training import Training
from vmp_ray.store import records
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Timing
from vmp_ray.units.base import LONG, Checkpoint, Message, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch


@dataclass(frozen=True)
class FitUnit(UnitTraits):
    kind: ClassVar[str] = "fit"
    worker_share: ClassVar[Fraction] = LONG
    label: str
    recipe: Recipe
    tracked: TrackedMarginals
    checkpoint_seconds: float = math.inf
    checkpoint: Record | None = field(default=None, compare=False)  # to go on from

    @property
    def method(self) -> str:
        if self.recipe.parent:
            return "refinement" if self.recipe.box else "folds"
        return "vmp" if self.recipe.at is None else "vp"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.recipe.parent,) if self.recipe.parent else ()

    @cached_property
    def key(self) -> str:
        return f"{self.method}-{digest(self.recipe.identity)}"

    def checkpointed(self, seconds: float, latest: Record | None) -> "FitUnit":
        """A fit that goes on keeps its first tracked, so that its history is all of one shape."""
        tracked = records.tracked_of(latest) if latest else self.tracked
        return replace(self, tracked=tracked, checkpoint_seconds=seconds, checkpoint=latest)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Message]:
        stored = self.checkpoint
        clock = Stopwatch(Timing.of(stored.meta["clock"] if stored else {}))
        with clock.running():
            training = self._training(engine, needed)
        reports = records.reports_of(stored) if stored else []
        yield from reports  # again, so that each attempt's log is whole
        due = time.monotonic() + self.checkpoint_seconds
        while True:
            with clock.running():
                report = training.advance() if training.train(until=due) else None
            if report:
                reports.append(report.adding({"seconds": clock.timing.seconds}))
                yield reports[-1]
                if report.status != "running":
                    break
            if time.monotonic() >= due and (snapshot := training.snapshot()).step:
                history = records.history_record(reports, self.recipe, self.tracked)
                latest = records.snapshot_record(snapshot)
                meta = history.meta | latest.meta | {"clock": clock.timing.as_plain()}
                yield Checkpoint(Record(meta, history.arrays | latest.arrays))
                due = time.monotonic() + self.checkpoint_seconds
        if reports[-1].status == "diverged":
            raise FitError(f"training diverged by step {reports[-1].step}. {self._remedy}")
        history = records.history_record(reports, self.recipe, self.tracked)
        arrays = history.arrays | records.approximation_arrays(training.approximation)
        if self.method == "vmp":
            # They are known already, unless the fit went on from a checkpoint.
            with clock.running():
                arrays |= records.modes_arrays(engine.searched_modes(self.recipe))
        yield Record(history.meta | clock.timing.as_plain(), arrays)

    @property
    def _remedy(self) -> str:
        """The default rate is safe for a model whose density is finite everywhere."""
        rate = self.recipe.train.peak_rate
        finite = "that the model's density is finite at every value of its latents"
        if rate > TrainSettings.peak_rate:
            return f"Lower train.peak_rate from {rate:g}, and check {finite}"
        return f"Check {finite}, and that its posterior is proper"

    def _training(self, engine: Engine, needed: Mapping[str, Record]) -> Training:
        recipe, trainer = self.recipe, engine.trainer(self.recipe.folds)
        if self.checkpoint:
            return trainer.resume(recipe, self.tracked, records.snapshot_of(self.checkpoint))
        parent = records.approximation_of(needed[recipe.parent]) if recipe.parent else None
        return trainer.begin(recipe, self.tracked, parent)
