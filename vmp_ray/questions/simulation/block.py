"""A block of simulated data sets is one unit of work. It stores only their sums."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from typing import ClassVar

import jax
import numpy as np

from vmp_ray.errors import located, without_secrets
from vmp_ray.frontends.numpyro import Simulated, Simulation
from vmp_ray.frontends.pymc import translated
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.simulation.curves import Curve
from vmp_ray.inference.simulation.fitting import Fitter
from vmp_ray.inference.simulation.programs import Programs
from vmp_ray.inference.simulation.tally import Tally, tally_of
from vmp_ray.questions.functions import loaded
from vmp_ray.questions.simulation.design import Design, Group
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Stored
from vmp_ray.units.base import LONG, Sharing, UnitTraits, seed_of
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

KIND = "block"
_UNDEFINED = "its simulated data were not finite"
_ROUNDING = 1e-9  # a truth this near a claim's boundary is on it, and the claim is false there
_LISTED = 10  # troubled data sets that a block names


@dataclass(frozen=True)
class Troubles(Stored):
    """The data sets whose fit failed or is doubtful, at any value."""

    reasons: dict[str, int] = field(default_factory=dict)
    first: list[tuple[int, bool, str]] = field(default_factory=list)  # number, has failed, reason
    failed: int = 0


class Study:
    """A design with its compiled programs. Its constructor refuses what cannot be simulated."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._design = problem, design
        other = translated(loaded(design.other, problem)) if design.other else None
        with precision(problem.x64):
            given = np.array(design.centre), design.sites, design.keep, other
            self.simulation = Simulation(problem, *given)
            self.concrete_column = self.simulation.concrete_column
        self._judge = design.claims.judge(problem) if design.claims else None
        self._shared = lru_cache(maxsize=None)(self._shared_fitter)

    def data_sets(self, group: Group, numbers: np.ndarray) -> Simulated:
        seed = seed_of("simulate", group.truth, group.origin, self._design.seed)
        with precision(self._problem.x64):
            truth = self.simulation.checked_truth(group.truth)
            return self.simulation.data_sets(truth, np.array(group.origin), seed, numbers)

    def _scalars(self, draws: Draws) -> np.ndarray:
        columns = (
            draws[site].reshape(len(draws[site]), -1)[:, indices]
            for site, indices in self._design.elements.items()
        )
        return np.concatenate(list(columns), axis=1, dtype=float)

    def _read(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        scalars = self._scalars(draws)
        if not self._judge:
            return scalars[:, :0], scalars
        holds, margins = self._judge(draws)
        return np.where(np.isnan(margins), np.nan, holds).T.astype(np.float32), scalars

    def _are_true(self, truths: Draws) -> np.ndarray:
        """(data sets, claims)"""
        if not self._judge:
            return self._scalars(truths)[:, :0]
        return np.heaviside(self._judge(truths).margins.T - _ROUNDING, 0)

    def _fitter(self, programs: Programs) -> Fitter:
        design, domain = self._design, self._problem.domain
        distances = np.abs(programs.values - design.centre) / (domain.high - domain.low)
        counts = (
            len(design.claims.listed) if design.claims else 0,
            sum(map(len, design.elements.values())),
        )
        first = int(distances.sum(axis=1).argmin())
        return Fitter(programs, first, self._read, *counts, design.levels)

    def _programs(self, target: Target, with_data: object, values: Sequence[Point]) -> Programs:
        return Programs(target, with_data, np.array(values), self._design.sites)  # type: ignore[arg-type]

    def _shared_fitter(self, values: tuple[Point, ...]) -> Fitter:
        return self._fitter(self._programs(self._problem.target, self.simulation.target, values))

    def _failed(self, values: Sequence[Point], reason: str) -> Curve:
        claims = len(self._design.claims.listed) if self._design.claims else 0
        curve = Curve(np.zeros(len(values), int), claims, self._design.levels, 1)
        for value in range(len(values)):
            curve.fail(value, reason)
        return curve

    def _curves(
        self,
        group: Group,
        data: Sequence[np.ndarray],
        times: Sequence[int],
        rng: np.random.Generator,
    ) -> Iterator[tuple[int, Curve]]:
        if not self.concrete_column:
            yield from self._shared(group.values).curves(data, times, rng)
            return
        for place, count in enumerate(times):
            try:
                target = self.simulation.target([x[place] for x in data])
                programs = self._programs(target, partial(_whatever, target), group.values)
                ((_, curve),) = self._fitter(programs).curves([], [count], rng)
            except Exception as error:  # the model met data that it was not written for
                curve = self._failed(group.values, without_secrets(located(error, ())[1]))
            yield place, curve

    def tally(self, group: Group, numbers: np.ndarray) -> tuple[Tally, Troubles]:
        """Data sets that agree in their data and their truth are fitted once."""
        made, alike = self.data_sets(group, numbers), dict[bytes, list[int]]()
        for row in range(len(numbers)):
            parts = (x[row].tobytes() for x in jax.tree.leaves(made))
            alike.setdefault(b"".join(parts), []).append(row)
        sound = [rows for rows in alike.values() if made.is_defined[rows[0]]]
        data = [x[[rows[0] for rows in sound]] for x in made.data]
        rng = np.random.default_rng([seed_of(group, self._design.seed), int(numbers[0])])

        def curves() -> Iterator[tuple[list[int], Curve]]:
            for place, curve in self._curves(group, data, list(map(len, sound)), rng):
                yield sound[place], curve
            for rows in alike.values():
                if not made.is_defined[rows[0]]:
                    yield rows, self._failed(group.values, _UNDEFINED)

        truths, are_true = self._scalars(made.truths), self._are_true(made.truths)
        total, troubled = None, list[tuple[int, bool, str]]()
        with precision(self._problem.x64):
            for rows, curve in curves():
                found = curve.estimates(truth := truths[rows[0]])
                one = tally_of(found, truth, are_true[rows[0]], len(rows), self._design.levels, rng)
                total = total.plus(one) if total else one
                worst = max(zip(found.has_failed.tolist(), found.problems, strict=True))
                troubled += [(int(numbers[row]), *worst) for row in rows if worst[1]]
        assert total
        reasons = Counter(reason for *_, reason in troubled)
        failed = sum(has_failed for _, has_failed, _ in troubled)
        return total, Troubles(dict(reasons), sorted(troubled)[:_LISTED], failed)


def _whatever(target: Target, _: object) -> Target:
    return target


@dataclass(frozen=True)
class Block(UnitTraits):
    kind: ClassVar[str] = KIND
    worker_share: ClassVar[Fraction] = LONG
    needs: ClassVar[tuple[str, ...]] = ()
    label: str
    design: Design
    group: Group
    start: int
    stop: int

    @property
    def sharing(self) -> Sharing:
        return "problem"

    @cached_property
    def key(self) -> str:
        return f"{KIND}-{digest([self.design.key, self.group, self.start, self.stop])}"

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        with (clock := Stopwatch()).running():
            study = engine.last(Study, self.design.key, partial(Study, engine.problem, self.design))
            tally, troubles = study.tally(self.group, np.arange(self.start, self.stop))
        yield troubles.record(clock.timing, arrays=tally._asdict())
