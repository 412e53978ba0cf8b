"""A model's fit against plain NUTS, at both ends and the middle of its ranges."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, Predictive

import vmp_ray
from benchmarks.cases.as_written import by_hand, fitted, written
from vmp_ray.inference.draws.scalars import as_matrix, names_of

LEVELS = (np.arange(200) + 0.5) / 200


def tethered(model: Any, idle: Any, psi: dict[str, float]) -> None:
    """The unused values of an obs_mask are flat, which makes every tree of NUTS its deepest."""
    with numpyro.handlers.trace() as sites:
        model(psi)
    for name, indices in idle.items():
        numpyro.factor(f"{name} tether", -(sites[name]["value"].ravel()[np.array(indices)] ** 2))


def reference(model: Any, discrete: list[str], count: int) -> Callable[[dict[str, float]], Any]:
    """With the discrete latents that NumPyro recovers."""
    chains = MCMC(
        NUTS(model, target_accept_prob=0.9),
        num_warmup=1000,
        num_samples=2 * count,
        thinning=2,
        progress_bar=False,
    )

    @jax.jit
    def draw(psi: dict[str, float]) -> dict[str, jax.Array]:
        chains.run(jax.random.key(0), psi)
        draws = chains.get_samples()
        if discrete:
            recover = Predictive(model, draws, infer_discrete=True, return_sites=discrete)
            draws |= recover(jax.random.key(1), psi)
        return draws

    def at(psi: dict[str, float]) -> dict[str, np.ndarray]:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            return jax.device_get(draw(psi))

    return at


def errors(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    gaps = np.quantile(draws, LEVELS, axis=0) - np.quantile(truth, LEVELS, axis=0)
    return np.abs(gaps).mean(axis=0) / truth.std(axis=0)


class Measured(NamedTuple):
    error: float  # of the worst marginal, in sds
    scalar: str
    noise: float  # the same between two samples of NUTS
    discrete: float  # the largest error in a discrete value's probability
    warned: int  # at so many of the three values


def measure(name: str, folder: Path, count: int, *overrides: str) -> Measured:
    case, sweep = written(name, folder)
    posterior = fitted(sweep, *overrides)
    target = posterior._fit.plan.problem.target
    recovered = target.outline.discrete if case.recovered_by_numpyro else []
    nuts = reference(partial(tethered, by_hand(name, case), target.model.idle), recovered, count)
    ends = [{key: own[side] for key, own in posterior.ranges.items()} for side in (0, 1)]
    found, floors, shares, warned = [], [], [], 0
    for psi in (*ends, posterior._fit.plan.problem.domain.middle):
        with warnings.catch_warnings(
            record=True, action="always", category=vmp_ray.TrustWarning
        ) as caught:
            draws = posterior.sample(count, **psi)
        warned += any(own.category is vmp_ray.TrustWarning for own in caught)
        truth = nuts({key: float(value) for key, value in psi.items()})
        # Another site has the values of an obs_mask that matter.
        sites = [
            s for s in truth if s not in target.outline.discrete and s not in target.model.idle
        ]
        ours, theirs = as_matrix(draws, sites), as_matrix(truth, sites)
        moving = np.ptp(theirs, axis=0) > 0
        scalars = np.array(names_of(draws, sites))[moving]
        found += zip(errors(ours[:, moving], theirs[:, moving]), scalars, strict=True)
        floors.append(errors(*np.split(theirs[:, moving], 2)).max() / np.sqrt(2))
        for site in recovered:
            own, other = (
                x[site].reshape(count, -1, 1) == np.unique(truth[site]) for x in (draws, truth)
            )
            shares.append(np.abs(own.mean(axis=0) - other.mean(axis=0)).max())
    return Measured(*max(found), max(floors), max(shares, default=0.0), warned)
