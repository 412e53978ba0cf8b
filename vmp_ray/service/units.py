"""Units of work. Each has a key made of what determines it, and runs anywhere, Ray or not."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any, ClassVar, Protocol

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference.evaluator import Fitted
from vmp_ray.inference.folds import Folds
from vmp_ray.inference.grid import Grid
from vmp_ray.inference.nuts import Sampler
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.reports import Recipe, Report, Watch
from vmp_ray.inference.selection import Scorer
from vmp_ray.inference.settings import MAX_DEPTH, FlowSettings, NutsSettings
from vmp_ray.inference.trainer import Trainer
from vmp_ray.service.stopwatch import Stopwatch
from vmp_ray.store.files import Record
from vmp_ray.store.records import approximation_arrays, approximation_of, chain_record, recipe_of
from vmp_ray.store.run_directory import digest

Point = tuple[float, ...]  # a value of psi


def seed_of(*identity: Any) -> int:
    """A seed from a unit's identity. The data are no part of it, or a cut would depend on them."""
    return int(digest(identity), 16) % 2**31


class Engine:
    """One process's compiled programs for one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._trainers: dict[Folds | None, Trainer] = {None: Trainer(problem)}
        self.scorers: dict[Any, Scorer] = {}
        self.sampler = cache(self._sampler)

    def trainer(self, folds: Folds | None = None) -> Trainer:
        if folds and folds not in self._trainers:
            self._trainers[folds] = Trainer(self.problem.holding_out(folds))
        return self._trainers[folds]

    def _sampler(self, grid: Grid | None) -> Sampler:
        return Sampler(self.problem, self.trainer().fitter(grid), grid)

    def fitted(self, record: Record) -> Fitted:
        recipe = recipe_of(record)
        return Fitted(self.trainer(recipe.folds).evaluator(recipe.flow), approximation_of(record))


class Unit(Protocol):
    kind: ClassVar[str]

    @property
    def key(self) -> str: ...

    @property
    def label(self) -> str: ...

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the units whose records it reads."""

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Report | Record]:
        """Any reports of progress, then the result."""


def history_record(reports: list[Report], recipe: Recipe, watch: Watch) -> Record:
    meta = {
        "recipe": asdict(recipe),
        "watch": asdict(watch),
        "history": [{"step": report.step, **report.metrics} for report in reports],
    }
    return Record(meta, {"sketches": np.stack([report.sketches for report in reports])})


@dataclass(frozen=True)
class FitUnit:
    kind: ClassVar[str] = "fit"
    label: str
    recipe: Recipe
    watch: Watch

    @property
    def method(self) -> str:
        if self.recipe.parent:
            return "refinement" if self.recipe.box else "folds"
        return "vmp" if self.recipe.at is None else "vp"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.recipe.parent,) if self.recipe.parent else ()

    @property
    def key(self) -> str:
        return f"{self.method}-{digest(self.recipe.identity)}"

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Report | Record]:
        clock = Stopwatch()
        with clock.running():
            parent = approximation_of(needed[self.recipe.parent]) if self.recipe.parent else None
            training = engine.trainer(self.recipe.folds).begin(self.recipe, self.watch, parent)
        reports: list[Report] = []
        while not reports or reports[-1].status == "running":
            with clock.running():
                report = training.advance()
            reports.append(replace(report, metrics=report.metrics | {"seconds": clock.seconds}))
            yield reports[-1]
        if report.status == "diverged":
            raise FitError(
                f"training diverged by step {report.step}. Lower train.peak_rate from "
                f"{self.recipe.train.peak_rate:g}, and check that the model's density is finite "
                "at every value of its latents"
            )
        history = history_record(reports, self.recipe, self.watch)
        arrays = history.arrays | approximation_arrays(training.approximation)
        yield Record(history.meta | asdict(clock), arrays)


@dataclass(frozen=True)
class ChainUnit:
    kind: ClassVar[str] = "chain"
    needs: ClassVar[tuple[str, ...]] = ()
    label: str
    psi: Point
    settings: NutsSettings
    seed: int
    flow: FlowSettings  # for its grid, if it has one

    @property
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
        record = chain_record(chain)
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
