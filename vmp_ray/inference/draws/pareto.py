"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

The numbers in the formulas are the papers' own. ArviZ has them too, and the tests compare with
it, but it is too heavy to import in every worker.
"""

import numpy as np
from scipy import special

_NO_TAIL = 1e-4  # a spread of the largest weights that rounding alone can give
_NO_WEIGHT = 1e-200  # relative to the largest; its reciprocal is still far from overflow


def smooth(log_weights: np.ndarray, *, changes: bool = True) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the Pareto shape k of their upper tail, which it `changes`."""
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    logs = np.where(finite, log_weights, -np.inf).astype(float)
    weights = np.exp(logs - logs.max())
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    order = np.argpartition(weights, -size - 1)[-size - 1 :]
    order = order[np.argsort(weights[order])]
    tail, cutoff = order[-size:], weights[order[-size - 1]]
    excess = weights[tail] - cutoff
    if excess[-1] < _NO_TAIL:
        return weights / weights.sum(), 0.0
    if excess[size // 4] < _NO_WEIGHT:  # a few draws hold all the weight
        return weights / weights.sum(), np.inf
    shape, scale = _fit_pareto(excess)
    if not changes:
        return weights / weights.sum(), shape
    levels = (np.arange(size) + 0.5) / size
    with np.errstate(over="ignore"):  # the generalised Pareto's quantiles
        weights[tail] = np.minimum(cutoff - scale * special.boxcox1p(-levels, -shape), 1)
    return weights / weights.sum(), shape


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens's (2009) estimate from sorted values, shrunk a little towards k = 0.5."""
    count = len(excess)
    nodes = 30 + int(np.sqrt(count))
    quartile = max(excess[int(count / 4 + 0.5) - 1], _NO_WEIGHT)
    rates = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return float((count * shape + 5) / (count + 10)), float(-shape / rate)
