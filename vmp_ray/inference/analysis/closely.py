"""One posterior for a published table: its claims to two decimals, and its 95% intervals."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmp_ray.inference.analysis import counts
from vmp_ray.inference.analysis.tipping import Estimate
from vmp_ray.inference.posterior.answer import Answer, Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.verdicts import SAMPLE_ESS, side_of_level

_AIM = 0.003  # the error of a probability, which is then seldom off by 0.01
_FIRST, _MOST = 2, 16  # times the usual draws
_WITHIN_BUDGET = 4  # times the usual draws. Any more raise the budget in proportion.
INTERVAL = 0.025, 0.5, 0.975

Estimating = Callable[[Ask], tuple[Estimate, Answer]]


class Effort(NamedTuple):
    seconds: float  # that chains for more than the usual draws may take
    is_brief: bool = False  # if set, more are drawn only to put a claim on one side of its level


def closely(
    posterior: Posterior, estimating: Estimating, ask: Ask, effort: Effort
) -> tuple[Estimate, Answer]:
    """The ask is for the usual number of weighted draws."""
    most = min(_MOST, counts.largest_count(posterior.fit.evaluator) // ask.count)
    while most > 1 and most * posterior.anchor_seconds > effort.seconds:
        most //= 2

    def drawn(times: int) -> tuple[Estimate, Answer]:
        count, budget = times * ask.count, ask.budget * max(times / _WITHIN_BUDGET, 1)
        return estimating(replace(ask, count=count, ess=SAMPLE_ESS * count, budget=budget))

    times = 1 if effort.is_brief else min(_FIRST, most)
    found, answer = estimating(ask) if effort.is_brief else drawn(times)
    errors = found.se
    if effort.is_brief:
        errors = errors[side_of_level(found.probability, errors) == 0]
    shortfall = (np.max(errors, initial=0) / _AIM) ** 2
    if shortfall <= 1 or times >= most or found.is_doubtful:
        return found, answer
    return drawn(min(times * 2 ** int(np.ceil(np.log2(shortfall))), most))


@np.errstate(all="ignore")
def summary(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """The mean, the sd, and the quantiles of `INTERVAL`."""
    values, weights = values[weights > 0].astype(float), weights[weights > 0]
    mean, order = weights @ values, np.argsort(values)
    places = np.searchsorted(np.cumsum(weights[order])[:-1], INTERVAL)
    return [
        float(x) for x in (mean, np.sqrt(weights @ (values - mean) ** 2), *values[order[places]])
    ]
