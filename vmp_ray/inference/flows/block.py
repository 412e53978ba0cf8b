"""One factor of the approximation at one psi: a flow, followed by its preconditioner."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vmp_ray.inference.flows.coupling import Flow
from vmp_ray.inference.flows.structured import StructuredFlow
from vmp_ray.inference.preconditioner.polynomial import Affine


class Block(NamedTuple):
    flow: Flow | StructuredFlow
    weights: Any  # None for the preconditioner alone
    features: Array
    preconditioner: Affine
    centre: Any = 0.0  # of the parents, as the flow sees them

    def push(self, noise: Array, parents: Array) -> tuple[Array, Array]:
        """Standardised draws, and the log density of their unconstrained values."""
        standardised, log_det = self._apply(noise, parents, inverse=False)
        return standardised, _log_normal(noise) - log_det - self.preconditioner.log_det

    def log_density(self, standardised: Array, parents: Array) -> Array:
        noise, log_det = self._apply(standardised, parents, inverse=True)
        return _log_normal(noise) + log_det - self.preconditioner.log_det

    def _apply(self, value: Array, parents: Array, *, inverse: bool) -> Any:
        if self.weights is None:
            return value.astype(jnp.float32), 0.0
        inputs = (x.astype(jnp.float32) for x in (value, parents - self.centre, self.features))
        return _applied(self.flow, inverse, self.weights, *inputs)


@partial(jax.jit, static_argnums=(0, 1))  # the two local blocks then share their traces
def _applied(flow: Flow | StructuredFlow, inverse: bool, weights: Any, *inputs: Array) -> Any:
    return flow.apply({"params": weights}, *inputs, inverse=inverse)


def _log_normal(noise: Array) -> Array:
    return -0.5 * jnp.sum(noise**2 + math.log(2 * math.pi), axis=-1)
