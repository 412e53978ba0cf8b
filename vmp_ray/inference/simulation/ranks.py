"""The rank test of simulation-based calibration (Talts et al. 2018).

If a posterior is right, the share of it that lies below a value drawn from the prior is uniform.
The test and its band are those of Sailynoja, Burkner and Vehtari (2022): the least pointwise
p-value of the shares' distribution function is compared with its simulated null distribution.
"""

from functools import lru_cache

import numpy as np
from scipy import stats

BINS = 20
EDGES = np.arange(1, BINS) / BINS
BAND = 0.95  # of uniform ranks' whole curves lie within the band
_SIMULATIONS = 10_000


def histogram(shares: np.ndarray) -> np.ndarray:
    """Counts along a new last axis, summed over the first. NaN is in no bin."""
    bins = np.minimum(np.floor(shares * BINS), BINS - 1)
    return np.stack([np.sum(bins == number, axis=0) for number in range(BINS)], axis=-1)


def _least_p(counts: np.ndarray) -> np.ndarray:
    below, total = np.cumsum(counts, axis=-1)[..., :-1], np.sum(counts, axis=-1, keepdims=True)
    tails = stats.binom.cdf(below, total, EDGES), stats.binom.sf(below - 1, total, EDGES)
    return np.minimum(2 * np.minimum(*tails).min(axis=-1), 1)


@lru_cache(maxsize=64)
def _null(total: int) -> np.ndarray:
    uniform = np.random.default_rng(0).multinomial(total, np.full(BINS, 1 / BINS), _SIMULATIONS)
    return np.sort(_least_p(uniform))


def p_value(counts: np.ndarray) -> float:
    """Of one histogram. Beyond the simulations' reach, it is Bonferroni's upper bound."""
    least = float(_least_p(counts))
    as_extreme = np.searchsorted(_null(int(counts.sum())), least, side="right")
    return min((1 + int(as_extreme)) / (1 + _SIMULATIONS), least * len(EDGES))


def band(total: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of `total` uniform ranks that may lie below each of the edges."""
    pointwise = np.quantile(_null(total), 1 - BAND)
    low, high = stats.binom.interval(1 - pointwise, total, EDGES)
    return low, high
