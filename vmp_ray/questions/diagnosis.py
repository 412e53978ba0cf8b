"""The unit that maps where the VMP can be trusted, and how the posterior depends on psi."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from vmp_ray.errors import located, without_secrets
from vmp_ray.inference.analysis import movement
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Domain, Point
from vmp_ray.inference.samplers.allowance import STUDY_BUDGET
from vmp_ray.inference.verdicts import Correction
from vmp_ray.questions.predictive import Unchecked, predictive_check
from vmp_ray.questions.sensitivity import SensitivityRequest, axis_tables, with_axes
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Diagnosis
from vmp_ray.store.rows import TrustRow, at_psi, joined, tables_of
from vmp_ray.units.engine import Engine
from vmp_ray.units.stops import Stops
from vmp_ray.units.stopwatch import Stopwatch
from vmp_ray.units.wording import mode_doubts

_MAX_CORNERS = 16  # those of four hyperparameters
_SCATTERED = 32  # values of psi spread through the domain, to catch what the axes miss
_COSTLY_STRIDE = 4  # a costly model is checked at one stop in this many, both ends included


def _trust_points(
    fit: Fitted, domain: Domain, centre: Point, listed: Iterable[Point]
) -> list[Point]:
    """Along each axis through the centre, at the corners, and scattered in between."""
    warp, count = fit.approximation.preconditioner.warp, len(domain.axes)
    lines = [movement.line(warp, centre, axis) for axis in range(count)]
    corners = itertools.product(*zip(domain.low, domain.high, strict=True))
    scattered = warp.spread(domain.even_shares(_SCATTERED * (count > 1)))
    everywhere = [centre, *listed, *itertools.chain(*lines), *scattered]
    everywhere += corners if 2**count <= _MAX_CORNERS else []
    if fit.evaluator.budget.is_costly:
        everywhere = [centre, *listed, *(psi for line in lines for psi in line[::_COSTLY_STRIDE])]
    return list(dict.fromkeys(map(tuple, everywhere)))


def diagnose(
    stops: Stops, problem: Problem, request: SensitivityRequest, listed: Iterable[Point] = ()
) -> Diagnosis:
    """The bare flow's tables `trust`, `sensitivity` and `influence`."""
    corrector, domain, axes = stops.corrector, problem.domain, range(len(problem.domain.axes))
    points = _trust_points(corrector.fit, domain, request.centre, listed)
    trust = joined(
        at_psi(
            domain.values(psi), tables_of(TrustRow(**c._asdict()) for c in stops.need(psi).checks)
        )
        for psi in points
    )
    curves = [axis_tables(stops, problem, request, axis, points) for axis in axes]
    awaiting = set(filter(stops.awaits_correction, points))
    lines = [
        movement.line(corrector.fit.approximation.preconditioner.warp, request.centre, n)
        for n in axes
    ]
    hardest: list[Correction] = ["chains"] * (1 + problem.target.has_two_stages)
    return Diagnosis(
        with_axes(trust, curves),
        mode_doubts(corrector.modes),
        axes_to_correct=[axis for axis in axes if awaiting & {request.centre, *lines[axis]}],
        is_correctable=corrector.least_budget(hardest) <= STUDY_BUDGET,
    )


@dataclass(frozen=True)
class DiagnosisUnit:
    kind: ClassVar[str] = "diagnosis"
    label: ClassVar[str] = "trust map and sensitivity"
    vmp: str
    points: tuple[Point, ...]
    request: SensitivityRequest

    @property
    def key(self) -> str:
        return f"diagnosis-{digest([self.vmp, self.points, self.request.key])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        stops, clock = Stops(engine.corrector(needed[self.vmp]), quick=False), Stopwatch()
        with clock.running():
            found = diagnose(stops, engine.problem, self.request, self.points)
            unchecked = Unchecked()
            try:
                tables, unchecked = predictive_check(stops, engine.problem, self.request.centre)
                found.tables.update(tables)
            except Exception as error:  # a model that can be fitted need not be able to simulate
                found = replace(found, simulation_error=without_secrets(located(error, ())[1]))
        yield unchecked.record(found, clock.timing)
