"""The exact semi-modular HPV posterior at any psi, by quadrature. It shares no code with vmp_ray.

Given theta the 13 prevalences are independent, so stage one is a grid over theta of products of
one-dimensional sums. In stage two, theta1 integrates out in closed form.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, special, stats

LEVELS = (np.arange(200) + 0.5) / 200
_COUNTS = json.loads((Path(__file__).parents[1] / "vmp_ray/models/hpv_counts.json").read_text())
Z, N, Y, _YEARS = (np.array(_COUNTS[name]) for name in "ZNYT")
EXPOSURE = _YEARS / 1000

# Cell edges. They are dense where the posterior is narrow, and reach far into the priors.
_DELTA = 0.8 * np.linspace(0, 1, 451) ** 2
_THETA1 = -2.3 + 0.4 * np.sinh(np.linspace(-7.8, 7.8, 281))
_THETA2 = 8 * np.sinh(np.linspace(0, 3.6, 161))


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _pick(rng: np.random.Generator, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A column index for each of `rows`, drawn with that row's weights."""
    running = np.cumsum(weights / weights.sum(axis=1, keepdims=True))  # row r ends at r + 1
    return np.searchsorted(running, rows + rng.random(len(rows))) % weights.shape[1]


def _tempered(eta: float, theta1: np.ndarray, theta2: np.ndarray, country: int) -> np.ndarray:
    """p(Y | theta, delta)^eta for one country: a row per theta, a column per delta cell."""
    log_mean = np.log(EXPOSURE[country]) + theta1[:, None] + theta2[:, None] * _centres(_DELTA)
    count = Y[country]
    log_pmf = count * log_mean - np.exp(np.minimum(log_mean, 100)) - special.gammaln(count + 1)
    return np.exp(np.maximum(eta * log_pmf, -400))  # subnormal numbers are slow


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

    def log_mass_at(index: np.ndarray) -> np.ndarray:
        sums = (_tempered(eta, theta1[index], theta2[index], i) @ cells[i] for i in range(len(Z)))
        return np.log(np.maximum(prior.ravel()[index], 1e-300)) + sum(map(np.log, sums))

    # A coarse pass finds the region that holds the mass.
    coarse = np.full(prior.shape, -np.inf)
    coarse_index = np.arange(prior.size).reshape(prior.shape)[::4, ::4].ravel()
    coarse.flat[coarse_index] = log_mass_at(coarse_index)
    region = np.flatnonzero(ndimage.maximum_filter(coarse, 13) > coarse.max() - 25)
    log_mass = log_mass_at(region)
    evidence = special.logsumexp(log_mass) + np.sum(stats.betabinom(N, c1, c2).logpmf(Z))

    chosen = rng.choice(region, count, p=special.softmax(log_mass))
    distinct, rows = np.unique(chosen, return_inverse=True)
    delta = np.empty((count, len(Z)))
    for i in range(len(Z)):
        cell = _pick(rng, _tempered(eta, theta1[distinct], theta2[distinct], i) * cells[i], rows)
        delta[:, i] = rng.uniform(np.sqrt(_DELTA[cell]), np.sqrt(_DELTA[cell + 1])) ** 2
    scalars = {f"delta[{i}]": delta[:, i] for i in range(len(Z))}
    return scalars | _draw_theta(rng, delta), float(evidence)


def _draw_theta(rng: np.random.Generator, delta: np.ndarray) -> dict[str, np.ndarray]:
    """Stage two. Theta1's prior is taken as flat, which moves it by under 0.0001 sd."""

    def total(theta2: Any) -> np.ndarray:
        return np.exp(np.reshape(theta2, (-1, 1)) * delta) @ EXPOSURE

    edges = np.linspace(0, 60, 301)
    log_mass = [t * (delta @ Y - 0.1) - Y.sum() * np.log(total(t)) for t in _centres(edges)]
    cell = _pick(rng, special.softmax(np.column_stack(log_mass), axis=1), np.arange(len(delta)))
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
