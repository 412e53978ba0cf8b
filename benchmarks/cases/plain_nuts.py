"""Long runs of NumPyro's NUTS, for the models that have no exact answer."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, Predictive


def tethered(model: Any, idle: Mapping[str, Sequence[int]], psi: dict[str, float]) -> None:
    """The unused values of an obs_mask are flat, which makes every tree of NUTS its deepest."""
    with numpyro.handlers.trace() as sites:
        model(psi)
    for name, indices in idle.items():
        numpyro.factor(f"{name} tether", -(sites[name]["value"].ravel()[np.array(indices)] ** 2))


def reference(model: Any, discrete: list[str], count: int) -> Callable[[dict[str, float]], Any]:
    """Draws as a function of psi, with the discrete latents that NumPyro recovers."""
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
