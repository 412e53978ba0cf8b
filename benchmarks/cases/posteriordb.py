"""Ten of posteriordb's posteriors in NumPyro. `width` widens their priors, and 1 is as published.

Each argument is the entry of that name in the posterior's data file.
"""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

from benchmarks.cases import regressions


def flat(name: str, support: Any, *shape: int) -> Array:
    return sample(name, dist.ImproperUniform(support, (), shape))


def solved(slope: Callable, start: Array, step: float, each: int, count: int) -> Array:
    """Runge-Kutta's state after every so many steps. The slope is of the state and the time."""

    def advance(state: Array, time: Array) -> tuple[Array, Array]:
        first = slope(state, time)
        second = slope(state + step * first / 2, time + step / 2)
        third = slope(state + step * second / 2, time + step / 2)
        state += (
            step * (first + 2 * second + 2 * third + slope(state + step * third, time + step)) / 6
        )
        return state, state

    return jax.lax.scan(advance, start, step * np.arange(each * count))[1][each - 1 :: each]


def hmm_drive(u: Array, v: Array, alpha: Array, width: float) -> None:
    moves = jnp.stack([sample(f"theta{n + 1}", dist.Dirichlet(1.0 * alpha[n])) for n in range(2)])
    emitted = 0.0
    for name, values in (("phi", u), ("lambda", v)):
        rates = flat(name, constraints.positive_ordered_vector, 2)
        factor(f"{name} prior", dist.Normal(np.array([0, 3]), width).log_prob(rates).sum())
        emitted += dist.Exponential(rates).log_prob(values[:, None])

    def forward(belief: Array, logs: Array) -> tuple[Array, Array]:
        joint = belief @ moves * jnp.exp(logs - logs.max())
        return joint / joint.sum(), jnp.log(joint.sum()) + logs.max()

    _, totals = jax.lax.scan(forward, jax.nn.softmax(emitted[0]), emitted[1:])
    factor("series", jax.nn.logsumexp(emitted[0]) + totals.sum())


def diamonds(X: Array, Y: Array, width: float) -> None:
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    slopes = sample("b", dist.Normal(0, width).expand([centred.shape[1]]))
    level, sigma = sample("Intercept", dist.StudentT(3, 8, 10)), flat("sigma", constraints.positive)
    factor("sigma prior", dist.StudentT(3, 0, 10).log_prob(sigma))
    sample("price", dist.Normal(level + centred @ slopes, sigma), obs=Y)


def eight_schools(y: Array, sigma: Array, width: float) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5 * width))
    sample("effect", dist.Normal(sample("theta", dist.Normal(mu, tau).expand([8])), sigma), obs=y)


def garch(y: Array, sigma1: float) -> None:
    mu, floor = flat("mu", constraints.real), flat("alpha0", constraints.positive)
    shock = sample("alpha1", dist.Uniform(0, 1))
    memory = flat("beta1", constraints.interval(0, 1 - shock))

    def following(variance: Array, value: Array) -> tuple[Array, Array]:
        return floor + shock * (value - mu) ** 2 + memory * variance, variance

    _, variances = jax.lax.scan(following, sigma1**2, jnp.asarray(y))
    sample("returns", dist.Normal(mu, jnp.sqrt(variances)), obs=y)


def gp_poisson(x: Array, k: Array, width: float) -> None:
    length, height = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2 * width))
    kernel = height**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2) + 1e-10 * np.eye(len(x))
    noise = sample("noise", dist.Normal().expand([len(x)]))
    logs = deterministic("f", jnp.linalg.cholesky(kernel) @ noise)
    sample("counts", dist.Poisson(jnp.exp(logs)), obs=k)


def lotka_volterra(y_init: Array, y: Array, width: float) -> None:
    centres, spreads = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = sample("theta", dist.TruncatedNormal(centres, spreads * width, low=0))
    start = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def growth(logs: Array, _: Array) -> Array:
        prey, predators = jnp.exp(logs)
        return jnp.array([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    logs = jnp.vstack([jnp.log(start), solved(growth, jnp.log(start), 0.25, 4, len(y))])
    sample("pelts", dist.LogNormal(logs, sigma), obs=np.vstack([y_init, y]))


def kid_scores(kid_score: Array, mom_hs: Array, mom_iq: Array, width: float) -> None:
    design = np.column_stack([np.ones(len(mom_iq)), mom_hs, mom_iq, mom_hs * mom_iq])
    beta, sigma = flat("beta", constraints.real, 4), sample("sigma", dist.HalfCauchy(2.5 * width))
    sample("score", dist.Normal(design @ beta, sigma), obs=kid_score)


def kilpisjarvi(
    x: Array, y: Array, pmualpha: float, psalpha: float, psbeta: float, width: float
) -> None:
    level = sample("alpha", dist.Normal(pmualpha, psalpha * width))
    trend = sample("beta", dist.Normal(0, psbeta * width))
    sample("summer", dist.Normal(level + trend * x, flat("sigma", constraints.positive)), obs=y)


def gauss_mixture(y: Array, width: float) -> None:
    means = flat("mu", constraints.ordered_vector, 2)
    factor("mu prior", dist.Normal(0, 2 * width).log_prob(means).sum())
    sds, share = sample("sigma", dist.HalfNormal(2).expand([2])), sample("theta", dist.Beta(5, 5))
    parts = dist.Categorical(jnp.array([share, 1 - share])), dist.Normal(means, sds)
    sample("values", dist.MixtureSameFamily(*parts), obs=y)


def one_compartment(D: float, V: float, C_hat: Array, width: float) -> None:
    names = "k_a", "K_m", "V_m", "sigma"
    absorption, half, most, sigma = (sample(name, dist.HalfCauchy(width)) for name in names)

    # The absorbed dose is known in closed form, so only what has been cleared is solved for.
    def level(cleared: Array, time: Array) -> Array:
        return jnp.maximum(-jnp.expm1(-absorption * time) * D / V - cleared, 1e-9)

    def clearing(cleared: Array, time: Array) -> Array:
        return most / V * level(cleared, time) / (half + level(cleared, time))

    cleared = solved(clearing, jnp.zeros(()), 0.125, 4, len(C_hat))
    levels = level(cleared, 0.5 * np.arange(1, len(C_hat) + 1))
    sample("measured", dist.LogNormal(jnp.log(levels), sigma), obs=C_hat)


MODELS = {
    "bball_drive_event_0-hmm_drive_0": hmm_drive,
    "diamonds-diamonds": diamonds,
    "eight_schools-eight_schools_centered": eight_schools,
    "garch-garch11": garch,
    "gp_pois_regr-gp_pois_regr": gp_poisson,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "kidiq-kidscore_interaction": kid_scores,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mixture,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": one_compartment,
}


def published_data(folder: Path, name: str) -> dict[str, Any]:
    taken = inspect.signature((MODELS | regressions.MODELS)[name]).parameters
    entries = json.loads((folder / f"{name}.json").read_text()).items()
    return {key: np.array(x) if isinstance(x, list) else x for key, x in entries if key in taken}


def ranges_of(model: Callable[..., None]) -> dict[str, str]:
    return {"width": "LogUniform(0.5, 2)"} if "width" in inspect.signature(model).parameters else {}
