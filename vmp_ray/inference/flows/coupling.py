"""Conditional flows for one block of latents, on standardised values in float32.

A flow is applied at one psi to a batch of draws. One network of psi gives every layer its
share of a single output vector, since many small matrix products are slow to compile and run.
Every family starts as the identity.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import distrax
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.flows.bijectors import PowerTails, Shear
from vmp_ray.inference.flows.networks import (
    MATRIX_PACE,
    VECTOR_PACE,
    Conditioner,
    Hidden,
    softly_bounded,
    squashed,
)
from vmp_ray.inference.numerics.products import times
from vmp_ray.inference.settings import FlowSettings

_SPLINE_RANGE = 4.0  # sds, which hold all but 1 in 16,000 standardised values
_MIN_BIN = 1e-2  # of a spline: narrower bins lose their inverse in float32
_MAX_SHEAR_SIZE = 40  # above this, a matrix that follows psi costs more than it gains
_MAX_LOG_SCALE = 4  # one layer may rescale by about 50 times, and cannot overflow
_MAX_LOG_POWER = 1.5  # tails' powers stay between 0.22 and 4.5


class Transformer(NamedTuple):
    """An elementwise map, and how many parameters it takes for each coordinate."""

    parameters: int
    bijector: Callable[[Array], distrax.Bijector]


class Layer(NamedTuple):
    """The shapes of the arrays that a layer takes from psi, and how it is built from them."""

    shapes: tuple[tuple[int, ...], ...]
    build: Callable[..., distrax.Bijector]


def _affine(parameters: Array) -> distrax.Bijector:
    log_scale = softly_bounded(parameters[..., 1], _MAX_LOG_SCALE)
    return distrax.ScalarAffine(parameters[..., 0], log_scale=log_scale)


def _spline(parameters: Array) -> distrax.Bijector:
    return distrax.RationalQuadraticSpline(
        parameters, -_SPLINE_RANGE, _SPLINE_RANGE, boundary_slopes="identity", min_bin_size=_MIN_BIN
    )


def power_tails(parameters: Array) -> distrax.Bijector:
    power = jnp.exp(_MAX_LOG_POWER * jnp.tanh(parameters))
    return PowerTails(power[..., 0], power[..., 1])


_AFFINE, _TAILS = Transformer(2, _affine), Transformer(2, power_tails)


def coupling_masks(site_sizes: tuple[int, ...], layers: int) -> list[np.ndarray]:
    """For each coupling, the coordinates that it holds fixed and conditions on.

    The first pair splits the small sites from the largest ones, because in a hierarchical model
    the former set the location and scale of the latter. The next splits the largest sites from one
    another, such as groups' means from their scales. Later pairs split by bits of the index.
    """
    index = np.arange(sum(site_sizes))
    small = np.repeat(np.array(site_sizes) < max(site_sizes), site_sizes)
    splits = [small] if small.any() else []
    if site_sizes.count(max(site_sizes)) > 1 and max(site_sizes) > 1:
        largest_so_far = np.cumsum(np.array(site_sizes) == max(site_sizes))
        splits.append(np.repeat(largest_so_far % 2 == 0, site_sizes))
    splits += [(index >> bit) % 2 == 0 for bit in range(int(index[-1]).bit_length())]
    masks = [mask for split in splits for mask in (split, ~split)]
    return [masks[layer % len(masks)] for layer in range(layers)] if masks else []


class Flow(nn.Module):
    settings: FlowSettings
    site_sizes: tuple[int, ...]

    @nn.compact
    def __call__(
        self, value: Array, parents: Array, features: Array, *, inverse: bool = False
    ) -> tuple[Array, Array]:
        """Map (draws, d) noise to standardised values, or back. Also gives the log-determinant."""
        parents = squashed(parents)
        layers = [*self._shaping(parents), self._placing(parents)]
        sizes = [math.prod(shape) for layer in layers for shape in layer.shapes]
        context = Hidden(self.settings)(jnp.append(1.0, 2 * features))
        shares = iter(jnp.split(nn.Dense(sum(sizes))(context), np.cumsum(sizes)[:-1]))
        bijectors = [
            layer.build(*(next(shares).reshape(shape) for shape in layer.shapes))
            for layer in layers
        ]
        chain = distrax.Chain(bijectors[::-1])
        return chain.inverse_and_log_det(value) if inverse else chain.forward_and_log_det(value)

    @property
    def size(self) -> int:
        return sum(self.site_sizes)

    @nn.nowrap
    def _shaping(self, parents: Array) -> list[Layer]:
        settings, size = self.settings, self.size
        masks = coupling_masks(self.site_sizes, settings.layers)
        if settings.family == "mean_field":
            return []
        if settings.family == "spline":
            spline = Transformer(3 * settings.knots + 1, _spline)
            return [self._coupling(spline, mask, parents) for mask in masks or [np.array([False])]]
        tails = self._elementwise(_TAILS)
        couplings = [self._coupling(_AFFINE, mask, parents) for mask in masks[:size]]
        shear = Layer(((size, size),), lambda matrix: Shear(MATRIX_PACE * matrix))
        joining = [tails, shear] if 1 < size <= _MAX_SHEAR_SIZE else []
        return [tails, *couplings, *joining, tails]

    @nn.nowrap
    def _placing(self, parents: Array) -> Layer:
        """A location and scale that follow psi and the parent block."""
        if not parents.shape[-1]:
            return self._elementwise(_AFFINE)
        conditioner, slope = Conditioner(self.settings), (self.size, parents.shape[-1])
        has_slope = self.settings.conditioner == "joint" and math.prod(slope) <= _MAX_SHEAR_SIZE**2

        def build(hidden_bias: Array, output_bias: Array, *matrix: Array) -> distrax.Bijector:
            parameters = conditioner(parents, hidden_bias, output_bias)
            if matrix:
                shift = MATRIX_PACE * times(matrix[0], parents)
                parameters += jnp.stack([shift, jnp.zeros_like(shift)], axis=-1)
            return distrax.Block(_affine(parameters), 1)

        biases = (self.settings.width,), (self.size, 2)
        return Layer((*biases, slope) if has_slope else biases, build)

    @nn.nowrap
    def _elementwise(self, transformer: Transformer) -> Layer:
        return Layer(
            ((self.size, transformer.parameters),),
            lambda parameters: distrax.Block(transformer.bijector(VECTOR_PACE * parameters), 1),
        )

    @nn.nowrap
    def _coupling(self, transformer: Transformer, mask: np.ndarray, parents: Array) -> Layer:
        conditioner = Conditioner(self.settings)

        def build(*biases: Array) -> distrax.Bijector:
            def condition(held: Array) -> Array:
                return conditioner(jnp.concatenate([held, parents], axis=-1), *biases)

            return distrax.MaskedCoupling(mask, condition, transformer.bijector, event_ndims=1)

        return Layer(((self.settings.width,), (self.size, transformer.parameters)), build)
