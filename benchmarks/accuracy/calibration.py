"""Simulation-based calibration of `sample`'s own draws, on three models.

Each data set is simulated in NumPy from the prior at a random value of the hyperparameter. It is
then fitted over the whole range, and sampled at that value with the default method, auto.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import vmp_ray
from benchmarks.tools import print_table
from vmp_ray.inference.simulation import ranks

_RANGE, _DRAWS = (0.5, 2.0), 1000
_X = np.random.default_rng(0).normal(size=(30, 2))
_SE = np.linspace(0.5, 1.5, 8)

Simulated = tuple[dict[str, Any], np.ndarray]  # the truth, and the outcome


def regression(y: np.ndarray, scale: float) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0, scale).expand([2]))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(_X @ slopes, noise), obs=y)


def _from_regression(rng: np.random.Generator, scale: float) -> Simulated:
    slopes, noise = rng.normal(0, scale, 2), abs(rng.normal())
    return {"slopes": slopes, "noise": noise}, rng.normal(_X @ slopes, noise)


def logistic(y: np.ndarray, scale: float) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 1.5))
    slopes = numpyro.sample("slopes", dist.Normal(0, scale).expand([2]))
    numpyro.sample("y", dist.Bernoulli(logits=intercept + _X @ slopes), obs=y)


def _from_logistic(rng: np.random.Generator, scale: float) -> Simulated:
    intercept, slopes = rng.normal(0, 1.5), rng.normal(0, scale, 2)
    chances = special.expit(intercept + _X @ slopes)
    return {"intercept": intercept, "slopes": slopes}, rng.binomial(1, chances)


def hierarchy(y: np.ndarray, scale: float) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    tau = numpyro.sample("tau", dist.HalfNormal(scale))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([len(_SE)]))
    numpyro.sample("y", dist.Normal(theta, _SE), obs=y)


def _from_hierarchy(rng: np.random.Generator, scale: float) -> Simulated:
    mu, tau = rng.normal(0, 2), abs(rng.normal(0, scale))
    theta = rng.normal(mu, tau, len(_SE))
    return {"mu": mu, "tau": tau, "theta": theta}, rng.normal(theta, _SE)


_CASES = {regression: _from_regression, logistic: _from_logistic, hierarchy: _from_hierarchy}


def _shares(model: Any, simulate: Callable[..., Simulated], seed: int) -> tuple[np.ndarray, bool]:
    """Of the draws below each true value, and whether there was a warning."""
    rng = np.random.default_rng([seed, len(model.__name__)])
    scale = float(np.exp(rng.uniform(*np.log(_RANGE))))
    truth, y = simulate(rng, scale)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = vmp_ray.fit(model, {"y": y}, {"scale": f"LogUniform{_RANGE}"})
        draws = fitted.sample(_DRAWS, seed=seed, scale=scale)
    shares = [np.ravel(np.mean(draws[site] < value, axis=0)) for site, value in truth.items()]
    return np.concatenate(shares), any(x.category is vmp_ray.TrustWarning for x in caught)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("--count", type=int, default=100, help="data sets for each model")
    count, rows = parser.parse_args(arguments).count, []
    for model, simulate in _CASES.items():
        found = [_shares(model, simulate, seed) for seed in range(count)]
        shares = np.array([each for each, _ in found])
        least = min(map(ranks.p_value, ranks.histogram(shares)))
        rows.append(
            {
                "model": model.__name__,
                "data sets": count,
                "with a warning": sum(is_warned for _, is_warned in found),
                "scalars": shares.shape[1],
                "least p-value": least,
                "times the scalars": min(least * shares.shape[1], 1.0),
                "coverage of 90% intervals": float(np.mean(np.abs(shares - 0.5) < 0.45)),
            }
        )
        print_table(rows[-1:])
        jax.clear_caches()
    return int(any(row["times the scalars"] < 0.01 for row in rows))
