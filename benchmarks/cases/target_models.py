"""Models that a flow alone gets wrong, on simulated data, each with its reference draws."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import special, stats

from benchmarks.cases.hard_models import Case, from_grid
from benchmarks.cases.plain_nuts import reference

_SCALE = {"scale": "LogUniform(0.3, 3)"}


def _by_nuts(model: Callable[..., None], *sites: str) -> Callable[..., Any]:
    def exact(rng: Any, count: int, **psi: float) -> dict[str, np.ndarray]:
        draws = reference(lambda values: model(**values), [], count // 2)(psi)
        return {site: draws[site] for site in sites}

    return exact


def hierarchy() -> Case:
    """200 centred groups whose data say little, so that their scale has a funnel."""
    rng = np.random.default_rng(0)
    se = rng.integers(1, 4, 200) ** -0.5
    y = rng.normal(rng.normal(1, 0.3, 200), se)

    def model(scale: float) -> None:
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(scale))
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau).expand([200])), se), obs=y)

    def exact(rng: Any, count: int, scale: float) -> dict[str, np.ndarray]:
        def given(tau: np.ndarray) -> tuple[np.ndarray, ...]:
            weights = 1 / (tau[:, None] ** 2 + se**2)
            return weights, weights.sum(axis=1) + 1 / 25, weights @ y

        weights, precision, linear = given(grid := np.linspace(0.0005, 1.5, 1500))
        logs = np.log(weights).sum(axis=1) - np.log(precision) + linear**2 / precision
        tau = from_grid(rng, count, grid, (logs - weights @ y**2 - (grid / scale) ** 2) / 2)
        weights, precision, linear = given(tau)
        mu, kept = rng.normal(linear / precision, precision**-0.5), tau[:, None] ** 2 * weights
        theta = rng.normal(kept * y + (1 - kept) * mu[:, None], np.sqrt(kept) * se)
        return {"mu": mu, "tau": tau, "theta": theta}

    return Case(model, exact, _SCALE)


def item_response() -> Case:
    """150 people answer 15 items, which differ in difficulty and in discrimination."""
    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.4, 15) * (rng.normal(size=(150, 1)) - rng.normal(size=15))
    y = rng.binomial(1, special.expit(logits))

    def model(scale: float) -> None:
        spread = sample("spread", dist.HalfNormal(scale))
        difficulty = sample("difficulty", dist.Normal(0, spread).expand([15]))
        slope = sample("slope", dist.LogNormal(0, 0.5).expand([15]))
        ability = sample("ability", dist.Normal().expand([150]))
        sample("y", dist.Bernoulli(logits=slope * (ability[:, None] - difficulty)), obs=y)

    return Case(model, _by_nuts(model, "spread", "difficulty", "slope", "ability"), _SCALE)


def volatility() -> Case:
    """300 heavy-tailed returns, whose log scale is a centred random walk."""
    rng = np.random.default_rng(0)
    y = np.exp(np.cumsum(rng.normal(0, 0.1, 300))) * rng.standard_t(8, 300)
    waves, sds, _ = np.linalg.svd(np.tri(len(y)))

    def model(scale: float, centred: bool = True) -> None:
        step, nu = sample("step", dist.Exponential(10 / scale)), sample("nu", dist.Gamma(2, 0.1))
        if centred:
            walk = sample("walk", dist.GaussianRandomWalk(step, len(y)))
        else:  # the same walk as a sum of independent waves, which suits NUTS
            heights = sample("heights", dist.Normal().expand([len(y)]))
            walk = deterministic("walk", step * (waves @ (sds * heights)))
        sample("y", dist.StudentT(nu, 0, jnp.exp(walk)), obs=y)

    return Case(model, _by_nuts(lambda scale: model(scale, False), "step", "nu", "walk"), _SCALE)


def horseshoe() -> Case:
    """A regularised horseshoe on 50 columns, of which four matter."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(80, 50))
    y = rng.normal(design[:, :4] @ [2, -1, 0.5, 0.3], 1)

    def model(scale: float) -> None:
        tau = sample("tau", dist.HalfCauchy(scale / 30))
        sds = tau * sample("local_scales", dist.HalfCauchy(np.ones(50)))
        slopes = sds / jnp.sqrt(1 + (sds / 2) ** 2) * sample("z", dist.Normal().expand([50]))
        noise = dist.Normal(
            design @ deterministic("slopes", slopes), sample("sd", dist.HalfNormal(2))
        )
        sample("y", noise, obs=y)

    # The local scales have no variance, so an error in their sds means nothing.
    return Case(model, _by_nuts(model, "tau", "slopes", "sd", "z"), _SCALE)


def two_modes() -> Case:
    """Only a square is measured, so the prior's centre shares the mass between two roots."""

    def model(centre: float) -> None:
        root = sample("root", dist.Normal(centre, 1.5))
        sample("twin", dist.Normal(root, jnp.exp(root / 3)))
        sample("y", dist.Normal(root**2 + root / 2, 0.5), obs=9.0)

    def exact(rng: Any, count: int, centre: float) -> dict[str, np.ndarray]:
        grid = np.linspace(-5, 5, 20_001)
        logs = stats.norm.logpdf(grid, centre, 1.5) + stats.norm.logpdf(9, grid**2 + grid / 2, 0.5)
        root = from_grid(rng, count, grid, logs)
        return {"root": root, "twin": rng.normal(root, np.exp(root / 3))}

    return Case(model, exact, {"centre": "Uniform(-1.5, 1.5)"})


CASES = {
    case.__name__: case for case in (hierarchy, item_response, volatility, horseshoe, two_modes)
}
