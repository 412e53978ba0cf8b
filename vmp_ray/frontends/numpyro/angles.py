"""Latents on a circle. NumPyro cuts it at pi, which splits a mode that lies there in two."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from vmp_ray.frontends.numpyro.sites import Site, is_latent
from vmp_ray.inference.model.target import Target

# The density is continuous across pi, so strips this narrow beside it hold about equal mass.
_STRIP = 0.25  # circular sds
_LEAST_IN_STRIP, _LEAST_SHARE, _MOST_UNEVEN = 20, 0.01, 20


def angles_of(target: Target) -> list[str]:
    names = list[str]()

    def record(psi: Array) -> None:
        names.extend(name for name, site in target.run({}, psi).items() if _is_angle(site))

    jax.eval_shape(record, jax.ShapeDtypeStruct((target.psi_size,), jnp.result_type(float)))
    return names


def one_sided_angles(target: Target, draws: Mapping[str, Any]) -> list[str]:
    """Those whose draws run up to one end of their range, and do not go on at the other."""
    sites = [name for name in target.latents if name in draws and _is_one_sided(draws[name])]
    return [name for name in angles_of(target) if name in sites] if sites else []


def _is_one_sided(values: np.ndarray) -> bool:
    if not values.size or not 1 < np.abs(values).max() <= np.pi:  # which spares most sites
        return False
    length = np.hypot(np.cos(values).mean(axis=0), np.sin(values).mean(axis=0))
    edge = np.pi - _STRIP * np.sqrt(2 * np.maximum(1 - length, 0))
    fewer, more = np.sort([np.sum(side * values > edge, axis=0) for side in (-1, 1)], axis=0)
    least = max(_LEAST_IN_STRIP, _LEAST_SHARE * len(values))
    return bool(np.any((more >= least) & (more > _MOST_UNEVEN * fewer)))


def _is_angle(site: Site) -> bool:
    if not is_latent(site):
        return False
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return isinstance(support, type(constraints.circular))
