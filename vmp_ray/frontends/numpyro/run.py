"""One run of a NumPyro model, as the core reads it. `contract.Run` describes each method."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to, constraints

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.replacing import Switched
from vmp_ray.frontends.numpyro.sites import (
    element_support,
    elementwise,
    is_latent,
    log_jacobian,
    pointwise_log_density,
)
from vmp_ray.inference.model.contract import Free

_EDGE = 15.0  # the unconstrained value that stands for the end of an interval
_LOCATED = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic)


@dataclass(frozen=True)
class NumPyroRun:
    _sites: Mapping[str, Site]

    def value(self, site: str) -> Array:
        return jnp.asarray(marks.reported(self._sites[site]))

    def terms(self, site: str, *, scaled: bool = True) -> Array:
        record = self._sites[site]
        return pointwise_log_density(record if scaled else {**record, "scale": None})

    def log_jacobian(self, site: str) -> Array:
        return log_jacobian(self._sites[site])

    def elements(self, site: str) -> Array:
        record = self._sites[site]
        fn, joined = elementwise(record["fn"])
        terms = fn.log_prob(record["value"])
        if (scale := record.get("scale")) is not None:
            terms = jnp.reshape(scale, jnp.shape(scale) + (1,) * joined) * terms
        if is_latent(record):
            onto_support = biject_to(fn.support)
            terms += onto_support.log_abs_det_jacobian(record["unconstrained"], record["value"])
        return jnp.asarray(terms)

    def unconstrained(self, site: str, known: np.ndarray) -> Free:
        record = self._sites[site]
        is_plain = is_latent(record) and marks.mark(record, marks.OFFSET) is None
        support = element_support(record) if is_plain else constraints.real
        value, truth = jnp.asarray(self.value(site), float), jnp.asarray(np.nan_to_num(known))
        if support.event_dim or support is constraints.real:
            return Free(value, truth, jnp.zeros_like(value))
        transform, is_inside = biject_to(support), support(truth)
        truth = jnp.where(is_inside, truth, value)
        limit = _EDGE if isinstance(support, constraints.interval) else jnp.inf
        free = jnp.clip(transform.inv(truth), -limit, limit)
        log_slope = jnp.where(is_inside, transform.log_abs_det_jacobian(free, truth), jnp.inf)
        return Free(record["unconstrained"], free, log_slope)

    def location_and_scale(self, site: str) -> tuple[Array, Array] | None:
        record = self._sites[site]
        fn, shape = record["fn"], record["unconstrained"].shape
        while isinstance(fn, dist.Independent | dist.ExpandedDistribution | Switched):
            fn = fn.written if isinstance(fn, Switched) else fn.base_dist
        if type(fn) not in _LOCATED or record.get("_control_flow_done"):
            return None
        return jnp.broadcast_to(fn.loc, shape), jnp.broadcast_to(fn.scale, shape)

    def prior_draws(self, site: str, key: Array, count: int) -> Array:
        record = self._sites[site]
        prior, shape = record["fn"], (count, *record["unconstrained"].shape)
        try:
            return biject_to(prior.support).inv(prior.sample(key, (count,))).reshape(shape)
        except (NotImplementedError, TypeError):
            return jnp.full(shape, jnp.nan)
