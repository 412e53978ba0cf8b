"""The exact random-effects posterior: means integrate out in closed form, and sds on a grid."""

from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.cases.distances import LEVELS, from_quantiles

_LOG_SIGMA = np.linspace(-7, 7, 2801)
_SIGMA, _STEP = np.exp(_LOG_SIGMA), _LOG_SIGMA[1] - _LOG_SIGMA[0]


def _log_mass(y: np.ndarray, m: float, s: float, g1: float, g2: float) -> np.ndarray:
    """Of one group's data and each cell of sigma."""
    prior = stats.invgamma.logpdf(_SIGMA, g1, scale=g2) + _LOG_SIGMA + np.log(_STEP)
    n = len(y)
    spread = -(n - 1) * np.log(2 * np.pi * _SIGMA**2) - np.log(n) - n * y.var() / _SIGMA**2
    return prior + spread / 2 + stats.norm.logpdf(y.mean(), m, np.sqrt(s**2 + _SIGMA**2 / n))


def log_evidence(groups: Any, m: float, s: float, g1: float, g2: float) -> float:
    return float(sum(special.logsumexp(_log_mass(y, m, s, g1, g2)) for y in groups))


def marginals(groups: Any, **psi: float) -> dict[str, np.ndarray]:
    """By site, each group's quantiles at LEVELS and then its sd, from 50,000 exact draws."""
    rng, count, rows = np.random.default_rng(0), 50_000, {"mu": [], "sigma": []}
    for y in groups:
        below = np.cumsum(special.softmax(_log_mass(y, **psi)))
        sigma = np.exp(np.interp((np.arange(count) + 0.5) / count, below, _LOG_SIGMA + _STEP / 2))
        precision = len(y) / sigma**2 + psi["s"] ** -2
        mean = (y.sum() / sigma**2 + psi["m"] / psi["s"] ** 2) / precision
        for site, draws in (("mu", rng.normal(mean, precision**-0.5)), ("sigma", sigma)):
            rows[site].append([*np.quantile(draws, LEVELS), draws.std()])
    return {site: np.array(summaries) for site, summaries in rows.items()}


def worst_error(draws: Any, truth: dict[str, np.ndarray]) -> float:
    """The largest marginal W1 distance, in exact sds."""
    errors = [
        from_quantiles(draws[site], rows[:, :-1].T, rows[:, -1]) for site, rows in truth.items()
    ]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
