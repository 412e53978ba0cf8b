"""The exact semi-modular HPV posterior at any psi, by quadrature. It shares no code with vmp_ray.

Given theta the 13 prevalences are independent, so stage one is a grid over theta of products of
one-dimensional sums. In stage two, theta1 integrates out in closed form.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

LEVELS = (np.arange(200) + 0.5) / 200
_COUNTS = Path(__file__).parents[1] / "sweeps" / "data" / "hpv.csv"
Z, N, Y, _YEARS = np.loadtxt(_COUNTS, delimiter=",", skiprows=1).T
EXPOSURE = _YEARS / 1000

# Cell edges. They are dense where the posterior is narrow, and reach far into the priors.
_DELTA = 0.8 * np.linspace(0, 1, 451) ** 2
_THETA1 = -2.3 + 0.4 * np.sinh(np.linspace(-7.5, 3.2, 201))
_THETA2 = 8 * np.sinh(np.linspace(0, 3.6, 161))


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _pick(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """One column index for each row of weights."""
    total = np.cumsum(weights, axis=1)
    return np.sum(total < rng.random((len(total), 1)) * total[:, -1:], axis=1)


def _tempered(eta: float, theta1: np.ndarray, theta2: np.ndarray, country: int) -> np.ndarray:
    """p(Y | theta, delta)^eta for one country: a row per theta, a column per delta cell."""
    log_mean = np.log(EXPOSURE[country]) + theta1[:, None] + theta2[:, None] * _centres(_DELTA)
    count = Y[country]
    return np.exp(eta * (count * log_mean - np.exp(log_mean) - special.gammaln(count + 1)))


def draw(eta: float, c1: float, c2: float, count: int) -> tuple[dict[str, np.ndarray], float]:
    """Independent draws of each scalar, and stage one's log evidence."""
    rng = np.random.default_rng(0)
    cut = [stats.beta(c1 + z, c2 + n - z) for z, n in zip(Z, N, strict=True)]
    below = [posterior.cdf(_DELTA) for posterior in cut]
    # Differences of the survival function keep their precision in the upper tail.
    cells = [
        np.where(cdf[1:] < 0.5, np.diff(cdf), -np.diff(posterior.sf(_DELTA)))
        for posterior, cdf in zip(cut, below, strict=True)
    ]
    theta1, theta2 = (g.ravel() for g in np.meshgrid(_centres(_THETA1), _centres(_THETA2)))
    prior = np.outer(
        np.diff(stats.expon(scale=10).cdf(_THETA2)), np.diff(stats.norm(0, 100).cdf(_THETA1))
    )
    with np.errstate(divide="ignore"):
        log_mass = np.log(prior.ravel()) + sum(
            np.log(_tempered(eta, theta1, theta2, i) @ cells[i]) for i in range(len(Z))
        )
    evidence = special.logsumexp(log_mass) + np.sum(
        stats.betabinom(N.astype(int), c1, c2).logpmf(Z)
    )

    chosen = rng.choice(len(log_mass), count, p=special.softmax(log_mass))
    delta = np.empty((count, len(Z)))
    for i in range(len(Z)):
        cell = _pick(rng, _tempered(eta, theta1[chosen], theta2[chosen], i) * cells[i])
        delta[:, i] = rng.uniform(np.sqrt(_DELTA[cell]), np.sqrt(_DELTA[cell + 1])) ** 2
    scalars = {f"delta[{i}]": delta[:, i] for i in range(len(Z))}
    return scalars | _draw_theta(rng, delta), float(evidence)


def _draw_theta(rng: np.random.Generator, delta: np.ndarray) -> dict[str, np.ndarray]:
    """Stage two. Theta1's prior is taken as flat, which moves it by under 0.0001 sd."""

    def total(theta2: Any) -> np.ndarray:
        return np.exp(np.reshape(theta2, (-1, 1)) * delta) @ EXPOSURE

    edges = np.linspace(0, 60, 601)
    log_mass = [t * (delta @ Y - 0.1) - Y.sum() * np.log(total(t)) for t in _centres(edges)]
    cell = _pick(rng, special.softmax(np.column_stack(log_mass), axis=1))
    theta2 = rng.uniform(edges[cell], edges[cell + 1])
    return {"theta1": np.log(rng.gamma(Y.sum(), size=len(delta)) / total(theta2)), "theta2": theta2}


def summary(eta: float, c1: float, c2: float, count: int = 50_000) -> dict[str, Any]:
    """The log evidence, and each marginal's sd and quantiles."""
    scalars, log_evidence = draw(eta, c1, c2, count)
    return {
        "psi": {"eta": eta, "c1": c1, "c2": c2},
        "log_evidence": log_evidence,
        "sd": {name: float(values.std()) for name, values in scalars.items()},
        "quantiles": {name: np.quantile(v, LEVELS).tolist() for name, v in scalars.items()},
    }
