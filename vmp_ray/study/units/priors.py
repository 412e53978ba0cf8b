"""The unit that diagnoses each prior, and finds how far all of them together move each site."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.analysis import weighted
from vmp_ray.inference.analysis.extremes import climb
from vmp_ray.inference.analysis.power_scaling import local_sensitivity
from vmp_ray.inference.draws.scalars import Draws, as_matrix, evenly_spaced, picked, scalar_names
from vmp_ray.inference.draws.sketch import LEVELS
from vmp_ray.inference.model.replay import Replay, densities
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.refusals.priors import Prior
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import PriorRow, Tables, WorstCaseRow, at_psi, joined, tables_of
from vmp_ray.study.units.engine import Engine
from vmp_ray.study.units.stops import Stops
from vmp_ray.study.units.stopwatch import Stopwatch

_CLOSER = 4  # times the usual draws, which gives a local figure to about a twentieth of itself
_ELEMENTS = 200  # of a site, evenly spread
_LEAST_GAIN = 0.01  # of one plus the movement
_SEARCHED_SITES = 32  # with more, those that the corners move most


@dataclass(frozen=True)
class PriorsUnit:
    kind: ClassVar[str] = "audit"
    label: ClassVar[str] = "diagnoses of the priors, and their worst case"
    vmp: str
    centre: Point
    sites: tuple[str, ...]  # to follow
    priors: Mapping[str, Prior]

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.vmp, self.centre, self.sites])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        stops, problem = Stops(engine.corrector(needed[self.vmp])), engine.problem
        with (clock := Stopwatch()).running():
            worst = _WorstCases(stops, problem, self.centre, self.sites)
            tables = joined([tables_of(self._diagnoses(stops, problem)), *worst.tables()])
        yield Findings(tables).record(clock.timing)

    def _diagnoses(self, stops: Stops, problem: Problem) -> Iterator[PriorRow]:
        target, replay = problem.target, Replay(problem.target)
        if target.has_two_stages:  # weights cannot follow the second stage's normaliser
            note = "the local check does not apply to semi-modular inference"
            yield from (PriorRow(site, own.family, note=note) for site, own in self.priors.items())
            return

        def totals(*arguments: Any) -> dict[str, Any]:
            return {name: own.sum() for name, own in densities(*arguments).items()}

        corrector, psi = stops.corrector, np.array(self.centre)
        count = min(_CLOSER * weighted.usual_count(corrector), weighted.largest_count(corrector))
        draws = stops.draws(self.centre, count, replay.latents, corrects=True)
        with precision(problem.x64):
            logs = replay.map(totals, draws, psi)
        powers, doubtful = target.powers(psi), stops.mark(self.centre) not in ("good", "corrected")
        observed = logs.keys() - set(replay.latents)
        likelihood = sum((powers.get(n, 1) * logs[n] for n in sorted(observed)), np.zeros(count))
        for site, prior in self.priors.items():
            columns = picked(draws, {site: _elements(problem, site)}, problem.labels)
            values = np.column_stack(list(columns.values()))
            own, data = (
                np.nan_to_num(local_sensitivity(values, x)) for x in (logs[site], likelihood)
            )
            worst, word = verdicts.of_prior(own, data)
            scalar, note = list(columns)[worst], prior.refused.get("width", "")
            yield PriorRow(
                site, prior.family, word, scalar, own[worst], data[worst], doubtful, note
            )


def _elements(problem: Problem, site: str) -> np.ndarray:
    every = np.arange(np.prod(problem.target.outline[site].shape, dtype=int))
    free = np.delete(every, list(problem.target.constant_elements.get(site, ())))
    return free[evenly_spaced(len(free), _ELEMENTS)]


class _WorstCases:
    """The bare flow leads the search. What it finds is measured again, with corrected draws."""

    def __init__(
        self, stops: Stops, problem: Problem, centre: Point, sites: tuple[str, ...]
    ) -> None:
        self._stops, self._problem, self._centre, self._sites = stops, problem, centre, sites
        self._options = [
            [own] if axis.name in problem.target.temper else [axis.low, axis.high]
            for axis, own in zip(problem.domain.axes, centre, strict=True)
        ]
        self._elements = {site: own for site in sites if len(own := _elements(problem, site))}
        self._count = weighted.usual_count(stops.corrector)
        self._rough = cache(lambda psi: self._summaries(stops.rough(psi, sites)))
        self._exact = cache(
            lambda psi: self._summaries(stops.draws(psi, self._count, sites, corrects=True))
        )

    def _summaries(self, draws: Draws) -> dict[str, np.ndarray]:
        """By site: the mean, the sd and then the quantiles of each element."""
        found = {}
        for site, own in self._elements.items():
            values = np.sort(as_matrix(draws, [site])[:, own].T.astype(float)).T
            quantiles = values[(LEVELS * len(values)).astype(int)]
            found[site] = np.vstack([values.mean(axis=0), values.std(axis=0), quantiles])
        return found

    @np.errstate(all="ignore")
    def _movement(self, summaries: Any, site: str, one: Point, other: Point) -> np.ndarray:
        distance = np.abs(summaries(one)[site] - summaries(other)[site])[2:].mean(axis=0)
        return np.nan_to_num(distance / summaries(self._centre)[site][1], posinf=0)

    def _furthest(self, site: str, origin: Point) -> Point:
        def score(psi: Point) -> float:
            return float(np.log1p(self._movement(self._rough, site, origin, psi).max()))

        return climb(score, self._centre, self._options, _LEAST_GAIN)

    def tables(self) -> Iterator[Tables]:
        low, high = (tuple(map(end, self._options)) for end in (min, max))
        reach = {s: self._movement(self._rough, s, low, high).max() for s in self._elements}
        for site in sorted(reach, key=lambda site: -reach[site])[:_SEARCHED_SITES]:
            far = self._furthest(site, self._centre)
            ends = {"furthest": far, "opposite": self._furthest(site, far)}
            moved = self._movement(self._exact, site, *ends.values())
            shapes, most = {site: self._problem.target.outline[site].shape}, int(moved.argmax())
            scalar = scalar_names(shapes, self._problem.labels)[self._elements[site][most]]
            is_sure = all(self._stops.mark(psi) in ("good", "corrected") for psi in ends.values())
            for end, psi in ends.items():
                mean, sd = self._exact(psi)[site][:2, most]
                row = WorstCaseRow(site, scalar, end, mean, sd, moved[most], not is_sure)
                yield at_psi(self._problem.domain.values(psi), tables_of([row]))
