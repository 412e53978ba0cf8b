"""The unit that maps where the VMP can be trusted, and how the posterior depends on psi."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from vmp_ray.config.schema import Sensitivity
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference import sensitivity, trust
from vmp_ray.inference.domain import Domain, Point, describe
from vmp_ray.inference.evaluator import Fitted
from vmp_ray.inference.problem import Problem, precision
from vmp_ray.inference.scalars import scalar_names
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.service.functions import UserFunction, identity_of, loaded, name_of, trial_draws
from vmp_ray.service.rows import Rows, at_psi
from vmp_ray.service.stopwatch import Stopwatch
from vmp_ray.service.units import Engine
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest

UNINFORMATIVE = (
    "the importance check is uninformative, because there are too many latents: it neither "
    "confirms nor refutes the fit. Compare with NUTS"
)
_MAX_CORNERS = 16
_SCATTERED = 32  # values of psi spread through the domain
_COSTLY_STRIDE = 4  # a costly model is checked at one stop in this many
_MAX_CURVES = 2000  # of scalars. Beyond it, only each site's most moved ones are kept.
_CURVES_OF_A_SITE = 20


def remedy(flow: FlowSettings, stage: Any) -> str:
    if flow.grid and stage == 2:
        return "Raise flow.grid or flow.splits"
    if flow.family == "structured":
        return "Fits this large are seldom exact, so compare the sites that you need with NUTS"
    return "Raise train.steps or flow.layers, or use NUTS"


def doubts_at(fit: Fitted, domain: Domain, psi: np.ndarray) -> list[str]:
    """What the importance check has against a fit at one psi."""
    doubts, where = [], describe(domain.values(psi[: len(domain.axes)]), 4)
    family = fit.evaluator.family
    for check in trust.quick_check(fit, psi):
        part = f"stage {check.stage} of " if family.target.has_two_stages else ""
        if check.impossible > trust.MAX_IMPOSSIBLE:
            doubts.append(
                f"{part}the fit is doubtful at {where}: {check.impossible:.1%} of its draws have "
                "zero or undefined density. Give each latent a support that keeps the data possible"
            )
        elif check.verdict == "doubtful":
            doubts.append(
                f"{part}the fit is doubtful at {where}: Pareto k is {check.pareto_k:.2f}, and "
                f"importance weighting keeps {check.efficiency:.0%} of the draws' worth and moves "
                f"a marginal by {check.shift:.2f} sd. {remedy(family.settings, check.stage)}"
            )
        elif check.verdict == "uninformative":
            doubts.append(f"for {part}the fit, {UNINFORMATIVE}")
    return doubts


def mode_doubts(fit: Fitted, engine: Engine, centre: Point) -> list[str]:
    fitter = engine.trainer().fitter(fit.evaluator.family.grid)
    if not trust.has_missed_mode(fit, fitter, np.array(centre, dtype=float)):
        return []
    where = describe(engine.problem.domain.values(centre), 4)
    return [
        f"the fit is doubtful at every psi: at {where}, the posterior has another mode that the "
        "fit misses. Remove the symmetry with a constraint, or compare with NUTS"
    ]


def known_sites(problem: Problem, key: str, sites: Iterable[str]) -> tuple[str, ...]:
    known = problem.target.reported
    for site in sites:
        if site not in known:
            raise InputError(
                f"{key}: no latent or deterministic site '{site}'. {suggest(site, known)}"
            )
    return tuple(dict.fromkeys(sites))


@dataclass(frozen=True)
class SensitivityRequest:
    centre: Point
    sites: tuple[str, ...]
    functions: tuple[UserFunction, ...]

    @property
    def key(self) -> str:
        return digest([self.centre, self.sites, [identity_of(f) for f in self.functions]])


def sensitivity_request(
    problem: Problem, section: Sensitivity, functions: Mapping[str, UserFunction]
) -> SensitivityRequest:
    try:
        centre = tuple(problem.psi(problem.domain.middle | section.at).tolist())
    except InputError as error:
        raise InputError(f"sensitivity.at: {error}") from None
    sites = known_sites(problem, "sensitivity.sites", section.sites) or tuple(
        problem.target.reported
    )
    chosen = tuple(functions[reference] for reference in dict.fromkeys(section.functions))
    names = [*sites, *map(name_of, chosen)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"sensitivity: rename the function '{repeated[0]}', whose name is taken")
    return SensitivityRequest(centre, sites, chosen)


def try_functions(problem: Problem, request: SensitivityRequest) -> None:
    for function in request.functions:
        with precision(problem.x64):
            sensitivity.per_draw(name_of(function), loaded(function, problem), trial_draws(problem))


def trust_rows(fit: Fitted, domain: Domain, centre: Point, listed: Iterable[Point]) -> Rows:
    """Checks along each axis through the centre, at the corners, and scattered in between."""
    warp, count = fit.approximation.start.warp, len(domain.axes)
    lines = [sensitivity.line(warp, np.array(centre), axis) for axis in range(count)]
    corners = itertools.product(*zip(domain.low, domain.high, strict=True))
    scattered = warp.spread(domain.even_shares(_SCATTERED * (count > 1)))
    everywhere = [centre, *listed, *itertools.chain(*lines), *scattered]
    everywhere += corners if 2**count <= _MAX_CORNERS else []
    if fit.evaluator.effort.is_costly:
        everywhere = [centre, *listed, *(psi for line in lines for psi in line[::_COSTLY_STRIDE])]
    return [
        at_psi(domain.values(psi), check._asdict())
        for psi in dict.fromkeys(map(tuple, everywhere))
        for check in trust.check(fit, np.array(psi, dtype=float))
    ]


def sensitivity_tables(
    fit: Fitted, problem: Problem, request: SensitivityRequest, checks: Rows
) -> dict[str, Rows]:
    """Each scalar's curve along each hyperparameter, and for each site a ranking of them."""
    domain, centre = problem.domain, np.array(request.centre)
    functions = {name_of(function): loaded(function, problem) for function in request.functions}
    doubtful = {row["point"] for row in checks if row["verdict"] == "doubtful"}
    checked = {row["point"] for row in checks}
    curve_rows: Rows = []
    by_site: dict[str, Rows] = {}
    for axis, name in enumerate(domain.names):
        curves = sensitivity.curves(fit, centre, axis, request.sites, functions)
        stops = sensitivity.line(fit.approximation.start.warp, centre, axis)
        points = [describe(domain.values(psi)) for psi in stops]
        known = np.flatnonzero([point in checked for point in points])
        flags = [points[known[np.abs(known - n).argmin()]] in doubtful for n in range(len(stops))]
        columns = itertools.count()
        for site, shape in curves.shapes.items():
            own = dict(zip(scalar_names({site: shape}), columns, strict=False))
            if len(curves.movement) > _MAX_CURVES:
                sizes = np.nan_to_num(curves.movement)
                own = dict(sorted(own.items(), key=lambda x: -sizes[x[1]])[:_CURVES_OF_A_SITE])
            curve_rows += [
                {"hyperparameter": name, "value": psi[axis], "site": site, "scalar": scalar}
                | {
                    part: getattr(curves, part)[stop, column]
                    for part in ("mean", "sd", "q5", "q95")
                }
                | {"doubtful": flags[stop]}
                for scalar, column in own.items()
                for stop, psi in enumerate(stops)
            ]
            moved = {
                s: curves.movement[c] for s, c in own.items() if np.isfinite(curves.movement[c])
            }
            if moved:
                most = max(moved, key=moved.__getitem__)
                row = {
                    "site": site,
                    "hyperparameter": name,
                    "movement": moved[most],
                    "scalar": most,
                }
                by_site.setdefault(site, []).append(row | {"doubtful": any(flags)})
    ranking = [
        row | {"rank": rank}
        for rows in by_site.values()
        for rank, row in enumerate(sorted(rows, key=lambda row: -row["movement"]), 1)
    ]
    return {"sensitivity": curve_rows, "influence": ranking}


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
            checks = trust_rows(fit, problem.domain, self.request.centre, self.points)
            tables = {"trust": checks} | sensitivity_tables(fit, problem, self.request, checks)
            modes = mode_doubts(fit, engine, self.request.centre)
        yield Record({"tables": tables, "mode_doubts": modes} | asdict(clock))
