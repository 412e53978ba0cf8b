"""How many draws an analysis takes at each of its many values of psi."""

import numpy as np

from vmp_ray.inference.approximation.evaluator import Evaluator
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.samplers.chains import CANDIDATES, LEAST_DRAWS

_MOST, _VALUES = 2**19, 2**24  # draws, and values, that one estimate may hold
_SECONDS, _CLOSER_SECONDS = 0.25, 2  # that a usual one may take, and a closer one


def _power_of_two(count: float) -> int:
    return 2 ** int(np.log2(count))


def usual_count(evaluator: Evaluator) -> int:
    scored = evaluator.budget.scored(LEAST_DRAWS, _SECONDS, CANDIDATES)
    return min(_power_of_two(scored), largest_count(evaluator))


def largest_count(evaluator: Evaluator) -> int:
    return _power_of_two(fitting(_VALUES, evaluator.family.size, CANDIDATES, _MOST))


def closer_count(posterior: Posterior, times: int) -> int:
    """So many times the usual draws, or fewer if the chains for them would take long."""
    while times > 1 and times * posterior.anchor_seconds > _CLOSER_SECONDS:
        times //= 2
    evaluator = posterior.fit.evaluator
    return min(times * usual_count(evaluator), largest_count(evaluator))
