"""The trust map: the values of psi at which the VMP is checked, and where it is doubtful."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.inference.analysis import movement
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.psi.domain import Domain, Point, describe
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.verdicts import MOSTLY, Verdict
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.draw_doubts import UNINFORMATIVE, remedy
from vmp_ray.store.rows import Row, Tables, at_psi, joined, psi_columns, tables_of

_MAX_CORNERS = 16  # those of four hyperparameters
_SCATTERED = 32  # values of psi spread through the domain, to catch what the axes miss
_COSTLY_STRIDE = 4  # a costly model is checked at one value in this many, both ends included
_LISTED = 3  # doubtful values of psi that are named one by one
_TOO_SLOW = (
    "This model is too slow for a run to correct its draws. The method auto of sample has a larger "
    "budget, which you can raise"
)


@dataclass
class TrustRow(Row):
    table = "trust"
    stage: int
    pareto_k: float
    efficiency: float
    shift: float
    impossible: float
    verdict: Verdict
    missed: float = 0.0


def trust_table(
    posterior: Posterior, domain: Domain, centre: Point, listed: Iterable[Point]
) -> Tables:
    """The checks of the bare flow or, if there is none, those of the pool."""
    return joined(
        at_psi(domain.values(psi), tables_of(_rows(posterior, psi)))
        for psi in _points(posterior, domain, centre, listed)
    )


def _rows(posterior: Posterior, psi: Point) -> list[TrustRow]:
    if posterior.has_flow:
        return [TrustRow(**check._asdict()) for check in posterior.need(psi).checks]
    (stage,) = posterior.stages(
        psi, posterior.need(psi), Ask(LEAST_DRAWS, is_weighted=True), np.random.default_rng(0)
    )
    pareto_k = math.nan if stage.pareto_k is None else stage.pareto_k
    efficiency = min(stage.ess / len(stage.values), 1)
    return [
        TrustRow(1, pareto_k, efficiency, math.nan, 0.0, "doubtful" if stage.problems else "good")
    ]


def _points(
    posterior: Posterior, domain: Domain, centre: Point, listed: Iterable[Point]
) -> list[Point]:
    """Along each axis through the centre, at the corners, and scattered in between."""
    fit = posterior.fit
    warp, count = fit.approximation.preconditioner.warp, len(domain.axes)
    lines = [movement.line(warp, centre, axis) for axis in range(count)]
    corners = itertools.product(*zip(domain.low, domain.high, strict=True))
    scattered = warp.spread(domain.even_shares(_SCATTERED if count > 1 else 0))
    everywhere = [centre, *listed, *itertools.chain(*lines), *scattered]
    if 2**count <= _MAX_CORNERS:
        everywhere += corners
    if not posterior.has_flow:  # any other value is judged when it is asked for
        everywhere = [centre, *listed, *filter(posterior.serves, itertools.chain(*lines))]
    elif fit.evaluator.budget.is_costly:
        everywhere = [centre, *listed, *(psi for line in lines for psi in line[::_COSTLY_STRIDE])]
    return list(dict.fromkeys(map(tuple, everywhere)))


def trust_doubts(trust: pd.DataFrame, plan: BasePlan) -> list[str]:
    doubts, problem = [], plan.problem
    for stage in trust["stage"].unique():
        rows = trust[trust["stage"] == stage]
        part = f"stage {stage} of the VMP" if problem.target.has_two_stages else "the VMP"
        doubtful, checked = rows["verdict"] == "doubtful", f"{len(rows)} hyperparameter values"
        opening = f"{part} is doubtful at {doubtful.sum()} of the {checked} that were checked"
        if doubtful.mean() >= MOSTLY:
            doubts.append(f"{opening}. {remedy(problem.local(plan.flow), stage, _TOO_SLOW)}")
        elif doubtful.any():
            where = describe_region(psi_columns(rows, problem.domain.names), doubtful)
            doubts.append(f"{opening}: {where}. {_TOO_SLOW}")
        if blind := (rows["verdict"] == "uninformative").sum():
            doubts.append(f"for {part}, at {blind} of {checked}, {UNINFORMATIVE}. {_TOO_SLOW}")
    return doubts


def _extremes(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> Iterator[tuple[str, Any]]:
    """For each hyperparameter and side, the longest run from that end that is mostly doubtful."""
    for name in psi:
        for sign, word in ((1, "at most"), (-1, "at least")):
            for limit in sorted(set(sign * psi[name][doubtful]), reverse=True):
                inside = sign * psi[name] <= limit
                if inside.sum() > 2 and doubtful[inside].mean() >= MOSTLY:
                    yield f"where {name} is {word} {sign * limit:.3g}", inside
                    break


def describe_region(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> str:
    """Where the doubtful points are: by thresholds where they fit, and one by one otherwise."""
    places, left = [], doubtful
    for words, inside in sorted(_extremes(psi, doubtful), key=lambda pair: -pair[1].sum()):
        if (inside & left).sum() > 1:
            places.append(f"mostly {words}" if (inside & ~doubtful).any() else words)
            left = left & ~inside
    places += [f"at {describe(dict(psi.loc[i]), 3)}" for i in psi.index[left][:_LISTED]]
    more = left.sum() - _LISTED
    return "; ".join(places) + (f"; and at {more} more" if more > 0 else "")
