"""Downstream models with their upstream draws, on data where feedback would show."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS


def middle(a, y=2.0):
    b = numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(a + b), obs=y)


def last(b, w=4.0):
    c = numpyro.sample("c", dist.Normal())
    numpyro.sample("w", dist.Normal(b + c), obs=w)


# After z = 0, with a flat prior on a: the mean and sd of each site under the two cuts.
CHAIN = {"a": (0, 1), "b": (1, 0.75**0.5), "c": (1.5, 0.6875**0.5)}


def regression(x, y, scale=1.0):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    slope = numpyro.sample("slope", dist.Normal(0, scale))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(intercept + slope * x, noise), obs=y)


def imputed(rows: int, size: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The data with a third of x missing, and its imputations.

    They ignore y, so some suit it far better than others, and feedback would favour those.
    """
    rng = np.random.default_rng(0)
    x, is_missing = rng.normal(size=size), np.arange(size) % 3 == 0
    data = {"x": np.where(is_missing, np.nan, x), "y": rng.normal(1 + x, 0.5)}
    return data, {"x": np.where(is_missing, rng.normal(size=(rows, size)), x)}


def nuts_for_each(y: np.ndarray, imputations: np.ndarray, draws: int = 1000) -> Any:
    """A function of the prior's scale. It is NumPyro's NUTS, compiled once for all the rows."""

    @jax.jit
    def chain(seed: Any, x: Any, scale: Any) -> Any:
        run = MCMC(NUTS(regression), num_warmup=1000, num_samples=draws, progress_bar=False)
        run.run(jax.random.key(seed), x, y, scale)
        return run.get_samples()

    def at(scale: float) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            runs = [jax.device_get(chain(seed, x, scale)) for seed, x in enumerate(imputations)]
        return {site: np.concatenate([run[site] for run in runs]) for site in runs[0]}

    return at
