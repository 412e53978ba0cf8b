"""Refuses a width whose power gives a prior an infinite mass that the data do not remove.

A Beta(0.5, 0.5) that is half as wide, for example, cannot be integrated at either end.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.frontends.numpyro.model import model_of
from vmp_ray.frontends.numpyro.sites import log_density, log_jacobian
from vmp_ray.inference.model.priors import ImproperWidth, powered_widths
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.psi.domain import Domain

_FAR = 25.0  # unconstrained. A density is a pure power of the distance from a bound by then.
_LEVEL = 1e-3  # of the Jacobian's slope, which is 1 at a bound
_MOST_TRIED = 2000  # of a site's values


def check_powers(target: Target, domain: Domain, fill: float) -> None:
    """At both ends of each such width, with the least weight on the data."""
    weakest = np.where(
        [name in target.weights.temper for name in domain.names], domain.low, domain.median
    )
    for site, names in powered_widths(target.model).items():
        axes = np.isin(domain.names, names)
        ends = [np.where(axes, end, weakest) for end in (domain.low, domain.high)]
        failing = []
        # A model that only runs in float32 cannot be followed so far.
        with precision(x64=True), suppress(TypeError):
            slopes = quick_jit(partial(_outward_slopes, target, site, fill))
            failing = [psi for psi in ends if _is_improper(*jax.device_get(slopes(psi)))]
        if failing:
            values = target.model.hyperparameters.at(failing[0])
            shown = ", ".join(f"{name}={values[name]:g}" for name in names)
            error = ImproperWidth(
                f"hyperparameters.{site}.width: at {shown}, the prior of '{site}' is raised to a "
                "power that gives it an infinite mass, and the posterior is improper too. "
                "Keep the width nearer to 1, or vary one of the prior's parameters"
            )
            error.name, error.is_narrow = f"{site}.width", values[names[0]] < 1
            raise error


def _is_improper(prior: Any, written: Any, jacobian: Any, posterior: Any) -> bool:
    level = -_LEVEL * np.abs(jacobian)
    return bool(np.any((written < level) & (prior >= level) & (posterior >= level)))


def _outward_slopes(target: Target, name: str, fill: float, psi: Any) -> Any:
    """Of four log densities, far out on each side of each of the site's values in turn."""
    layouts = target.shared, target.local
    owners = np.concatenate([np.repeat(list(layout.shapes), layout.sizes) for layout in layouts])

    def densities(joint: Any) -> Any:
        shared, local = jnp.split(joint, [target.shared.size])
        latents = target.shared.split(shared) | target.local.split(local)
        site = model_of(target).sites(latents, psi)[name]
        is_local = name in target.local_sites
        posterior = (target.stage_two if is_local else target.stage_one)(shared, local, psi)
        written = log_density(site | {"fn": site["unpowered"]})
        return log_density(site), written, log_jacobian(site), posterior

    def slopes(where: Any) -> Any:
        index, side = where
        point = jnp.full(len(owners), fill).at[index].set(side * _FAR)
        return tuple(
            side * jax.grad(lambda x, n=n: densities(x)[n])(point)[index] for n in range(4)
        )

    indices = np.flatnonzero(owners == name)[:_MOST_TRIED]
    return jax.lax.map(slopes, (np.tile(indices, 2), np.repeat([-1.0, 1.0], len(indices))))
