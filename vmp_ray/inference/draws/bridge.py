"""Bridge sampling (Meng and Wong 1996): a normaliser, from a fit's draws and the posterior's."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_LEAST_OVERLAP = 10  # draws that could be of either sample. With fewer, no error can be told.
_BEYOND = 50  # nats outside the log weights, where the equation's two sides are all but 0


class Estimate(NamedTuple):
    value: float = np.nan
    se: float = np.nan


def log_normaliser(of_fit: np.ndarray, of_chains: np.ndarray, ess: float) -> Estimate:
    """From log p - log q at the fit's draws, and at (states, chains) draws of the posterior.

    The error is that of Frühwirth-Schnatter (2004). Both are NaN if the samples hardly overlap.
    """
    of_fit = np.where(np.isnan(of_fit), -np.inf, of_fit).astype(float)
    of_chains = np.where(np.isnan(of_chains), np.inf, of_chains).astype(float)
    if not (np.isfinite(of_fit).any() and np.isfinite(of_chains).any()):
        return Estimate()
    odds = np.log(ess / len(of_fit))

    def shares(value: float) -> tuple[np.ndarray, np.ndarray]:
        """The probability that each draw came from the other sample."""
        return special.expit(of_fit + odds - value), special.expit(value - odds - of_chains)

    def excess(value: float) -> float:
        first, second = shares(value)
        return float(first.sum() - ess * second.mean())

    logs = np.append(of_fit, of_chains)
    low, high = logs[np.isfinite(logs)].min() - _BEYOND, logs[np.isfinite(logs)].max() + _BEYOND
    value = optimize.bisect(excess, low, high, xtol=1e-9, maxiter=2000)
    first, second = shares(value)
    if first.sum() < _LEAST_OVERLAP:
        return Estimate()
    means = first, second.mean(axis=0)
    return Estimate(value, sum(x.var(ddof=1) / x.mean() ** 2 / len(x) for x in means) ** 0.5)
