"""The unit that fits the VMP with its pool, a refit, or a flow for folds or a refinement."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

import numpy as np

from vmp_ray.errors import FitError, InputError
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.cut.posterior import CutPosterior, without_flow
from vmp_ray.inference.model.upstream import NO_FLOW
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.covering import cover, reaches_modes
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.training import stopping
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.inference.training.training import Training
from vmp_ray.inference.verdicts import LEAST_EFFICIENCY
from vmp_ray.store import records
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Timing
from vmp_ray.units.base import LONG, Checkpoint, Message, Sharing, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_MOST_ANCHORS = 10  # if the posterior is roughly normal. A flow then learns it for less than more.


@dataclass(frozen=True)
class FitUnit(UnitTraits):
    kind: ClassVar[str] = "fit"
    worker_share: ClassVar[Fraction] = LONG
    label: str
    recipe: Recipe
    tracked: TrackedMarginals
    pools: bool = False  # only the VMP that users draw from does
    checkpoint_seconds: float = math.inf
    checkpoint: Record | None = field(default=None, compare=False)  # to go on from

    @property
    def method(self) -> str:
        if self.recipe.box:
            return "refinement"
        if self.recipe.parent:
            return "folds" if self.recipe.folds else "flow"
        return "vmp" if self.recipe.at is None else "vp"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.recipe.parent,) if self.recipe.parent else ()

    @property
    def sharing(self) -> Sharing | None:
        if self.needs:
            return None
        return "density" if self.method == "vp" else "problem"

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
        if engine.problem.target.model.upstream:
            with clock.running():
                cut = self._cut(engine)
            curves = {"learning_rate": 0.0, "seconds": clock.timing.seconds}
            yield (first := TrainingReport(0, "finished", 0.0, curves, np.empty((0, 0, 0))))
            yield self._record(engine, [first], cut, clock)
            return
        if self._tries_pool_first(engine) and not stored:
            with clock.running():
                alone = self._pool_alone(engine)
            if alone:
                first = _untrained_report(alone, engine).adding({"seconds": clock.timing.seconds})
                yield first
                yield self._record(engine, [first], alone, clock)
                return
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
            remedy = self._remedy(reports[0])
            raise FitError(f"training diverged by step {reports[-1].step}. {remedy}")
        with clock.running():
            fit = Fitted(
                engine.trainer(self.recipe.folds).evaluator(self.recipe.flow),
                training.approximation,
            )
            posterior = self._with_pool(engine, fit)
        yield self._record(engine, reports, posterior, clock)

    def _record(
        self, engine: Engine, reports: list[TrainingReport], posterior: Posterior, clock: Stopwatch
    ) -> Record:
        history = records.history_record(reports, self.recipe, self.tracked)
        meta = history.meta | clock.timing.as_plain() | {"has_flow": posterior.has_flow}
        arrays = history.arrays | records.approximation_arrays(posterior.fit.approximation)
        if posterior.stored_modes:
            arrays |= records.modes_arrays(posterior.stored_modes)
        if posterior.pool:
            pool = records.pool_record(posterior.pool)
            meta, arrays = meta | pool.meta, arrays | pool.arrays
            engine.keep_pool(pool, posterior.pool)
        return Record(meta, arrays)

    def _cut(self, engine: Engine) -> Posterior:
        if self.method != "vmp":
            raise InputError(f"{NO_FLOW}. Use the method auto or nuts, without resample")
        problem, evaluator = engine.problem, engine.trainer().evaluator(self.recipe.flow)
        fit, programs = without_flow(evaluator, problem.domain), engine.programs(evaluator)
        if any(site.is_flat for site in problem.target.outline.values()):
            with precision(problem.x64):
                programs.fitter().check_proper(problem.domain.median)
        cover(posterior := CutPosterior(fit, programs, has_flow=False).growing(), problem)
        return posterior

    def _tries_pool_first(self, engine: Engine) -> bool:
        """Set steps, a comparison with NUTS and a second stage all call for a flow."""
        is_free = self.recipe.train.steps is None and not self.tracked.psi
        return self.pools and is_free and not engine.problem.target.has_two_stages

    def _posterior(self, engine: Engine, fit: Fitted) -> Posterior:
        modes = engine.searched_modes(self.recipe) if self.method == "vmp" else None
        return Posterior(fit, engine.programs(fit.evaluator), modes)

    def _pool_alone(self, engine: Engine) -> Posterior | None:
        """None if a Gaussian is already right at every psi, or if a flow would pay."""
        trainer, domain = engine.trainer(), engine.problem.domain
        posterior = self._posterior(engine, trainer.gaussian(self.recipe))
        is_normal = not posterior.has_modes and stopping.is_good(posterior.fit, domain.median[None])
        if is_normal and trainer.begin(self.recipe, self.tracked).advance().status == "finished":
            return None
        (check,) = importance.quick_check(posterior.fit, domain.median, LEAST_DRAWS)
        most = _MOST_ANCHORS if check.efficiency > LEAST_EFFICIENCY else math.inf
        posterior = replace(posterior, has_flow=False, prefers_noise=False).growing()
        is_enough = cover(posterior, engine.problem, most)
        return posterior if is_enough and reaches_modes(posterior, engine.problem) else None

    def _with_pool(self, engine: Engine, fit: Fitted) -> Posterior:
        """Chains first try the model's own values, unless those have failed already."""
        posterior = self._posterior(engine, fit)
        if not (self.pools and posterior.can_pool):
            return posterior
        if not (self._tries_pool_first(engine) or engine.problem.target.has_two_stages):
            plain = replace(posterior, prefers_noise=False).growing()
            if cover(plain, engine.problem):
                return plain
        cover(posterior := posterior.growing(), engine.problem)
        return posterior

    def _remedy(self, untrained: TrainingReport) -> str:
        """No rate is safe for every flow, but none is to blame for a fault before any step."""
        check = "that the model's density is finite at every value of its latents"
        if untrained.curves["impossible_share"] > 0:
            return f"Check {check}: it was not at some draws before training began"
        return (
            f"Lower train.peak_rate from {self.recipe.train.peak_rate:g}, as a wide or deep flow "
            f"may need. If that does not help, check {check}, and that its posterior is proper"
        )

    def _training(self, engine: Engine, needed: Mapping[str, Record]) -> Training:
        recipe, trainer = self.recipe, engine.trainer(self.recipe.folds)
        if self.checkpoint:
            return trainer.resume(recipe, self.tracked, records.snapshot_of(self.checkpoint))
        parent = None
        if recipe.parent and self.method != "flow":
            parent = records.approximation_of(needed[recipe.parent])
        return trainer.begin(recipe, self.tracked, parent)


def flow_for(vmp: str, record: Record) -> FitUnit:
    """The flow of a VMP that is its pool. It is trained only when a question needs it."""
    return FitUnit("VMP's flow", replace(records.recipe_of(record), parent=vmp), TrackedMarginals())


def _untrained_report(posterior: Posterior, engine: Engine) -> TrainingReport:
    """Its loss is the Gaussian's, at the median of rho."""
    evaluator, approximation = posterior.fit
    noise = evaluator.family.even_noise(evaluator.tile)[None]
    (loss,) = evaluator.losses(approximation, engine.problem.domain.median[None], noise).stage_one
    curves = {"learning_rate": 0.0, "validation/stage_one": float(loss)}
    return TrainingReport(0, "finished", float(loss), curves, np.empty((0, 0, 0)))
