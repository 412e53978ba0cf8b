"""Weighted draws at one psi, for figures that must be more exact than a flow's own draws are.

The noise is the same at every psi, so estimates are smooth in it. It comes in independent
quasi-random batches, whose spread gives the Monte Carlo error.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.budget import GRADIENT_COST, fitting
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.samplers.allowance import STUDY_BUDGET
from vmp_ray.inference.samplers.corrector import Corrector, Need
from vmp_ray.inference.samplers.hmc_rounds import LEAST_DRAWS
from vmp_ray.inference.samplers.resampling import picked_local

_BATCHES = 16  # which estimate an error to a fifth of itself
_QUASI_VALUES = 64  # of each draw. Beyond these, quasi-random noise is no better than plain.
_USUAL, _MOST, _LEAST = 2**12, 2**19, 2**9  # draws
_LEAST_OPERATIONS = 2500  # of a draw, for the overhead that a count misses
_VALUES, _SECONDS = 2**24, 0.25  # that one estimate may hold, and that a usual one may take


class Weighted(NamedTuple):
    draws: Draws
    weights: np.ndarray  # that sum to 1
    is_doubtful: bool
    relative_ess: float | None = None  # from chains: the effective sample size over the draws

    def share(self, holds: np.ndarray) -> tuple[float, float]:
        """The probability of an event, and its Monte Carlo error."""
        mean = float(np.clip(self.weights @ holds, 0, 1))
        effective = (self.relative_ess or 1) * len(holds)
        least = 1 / effective  # since an event that no draw shows may still be that likely
        if self.relative_ess:
            return mean, max(float(np.sqrt(mean * (1 - mean) / effective)), least)
        excess = (self.weights * (holds - mean)).reshape(_BATCHES, -1).sum(axis=1)
        return mean, max(float(np.sqrt(_BATCHES * excess.var(ddof=1))), least)


@lru_cache(maxsize=4)
def _noise(count: int, size: int) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((count, size), dtype=np.float32)
    quasi = min(size, _QUASI_VALUES)
    batches = [stats.qmc.Sobol(quasi, rng=n).random(count // _BATCHES) for n in range(_BATCHES)]
    noise[:, :quasi] = special.ndtri(np.vstack(batches) + 2.0**-31)  # never exactly 0
    return noise


def _power_of_two(count: float) -> int:
    return 2 ** int(np.log2(count))


def usual_count(corrector: Corrector) -> int:
    scored = corrector.fit.evaluator.budget.scored(_USUAL, _SECONDS, _LEAST)
    return min(_power_of_two(scored), largest_count(corrector))


def largest_count(corrector: Corrector) -> int:
    return _power_of_two(fitting(_VALUES, corrector.fit.evaluator.family.size, _LEAST, _MOST))


def seconds_for(corrector: Corrector, need: Need, count: int) -> float:
    """By counted operations, so that no result depends on the machine's speed."""
    each: float = corrector.fit.evaluator.family.local.proposals
    if _takes_chains(corrector, need):
        each = GRADIENT_COST * corrector.least_gradients(need.corrections) / LEAST_DRAWS
    return count * each * max(corrector.scoring_operations, _LEAST_OPERATIONS) / ONE_SECOND


def _takes_chains(corrector: Corrector, need: Need) -> bool:
    return "chains" in need.corrections and corrector.corrects(need, STUDY_BUDGET)


def weighted_draws(
    corrector: Corrector, psi: np.ndarray, need: Need, count: int, sites: Sequence[str]
) -> Weighted:
    """The count is a power of two."""
    (evaluator, approximation), rng = corrector.fit, np.random.default_rng(0)
    family, noise = evaluator.family, _noise(count, evaluator.family.size)
    if _takes_chains(corrector, need):
        found = corrector.draws(psi, need, count, rng, sites, STUDY_BUDGET)
        return Weighted(
            found.draws, np.full(count, 1 / count), found.mark != "corrected", found.relative_ess
        )
    if "chains" in need.corrections:  # which are too slow, and such weights would only add noise
        draws = evaluator.sample(approximation, psi, noise, sites)
        return Weighted(draws, np.full(count, 1 / count), is_doubtful=True)
    (shared,), (log_weights,) = evaluator.stage_one(approximation, psi[None], noise[None])
    if set(sites) <= family.target.shared.shapes.keys():
        local = noise[:, shared.shape[1] :].astype(shared.dtype)  # which nothing reads
    else:
        local = picked_local(corrector.fit, psi, shared, family.local.proposals, rng)
    draws = evaluator.constrain(psi, shared, local, sites)
    return Weighted(draws, smooth(log_weights)[0], need.leaves_out_modes)
