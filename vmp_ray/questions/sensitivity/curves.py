"""A request for sensitivity to psi, and the tables that answer it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.analysis import movement
from vmp_ray.inference.draws.scalars import Draws, Labels, scalar_names
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.verdicts import Mark
from vmp_ray.questions.base_plan import known_sites
from vmp_ray.questions.functions import UserFunction, identity_of, loaded, name_of, per_draw
from vmp_ray.store.keys import digest
from vmp_ray.store.migrations import EARLIER_UNIT
from vmp_ray.store.rows import Row, Tables, tables_of
from vmp_ray.sweep.schema import Sensitivity

_MAX_CURVES = 2000  # of scalars. Beyond it, only each site's most moved ones are kept.
_CURVES_OF_A_SITE = 20  # more than the report plots


@dataclass
class SensitivityRow(Row):
    table = "sensitivity"
    hyperparameter: str
    value: float
    site: str
    scalar: str
    mean: float
    sd: float
    q5: float
    q95: float
    doubtful: bool
    corrected: bool = False


@dataclass
class InfluenceRow(Row):
    table = "influence"
    site: str
    hyperparameter: str
    movement: float
    scalar: str
    doubtful: bool
    rank: int = 0
    movement_unit: str = EARLIER_UNIT


@dataclass(frozen=True)
class SensitivityRequest:
    centre: Point
    sites: tuple[str, ...]
    functions: tuple[UserFunction, ...]
    key_suffix: tuple[str, ...] = ()  # of the units that measure movement

    @cached_property
    def key(self) -> str:
        functions = [identity_of(function) for function in self.functions]
        return digest([self.centre, self.sites, functions, *self.key_suffix])


def sensitivity_request(
    problem: Problem, section: Sensitivity, functions: Mapping[str, UserFunction]
) -> SensitivityRequest:
    try:
        centre = tuple(problem.psi(problem.middle | section.at).tolist())
    except InputError as error:
        raise InputError(f"sensitivity.at: {error}") from None
    # A discrete latent's values are often labels, between which a distance means nothing.
    outline = problem.target.outline
    usual = (
        site for site in outline.reported if site not in (*outline.discrete, *outline.upstream)
    )
    sites = known_sites(problem, "sensitivity.sites", section.sites) or tuple(usual)
    chosen = tuple(functions[reference] for reference in dict.fromkeys(section.functions))
    names = [*sites, *map(name_of, chosen)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"sensitivity: rename the function '{repeated[0]}', whose name is taken")
    return SensitivityRequest(centre, sites, chosen)


def angular_sites(problem: Problem) -> list[str]:
    """With the two sites that NumPyro's `CircularReparam` leaves of an angle."""
    sites, angles = problem.target.outline.reported, problem.target.outline.angles
    for site in sites:
        if f"{site}_unwrapped" in sites and problem.target.outline[site].role == "deterministic":
            angles += [site, f"{site}_unwrapped"]
    return angles


def axis_tables(
    posterior: Posterior, problem: Problem, request: SensitivityRequest, axis: int
) -> Tables:
    """Each scalar's curve along one hyperparameter, and how far each site moves."""
    (evaluator, approximation), name = posterior.fit, problem.domain.names[axis]
    found: dict[Point, Mark] = {}

    def draw(psi: Point, count: int, sites: Sequence[str]) -> Draws:
        answer = posterior.at(psi, Ask(count, sites))
        found[psi] = answer.mark
        return answer.draws

    functions = {
        name_of(function): partial(per_draw, name_of(function), loaded(function, problem))
        for function in request.functions
    }
    line = movement.line(approximation.preconditioner.warp, request.centre, axis)
    line = posterior.along(line, request.centre)
    followed = request.sites, functions, angular_sites(problem)
    curves = movement.curves(evaluator, draw, request.centre, line, *followed)
    marks, moved = [found[psi] for psi in line], curves.movement
    statistics = curves.mean, curves.sd, curves.q5, curves.q95
    rows: list[Row] = []
    for site, columns in _kept_columns(curves, problem.labels).items():
        for scalar, column in columns.items():
            for place, (psi, mark) in enumerate(zip(line, marks, strict=True)):
                mean, sd, q5, q95 = (statistic[place, column] for statistic in statistics)
                flags = mark == "doubtful", mark == "corrected" and posterior.has_flow
                rows += [SensitivityRow(name, psi[axis], site, scalar, mean, sd, q5, q95, *flags)]
        if sizes := {s: moved[c] for s, c in columns.items() if np.isfinite(moved[c])}:
            most = max(sizes, key=sizes.__getitem__)
            figures = site, name, sizes[most], most, "doubtful" in found.values()
            rows.append(InfluenceRow(*figures, movement_unit=movement.UNIT))
    return tables_of(rows)


def with_axes(tables: Tables, axes: Sequence[Tables]) -> Tables:
    """With these rows in place of any others of their hyperparameters, and then ranked."""
    merged = dict(tables)
    for table in (SensitivityRow.table, InfluenceRow.table):
        by_name: dict[str, list[dict[str, Any]]] = {}
        for part in (tables, *axes):
            of_part: dict[str, list[dict[str, Any]]] = {}
            for row in part.get(table, ()):
                of_part.setdefault(row["hyperparameter"], []).append(row)
            by_name |= of_part
        merged[table] = list(itertools.chain(*by_name.values()))
    by_site: dict[str, list[dict[str, Any]]] = {}
    for row in merged[InfluenceRow.table]:
        by_site.setdefault(row["site"], []).append(row)
    merged[InfluenceRow.table] = [
        row | {"rank": rank}
        for rows in by_site.values()
        for rank, row in enumerate(sorted(rows, key=lambda row: -row["movement"]), 1)
    ]
    return merged


def _kept_columns(curves: movement.Curves, labels: Labels) -> dict[str, dict[str, int]]:
    """By site, its scalars' columns."""
    columns, sizes, kept = itertools.count(), np.nan_to_num(curves.movement), {}
    for site, shape in curves.shapes.items():
        of_site = dict(zip(scalar_names({site: shape}, labels), columns, strict=False))
        if len(sizes) > _MAX_CURVES:
            of_site = {
                s: of_site[s]
                for s in sorted(of_site, key=lambda s: -sizes[of_site[s]])[:_CURVES_OF_A_SITE]
            }
        kept[site] = of_site
    return kept
