"""The unit that maps where the VMP can be trusted, and how the posterior depends on psi."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vmp_ray.inference.analysis import movement
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.checks.missed_mode import missed_mode
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Domain, Point, describe
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.verdicts import MAX_IMPOSSIBLE
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Diagnosis
from vmp_ray.store.rows import Tables, TrustRow, at_psi, joined, tables_of
from vmp_ray.study.units.engine import Engine
from vmp_ray.study.units.sensitivity import SensitivityRequest, TrustMap, sensitivity_tables
from vmp_ray.study.units.stopwatch import Stopwatch

UNINFORMATIVE = (
    "the importance check is uninformative, because there are too many latents: it neither "
    "confirms nor refutes the fit. Compare with NUTS"
)
_MODE_REMEDIES = {
    "relabelled": "This is label switching: the same components in another order. Quantities that "
    "ignore the labels are unaffected. Remove the symmetry by ordering the components",
    "different": "It holds real mass, so the draws show only part of the posterior. Restrict the "
    "prior to each mode in turn, and compare their ELBOs",
}
_MAX_CORNERS = 16  # those of four hyperparameters
_SCATTERED = 32  # values of psi spread through the domain, to catch what the axes miss
_COSTLY_STRIDE = 4  # a costly model is checked at one stop in this many, both ends included


def remedy(flow: FlowSettings, local: LocalSites, stage: int) -> str:
    if stage == 2 and local.remedy:
        return local.remedy
    if flow.family == "structured":
        return "Fits this large are seldom exact, so compare the sites that you need with NUTS"
    if local.is_smooth:
        return "Correct the draws with the method auto, or raise train.steps or flow.layers"
    return "Raise train.steps or flow.layers, or use NUTS"


def doubts_at(fit: Fitted, domain: Domain, psi: np.ndarray) -> list[str]:
    """What the importance check has against a fit at one psi."""
    doubts, where = [], describe(domain.values(psi[: len(domain.axes)]), 4)
    family = fit.evaluator.family
    for check in importance.quick_check(fit, psi):
        part = f"stage {check.stage} of " if family.target.has_two_stages else ""
        if check.impossible > MAX_IMPOSSIBLE:
            doubts.append(
                f"{part}the fit is doubtful at {where}: {check.impossible:.1%} of its draws have "
                "zero or undefined density. Give each latent a support that keeps the data possible"
            )
        elif check.verdict == "doubtful":
            doubts.append(
                f"{part}the fit is doubtful at {where}: Pareto k is {check.pareto_k:.2f}, and "
                f"importance weighting keeps {check.efficiency:.0%} of the draws' worth and moves "
                f"a marginal by {check.shift:.2f} sd. "
                + remedy(family.settings, family.local, check.stage)
            )
        elif check.verdict == "uninformative":
            doubts.append(f"for {part}the fit, {UNINFORMATIVE}")
    return doubts


def mode_doubts(fit: Fitted, engine: Engine, centre: Point) -> list[str]:
    fitter = engine.trainer().fitter(fit.evaluator.family.local)
    if not (missed := missed_mode(fit, fitter, np.array(centre, dtype=float))):
        return []
    where = describe(engine.problem.domain.values(centre), 4)
    return [
        f"the fit is doubtful everywhere: at {where}, the posterior has another mode that the "
        f"fit misses. {_MODE_REMEDIES[missed]}"
    ]


def trust_map(fit: Fitted, domain: Domain, centre: Point, listed: Iterable[Point]) -> TrustMap:
    """Checks along each axis through the centre, at the corners, and scattered in between."""
    warp, count = fit.approximation.start.warp, len(domain.axes)
    lines = [movement.line(warp, np.array(centre), axis) for axis in range(count)]
    corners = itertools.product(*zip(domain.low, domain.high, strict=True))
    scattered = warp.spread(domain.even_shares(_SCATTERED * (count > 1)))
    everywhere = [centre, *listed, *itertools.chain(*lines), *scattered]
    everywhere += corners if 2**count <= _MAX_CORNERS else []
    if fit.evaluator.budget.is_costly:
        everywhere = [centre, *listed, *(psi for line in lines for psi in line[::_COSTLY_STRIDE])]
    points = dict.fromkeys(map(tuple, everywhere))
    return {psi: importance.check(fit, np.array(psi, dtype=float)) for psi in points}


def diagnosis_tables(
    fit: Fitted, problem: Problem, request: SensitivityRequest, listed: Iterable[Point] = ()
) -> Tables:
    """The tables `trust`, `sensitivity` and `influence`."""
    checks = trust_map(fit, problem.domain, request.centre, listed)
    trust = (
        at_psi(problem.domain.values(psi), tables_of(TrustRow(**c._asdict()) for c in own))
        for psi, own in checks.items()
    )
    return joined([*trust, sensitivity_tables(fit, problem, request, checks)])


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
        fit, problem = engine.fitted(needed[self.vmp]), engine.problem
        clock = Stopwatch()
        with clock.running():
            tables = diagnosis_tables(fit, problem, self.request, self.points)
            modes = mode_doubts(fit, engine, self.request.centre)
        yield Diagnosis(tables, modes).record(clock.timing)
