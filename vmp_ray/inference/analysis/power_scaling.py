"""How fast a posterior moves when a prior or the likelihood is raised to a power just off 1.

This is the measure of Kallioinen, Paananen, Bürkner and Vehtari (2024), and of ArviZ's `psense`.
"""

import numpy as np
from scipy import special

_STEP = 1.01  # the power, and its reciprocal, as in that paper


@np.errstate(all="ignore")
def local_sensitivity(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Of each column of (draws, scalars) values, to the term that has this density at each draw."""
    order = np.argsort(values, axis=0)
    widths = np.diff(np.take_along_axis(values, order, axis=0).astype(float), axis=0)
    plain = (np.arange(1, len(values)) / len(values))[:, None]
    total = np.zeros(values.shape[1])
    for power in (_STEP, 1 / _STEP):
        weights = special.softmax((power - 1) * log_density.astype(float))
        below = np.cumsum(weights[order], axis=0)[:-1].clip(0, 1)
        total += np.maximum(
            _distance(plain, below, widths), _distance(1 - plain, 1 - below, widths)
        )
    return total / (2 * np.log2(_STEP))


def _distance(one: np.ndarray, other: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The cumulative Jensen-Shannon distance between two distribution functions."""
    middle = (one + other) / 2
    bits = (special.kl_div(one, middle) + special.kl_div(other, middle)) / np.log(2)
    return np.sqrt(np.sum(widths * bits, axis=0).clip(0) / np.sum(widths * (one + other), axis=0))


def within_groups(logs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each log density less the mean of the others in its group, whose weight then stays put."""
    sizes, totals = np.bincount(groups)[groups], np.bincount(groups, logs)[groups]
    return (logs * sizes - totals) / np.maximum(sizes - 1, 1)
