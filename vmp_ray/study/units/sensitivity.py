"""A request for sensitivity to psi, and the tables that answer it."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vmp_ray.config.schema import Sensitivity
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.analysis import movement
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.importance import Check
from vmp_ray.inference.draws.scalars import Labels, scalar_names
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.store.keys import digest
from vmp_ray.store.rows import InfluenceRow, Row, SensitivityRow, Tables, tables_of
from vmp_ray.study.functions import UserFunction, identity_of, loaded, name_of, trial_draws

_MAX_CURVES = 2000  # of scalars. Beyond it, only each site's most moved ones are kept.
_CURVES_OF_A_SITE = 20  # more than the report plots

TrustMap = Mapping[Point, list[Check]]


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
    # A discrete latent that is nearly certain has so small an sd that any movement looks huge.
    usual = (site for site in problem.target.reported if site not in problem.target.discrete)
    sites = known_sites(problem, "sensitivity.sites", section.sites) or tuple(usual)
    chosen = tuple(functions[reference] for reference in dict.fromkeys(section.functions))
    names = [*sites, *map(name_of, chosen)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"sensitivity: rename the function '{repeated[0]}', whose name is taken")
    return SensitivityRequest(centre, sites, chosen)


def try_functions(problem: Problem, request: SensitivityRequest) -> None:
    for function in request.functions:
        with precision(problem.x64):
            movement.per_draw(name_of(function), loaded(function, problem), trial_draws(problem))


def sensitivity_tables(
    fit: Fitted, problem: Problem, request: SensitivityRequest, checks: TrustMap
) -> Tables:
    """Each scalar's curve along each hyperparameter, and for each site a ranking of them."""
    centre = np.array(request.centre)
    functions = {name_of(function): loaded(function, problem) for function in request.functions}
    rows: list[Row] = []
    by_site: dict[str, list[InfluenceRow]] = {}
    for axis, name in enumerate(problem.domain.names):
        curves = movement.curves(fit, centre, axis, request.sites, functions)
        stops = movement.line(fit.approximation.start.warp, centre, axis)
        flags, moved = _doubtful_stops(stops, checks), curves.movement
        statistics = curves.mean, curves.sd, curves.q5, curves.q95
        for site, columns in _kept_columns(curves, problem.labels).items():
            for scalar, column in columns.items():
                for stop, value in enumerate(stops[:, axis]):
                    mean, sd, q5, q95 = (own[stop, column] for own in statistics)
                    rows += [
                        SensitivityRow(name, value, site, scalar, mean, sd, q5, q95, flags[stop])
                    ]
            if sizes := {s: moved[c] for s, c in columns.items() if np.isfinite(moved[c])}:
                most = max(sizes, key=sizes.__getitem__)
                row = InfluenceRow(site, name, sizes[most], most, any(flags))
                by_site.setdefault(site, []).append(row)
    for own in by_site.values():
        ranked = sorted(own, key=lambda row: -row.movement)
        rows += [replace(row, rank=rank) for rank, row in enumerate(ranked, 1)]
    return {SensitivityRow.table: [], InfluenceRow.table: []} | tables_of(rows)


def _doubtful_stops(stops: np.ndarray, checks: TrustMap) -> list[bool]:
    """A stop that was not checked takes the verdict of the nearest one that was."""
    known = {n: checks[psi] for n, psi in enumerate(map(tuple, stops)) if psi in checks}
    nearest = (known[min(known, key=lambda other: abs(other - n))] for n in range(len(stops)))
    return [any(check.verdict == "doubtful" for check in own) for own in nearest]


def _kept_columns(curves: movement.Curves, labels: Labels) -> dict[str, dict[str, int]]:
    """By site, its scalars' columns."""
    columns, sizes, kept = itertools.count(), np.nan_to_num(curves.movement), {}
    for site, shape in curves.shapes.items():
        own = dict(zip(scalar_names({site: shape}, labels), columns, strict=False))
        if len(sizes) > _MAX_CURVES:
            own = {s: own[s] for s in sorted(own, key=lambda s: -sizes[own[s]])[:_CURVES_OF_A_SITE]}
        kept[site] = own
    return kept
