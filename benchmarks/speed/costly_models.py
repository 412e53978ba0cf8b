"""Models whose cost is in their data or in a solver, with simulated data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.experimental.ode import odeint
from numpyro import sample

_SLOPES = 10


def logistic(X: Array, y: Array, width: float) -> None:
    level = sample("level", dist.Normal(0, 2.5 * width))
    slopes = sample("slopes", dist.Normal(0, width).expand([X.shape[1]]))
    sample("outcome", dist.Bernoulli(logits=level + X @ slopes), obs=y)


def logistic_data(rows: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, _SLOPES))
    logits = X @ rng.normal(0, 0.5, _SLOPES) - 0.5
    return {"X": X, "y": (rng.logistic(size=rows) < logits).astype(int)}


def epidemic(cases: Array, width: float) -> None:
    """An SIR model, with an adaptive solver."""
    contact, recovery = (sample(name, dist.LogNormal(0, width)) for name in ("contact", "recovery"))

    def change(state: Array, _: Array, contact: Array, recovery: Array) -> Array:
        infections = contact * state[0] * state[1]
        return jnp.array([-infections, infections - recovery * state[1]])

    days, start = jnp.arange(len(cases) + 1.0), jnp.array([0.999, 0.001])
    shares = odeint(change, start, days, contact, recovery, rtol=1e-6, atol=1e-8, mxstep=1000)
    sample("reported", dist.Poisson(1000 * jnp.maximum(shares[1:, 1], 1e-9)), obs=cases)


def epidemic_data() -> dict[str, Any]:
    state, shares = np.array([0.999, 0.001]), []
    for _ in range(1400):
        infections = 1.7 * state[0] * state[1]
        state = state + np.array([-infections, infections - 0.5 * state[1]]) / 100
        shares.append(state[1])
    return {"cases": np.random.default_rng(0).poisson(1000 * np.array(shares[99::100]))}
