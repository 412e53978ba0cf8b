"""Units of work. Each has a key made of what determines it, and runs anywhere, Ray or not."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference.analysis.optimum import Scorer
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.mcmc.nuts import Sampler
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.quadrature.grid import Grid
from vmp_ray.inference.settings import MAX_DEPTH, FlowSettings, NutsSettings
from vmp_ray.inference.training.recipes import Recipe, Report, Watch
from vmp_ray.inference.training.trainer import Trainer, Training
from vmp_ray.store import records
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.study.units.stopwatch import Stopwatch


@dataclass(frozen=True)
class Checkpoint:
    record: Record


Message = Report | Checkpoint | Record


def seed_of(*identity: Any) -> int:
    """A seed from a unit's identity. The data are no part of it, or a cut would depend on them."""
    return int(digest(identity), 16) % 2**31


class Engine:
    """One process's compiled programs for one problem."""

    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        self.problem, self._devices = problem, devices
        self._trainers: dict[Folds | None, Trainer] = {None: Trainer(problem, devices)}
        self.scorers: dict[Any, Scorer] = {}
        self.sampler = cache(self._sampler)

    def trainer(self, folds: Folds | None = None) -> Trainer:
        if folds and folds not in self._trainers:
            self._trainers[folds] = Trainer(self.problem.holding_out(folds), self._devices)
        return self._trainers[folds]

    def _sampler(self, grid: Grid | None) -> Sampler:
        return Sampler(self.problem, self.trainer().fitter(grid), grid)

    def fitted(self, record: Record) -> Fitted:
        recipe = records.recipe_of(record)
        return Fitted(
            self.trainer(recipe.folds).evaluator(recipe.flow), records.approximation_of(record)
        )


class Unit(Protocol):
    kind: ClassVar[str]

    @property
    def key(self) -> str: ...

    @property
    def label(self) -> str: ...

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the units whose records it reads."""

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Message]:
        """Any reports of progress and checkpoints, then the result."""


@dataclass(frozen=True)
class FitUnit:
    kind: ClassVar[str] = "fit"
    label: str
    recipe: Recipe
    watch: Watch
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
        """A fit that goes on keeps its first watch, so that its history is all of one shape."""
        watch = records.watch_of(latest) if latest else self.watch
        return replace(self, watch=watch, checkpoint_seconds=seconds, checkpoint=latest)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Message]:
        stored = self.checkpoint
        clock = Stopwatch(**stored.meta["clock"]) if stored else Stopwatch()
        with clock.running():
            training = self._training(engine, needed)
        reports = records.reports_of(stored) if stored else []
        yield from reports  # again, so that each attempt's log is whole
        due = time.monotonic() + self.checkpoint_seconds
        while True:
            with clock.running():
                report = training.advance() if training.train(until=due) else None
            if report:
                reports.append(replace(report, metrics=report.metrics | {"seconds": clock.seconds}))
                yield reports[-1]
                if report.status != "running":
                    break
            if time.monotonic() >= due and (snapshot := training.snapshot()).step:
                history = records.history_record(reports, self.recipe, self.watch)
                own = records.snapshot_record(snapshot)
                meta = history.meta | own.meta | {"clock": asdict(clock)}
                yield Checkpoint(Record(meta, history.arrays | own.arrays))
                due = time.monotonic() + self.checkpoint_seconds
        if reports[-1].status == "diverged":
            raise FitError(
                f"training diverged by step {reports[-1].step}. Lower train.peak_rate from "
                f"{self.recipe.train.peak_rate:g}, and check that the model's density is finite "
                "at every value of its latents"
            )
        history = records.history_record(reports, self.recipe, self.watch)
        arrays = history.arrays | records.approximation_arrays(training.approximation)
        yield Record(history.meta | asdict(clock), arrays)

    def _training(self, engine: Engine, needed: Mapping[str, Record]) -> Training:
        recipe, trainer = self.recipe, engine.trainer(self.recipe.folds)
        if self.checkpoint:
            return trainer.resume(recipe, self.watch, records.snapshot_of(self.checkpoint))
        parent = records.approximation_of(needed[recipe.parent]) if recipe.parent else None
        return trainer.begin(recipe, self.watch, parent)


@dataclass(frozen=True)
class ChainUnit:
    kind: ClassVar[str] = "chain"
    needs: ClassVar[tuple[str, ...]] = ()
    label: str
    psi: Point
    settings: NutsSettings
    seed: int
    flow: FlowSettings  # for its grid, if it has one

    @cached_property
    def key(self) -> str:
        settings = asdict(self.settings)
        if settings["max_depth"] == MAX_DEPTH:  # so that the keys of format 1 hold
            del settings["max_depth"]
        grid = [self.flow.grid, self.flow.splits] if self.flow.grid else []
        return f"chain-{digest([self.psi, settings, self.seed, *grid])}"

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        clock = Stopwatch()
        with clock.running():
            sampler = engine.sampler(engine.problem.grid(self.flow))
            chain = sampler.chain(np.array(self.psi, dtype=float), self.settings, self.seed)
        record = records.chain_record(chain)
        yield Record(record.meta | asdict(clock), record.arrays)


def run_here(
    unit: Unit,
    engine: Engine,
    needed: Mapping[str, Record] | None = None,
    on_report: Callable[[Report], None] = lambda _: None,
) -> Record:
    """Run a unit in this process."""
    for message in unit.run(engine, needed or {}):
        if isinstance(message, Report):
            on_report(message)
    assert isinstance(message, Record)
    return message
