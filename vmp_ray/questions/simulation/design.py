"""What a simulation study is asked: its values of psi, its truths and its scalars."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.draws.scalars import evenly_spaced
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.verdicts import CLAIM_LEVELS
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.claims.terms import Claims, element_of
from vmp_ray.questions.functions import UserFunction, identity_of
from vmp_ray.store.keys import digest
from vmp_ray.sweep.schema import Simulate

_FINE, _COARSE = np.arange(1, 10) / 10, (0.25, 0.5, 0.75)  # rho's quantiles, between its ends
_FEW_AXES = 2  # up to which every axis is fine. A learning rate always is.
_NEAR_THE_CUT = (0.01, 0.02, 0.05)  # of a learning rate's range, since most changes come early
_ELEMENTS = 100  # of one site. A deterministic site with more is taken to have one for each row.


class Group(NamedTuple):
    """Data sets, and the values at which each of them is fitted."""

    truth: Mapping[str, Any]  # by site, as plain numbers with None for the prior's
    origin: Point  # the psi that they are simulated at
    values: tuple[Point, ...]


@dataclass(frozen=True)
class Design:
    centre: Point
    keep: tuple[str, ...]
    other: UserFunction | None  # the model that is simulated from, if it is not the fitted one
    claims: Claims | None
    levels: tuple[float, ...]
    elements: Mapping[str, tuple[int, ...]]  # by site, the flat indices of the scalars
    seed: int

    @property
    def sites(self) -> list[str]:
        return list(dict.fromkeys([*self.elements, *(self.claims.sites if self.claims else ())]))

    @property
    def key(self) -> str:
        asked = self.claims and self.claims.key, self.levels, list(self.elements.items())
        return digest([self.centre, sorted(self.keep), identity_of(self.other), *asked, self.seed])


def design_of(plan: BasePlan, section: Simulate, centre: Point, claims: Claims | None) -> Design:
    outline, elements = plan.problem.target.outline, {}
    for site in plan.sweep.sensitivity.sites or outline.reported:
        size = math.prod(outline[site].shape)
        if (
            size <= _ELEMENTS
            or outline[site].role != "deterministic"
            or plan.sweep.sensitivity.sites
        ):
            free = np.delete(np.arange(size), list(outline[site].constant_elements))
            if len(free):
                elements[site] = tuple(free[evenly_spaced(len(free), _ELEMENTS)].tolist())
    other = plan.functions[section.model] if section.model else None
    levels = tuple(sorted({*CLAIM_LEVELS, section.level}))
    return Design(centre, section.keep, other, claims, levels, elements, plan.sweep.train.seed)


def groups_of(problem: Problem, section: Simulate, centre: Point) -> list[tuple[int, Group]]:
    """Each with its truth's number. With no truth, each prior simulates its own data sets."""
    values = _values(problem, section, centre)
    if section.truth:
        truths = (_by_site(problem, truth, number) for number, truth in enumerate(section.truth))
        return [(number, Group(truth, centre, values)) for number, truth in enumerate(truths)]
    is_rate = np.isin(problem.domain.names, list(problem.target.weights.temper))
    origins: dict[Point, list[Point]] = {}
    for psi in values:
        origins.setdefault(tuple(np.where(is_rate, centre, psi).tolist()), []).append(psi)
    return [(0, Group({}, origin, tuple(listed))) for origin, listed in origins.items()]


def _values(problem: Problem, section: Simulate, centre: Point) -> tuple[Point, ...]:
    domain, rates = problem.domain, problem.target.weights.temper
    listed = list(section.at)
    for axis in () if listed else domain.axes:
        is_rate = axis.name in rates
        shares = _FINE if is_rate or len(domain.axes) <= _FEW_AXES else _COARSE
        line = {axis.low, *(domain.rounded(share)[axis.name] for share in shares), axis.high}
        if is_rate and axis.low <= 1 <= axis.high:
            line.add(1.0)
        if is_rate and axis.low == 0:
            line |= {float(f"{share * axis.high:.2g}") for share in _NEAR_THE_CUT}
        line.add(domain.values(centre)[axis.name])
        listed += [{axis.name: value} for value in sorted(line)]
    try:
        vectors = [problem.psi(domain.values(centre) | values) for values in listed or [{}]]
    except InputError as error:
        raise InputError(f"simulate.at: {error}") from None
    return tuple(dict.fromkeys(tuple(vector.tolist()) for vector in vectors))


def _by_site(problem: Problem, truth: Mapping[str, Any], number: int) -> dict[str, Any]:
    """A name such as `a[north]` gives one element of its site."""
    outline = problem.target.outline
    whole = {name: x for name, x in truth.items() if name in outline or not name.endswith("]")}
    for name in (name for name in truth if name not in whole and "[" in name):
        site, _, inside = name.removesuffix("]").partition("[")
        try:
            if site not in outline or np.ndim(truth[name]):
                raise InputError(f"'{name}' must be an element of a latent site, with one number")
            values = np.broadcast_to(np.array(whole.get(site), float), outline[site].shape).copy()
            values[element_of(site, inside, problem).place] = truth[name]
        except (InputError, ValueError) as error:
            raise InputError(f"simulate.truth.{number}: {error}") from None
        whole[site] = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    return whole
