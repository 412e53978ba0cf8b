"""Conditional flows for one block of latents, on standardised values in float32.

A flow is applied at one psi to a batch of draws, so whatever depends on psi alone is computed
once. Every family starts as the identity.
"""

from collections.abc import Callable
from functools import partial

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.bijectors import PowerTails, Shear, times
from vmp_ray.inference.settings import FlowSettings

_SPLINE_RANGE = 4.0
_MAX_SHEAR_SIZE = 40  # above this, a matrix that follows psi costs more than it gains

_Head = partial(nn.Dense, kernel_init=nn.initializers.zeros)


class Hidden(nn.Module):
    """Hidden layers on per-draw inputs, with an optional context that all the draws share."""

    settings: FlowSettings

    @nn.compact
    def __call__(self, inputs: Array, context: Array | None = None) -> Array:
        width = self.settings.width
        hidden = nn.Dense(width)(inputs)
        if context is not None:
            hidden += nn.Dense(width, use_bias=False)(context)
        hidden = nn.silu(hidden)
        for _ in range(self.settings.depth - 1):
            hidden += nn.silu(nn.Dense(width)(hidden))
        return hidden


class Conditioner(nn.Module):
    """c(x, psi) if joint, and c1(x) + c2(psi) if additive, with a linear skip from x."""

    settings: FlowSettings
    outputs: int

    @nn.compact
    def __call__(self, inputs: Array, context: Array) -> Array:
        joint = self.settings.conditioner == "joint"
        hidden = Hidden(self.settings)(inputs, context if joint else None)
        from_draws = _Head(self.outputs)(jnp.concatenate([hidden, inputs], axis=-1))
        return from_draws / 4 + _Head(self.outputs, use_bias=False)(context) / 4


def _affine(parameters: Array) -> distrax.Bijector:
    return distrax.ScalarAffine(parameters[..., 0], log_scale=4 * jnp.tanh(parameters[..., 1] / 4))


def _spline(parameters: Array) -> distrax.Bijector:
    return distrax.RationalQuadraticSpline(
        parameters, -_SPLINE_RANGE, _SPLINE_RANGE, boundary_slopes="identity", min_bin_size=1e-2
    )


def _tails(parameters: Array) -> distrax.Bijector:
    power = jnp.exp(1.5 * jnp.tanh(parameters))
    return PowerTails(power[..., 0], power[..., 1])


def coupling_masks(site_sizes: tuple[int, ...], layers: int) -> list[np.ndarray]:
    """For each coupling, the coordinates that it holds fixed and conditions on.

    The first pair splits the small sites from the largest ones, because in a hierarchical model
    the former set the location and scale of the latter. Later pairs split by bits of the index.
    """
    index = np.arange(sum(site_sizes))
    if len(index) == 1:
        return []
    small = np.repeat(np.array(site_sizes) < max(site_sizes), site_sizes)
    splits = [small] if small.any() else []
    splits += [(index >> bit) % 2 == 0 for bit in range(int(index[-1]).bit_length())]
    masks = [mask for split in splits for mask in (split, ~split)]
    return [masks[layer % len(masks)] for layer in range(layers)]


class Flow(nn.Module):
    settings: FlowSettings
    site_sizes: tuple[int, ...]

    @nn.compact
    def __call__(
        self, value: Array, parents: Array, features: Array, *, inverse: bool = False
    ) -> tuple[Array, Array]:
        """Map (draws, d) noise to standardised values, or back. Also gives the log-determinant."""
        context = Hidden(self.settings)(jnp.append(2 * features, 1.0))
        parents = parents * jax.lax.rsqrt(
            jnp.sqrt(1 + (parents / 4) ** 2)
        )  # heavy tails would swamp the networks
        layers = [*self._shape(parents, context), self._place(parents, context)]
        chain = distrax.Chain(layers[::-1])
        return chain.inverse_and_log_det(value) if inverse else chain.forward_and_log_det(value)

    def _shape(self, parents: Array, context: Array) -> list[distrax.Bijector]:
        settings, size = self.settings, sum(self.site_sizes)
        if settings.family == "mean_field":
            return []
        masks = coupling_masks(self.site_sizes, settings.layers)
        spline_size = 3 * settings.knots + 1
        if settings.family == "spline":
            masks = masks or [np.array([False])]
            return [self._coupling(m, _spline, spline_size, parents, context) for m in masks]
        layers = [self._elementwise(_tails, 2, context)]
        layers += [self._coupling(mask, _affine, 2, parents, context) for mask in masks]
        layers.append(self._elementwise(_tails, 2, context))
        if 1 < size <= _MAX_SHEAR_SIZE:
            layers.append(Shear(_Head(size * size)(context).reshape(size, size) / 8))
        return [*layers, self._elementwise(_tails, 2, context)]

    def _place(self, parents: Array, context: Array) -> distrax.Bijector:
        """A location and scale that follow psi and the parent block."""
        size, parent_size = sum(self.site_sizes), parents.shape[-1]
        if not parent_size:
            return self._elementwise(_affine, 2, context)
        parameters = Conditioner(self.settings, 2 * size)(parents, context).reshape(-1, size, 2)
        if self.settings.conditioner == "joint" and size * parent_size <= _MAX_SHEAR_SIZE**2:
            slope = _Head(parent_size * size)(context).reshape(size, parent_size) / 8
            parameters += times(slope, parents)[..., None] * np.array([1, 0], np.float32)
        return distrax.Block(_affine(parameters), 1)

    def _elementwise(
        self, bijector: Callable[[Array], distrax.Bijector], count: int, context: Array
    ) -> distrax.Bijector:
        size = sum(self.site_sizes)
        parameters = _Head(size * count)(context).reshape(size, count) / 4
        return distrax.Block(bijector(parameters), 1)

    def _coupling(
        self,
        mask: np.ndarray,
        bijector: Callable[[Array], distrax.Bijector],
        count: int,
        parents: Array,
        context: Array,
    ) -> distrax.Bijector:
        conditioner = Conditioner(self.settings, len(mask) * count)

        def condition(held: Array) -> Array:
            inputs = jnp.concatenate([held, parents], axis=-1)
            return conditioner(inputs, context).reshape(-1, len(mask), count)

        return distrax.MaskedCoupling(mask, condition, bijector, event_ndims=1)
