"""A request for sensitivity to psi, and the tables that answer it."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from vmp_ray.config.schema import Sensitivity
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.analysis import movement as sensitivity
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.scalars import scalar_names
from vmp_ray.inference.problem import Problem, precision
from vmp_ray.inference.psi.domain import Point, describe
from vmp_ray.store.keys import digest
from vmp_ray.store.rows import Rows
from vmp_ray.study.functions import UserFunction, identity_of, loaded, name_of, trial_draws

_MAX_CURVES = 2000  # of scalars. Beyond it, only each site's most moved ones are kept.
_CURVES_OF_A_SITE = 20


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
