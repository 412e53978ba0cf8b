"""A flow for large blocks, whose weights and time grow linearly with the number of values.

The smallest sites, such as a hierarchy's scales, are the head: they get the usual flow, and set a
location and scale for the rest. That body is correlated by triangular matrices along each axis of
each site, and stretched along a few directions that cross all sites.
"""

import math
from dataclasses import replace

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vmp_ray.inference.flows.coupling import Flow, power_tails
from vmp_ray.inference.flows.networks import Hidden, random_dense, softly_bounded, squashed
from vmp_ray.inference.flows.triangular import TriangularMaps
from vmp_ray.inference.settings import FlowSettings

_MAX_HEAD = 40  # values: as many as the usual flow joins with a full matrix
_CONTEXT = 12  # features of psi, or of the parents, that reach every value
# How fast each kind of weight learns, so that one rate suits them all.
_SHIFT_PACE, _SCALE_PACE, _TAIL_PACE, _DIRECTION_PACE = 8.0, 3.0, 0.5, 4.0
_CONTEXT_PACE, _PARENT_PACE, _SITE_PACE = 0.15, 0.3, 0.25
_KNOT_PACES = np.array([[0.3], [0.7], [0.7]], np.float32)
_KNOTS = np.linspace(-1, 1, 5, dtype=np.float32)  # along a warped learning rate
_MAX_LOG_GAIN = 3  # by which psi may multiply all of a site's shifts
_MAX_LOG_SCALE = 8  # wider than in a small flow, since the preconditioner has no correlations
# Half of the directions start this much longer and half shorter, or none would have a gradient.
_FIRST_LOG_STRETCH = 0.1


class StructuredFlow(nn.Module):
    settings: FlowSettings
    shapes: tuple[tuple[int, ...], ...]
    rates: tuple[int, ...] = ()  # the features that are warped learning rates

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @nn.compact
    def __call__(
        self, value: Array, parents: Array, features: Array, *, inverse: bool = False
    ) -> tuple[Array, Array]:
        """Map (draws, d) noise to standardised values, or back. Also gives the log-determinant."""
        sizes = np.array([math.prod(shape) for shape in self.shapes])
        order = np.argsort(sizes, kind="stable")
        head = sorted(order[np.cumsum(sizes[order]) <= _MAX_HEAD])
        body = [site for site in range(len(sizes)) if site not in head]
        parts = jnp.split(value, np.cumsum(sizes)[:-1], axis=-1)
        log_det = jnp.zeros(len(value))
        flows: list[tuple[list[int], nn.Module]] = [
            (head, Flow(replace(self.settings, family="affine"), tuple(sizes[head].tolist()))),
            (body, Body(self.settings, tuple(self.shapes[site] for site in body), self.rates)),
        ]
        for sites, flow in flows:
            if sites:
                before = jnp.concatenate([parts[site] for site in sites], axis=-1)
                after, flow_log_det = flow(before, parents, features, inverse=inverse)
                pieces = jnp.split(after, np.cumsum(sizes[sites])[:-1], axis=-1)
                for site, piece in zip(sites, pieces, strict=True):
                    parts[site] = piece
                # The head's noise, not its values, for the reason given in `Family.blocks`.
                parents = jnp.concatenate([parents, after if inverse else before], axis=-1)
                log_det += flow_log_det
        return jnp.concatenate(parts, axis=-1), log_det


class Body(nn.Module):
    """With an additive conditioner, psi sets only the last location and scale."""

    settings: FlowSettings
    shapes: tuple[tuple[int, ...], ...]
    rates: tuple[int, ...]

    @nn.compact
    def __call__(
        self, value: Array, parents: Array, features: Array, *, inverse: bool
    ) -> tuple[Array, Array]:
        size, rank = value.shape[-1], min(self.settings.rank, value.shape[-1] // 2)
        hidden = Hidden(self.settings)(jnp.append(1.0, 2 * features))
        context = random_dense(_CONTEXT, name="Hidden_context")(hidden)
        context = _CONTEXT_PACE * jnp.append(jnp.tanh(context), features)
        is_joint = self.settings.conditioner == "joint"
        inner = context if is_joint else jnp.zeros_like(context)

        by_rate = self._by_rate(features, size)
        shift, log_scale = (nn.Dense(size)(context) + change for change in by_rate[:2])
        if parents.shape[-1]:
            moves = self._from_parents(parents, inner, size)
            shift, log_scale = shift + moves[0], log_scale + moves[1]
        log_gain, offset, widening = self._by_site(jnp.append(_SITE_PACE * hidden, features))
        shift = _SHIFT_PACE * shift * jnp.exp(softly_bounded(log_gain, _MAX_LOG_GAIN)) + offset
        log_scale = _bounded(_SCALE_PACE * log_scale + widening)
        log_noise_scale = _bounded(_SCALE_PACE * (nn.Dense(size)(inner) + is_joint * by_rate[2]))
        tails = power_tails(_TAIL_PACE * self._weights("tails", size, 2))
        log_stretch = _FIRST_LOG_STRETCH * (-1.0) ** np.arange(rank, dtype=np.float32)
        log_stretch += _bounded(_SCALE_PACE * nn.Dense(rank)(inner))
        directions = _orthonormal(self._weights("directions", size, rank))
        correlate = TriangularMaps(self.shapes, name="Mixing_0")  # as its weights are stored
        log_det = log_scale.sum(axis=-1) + log_noise_scale.sum() + log_stretch.sum()

        def stretch(x: Array, sign: int) -> Array:
            return x + (x @ directions * jnp.expm1(sign * log_stretch)) @ directions.T

        # The stretch comes last, so that errors in the other weights shrink with it.
        if inverse:
            value = correlate(
                (stretch(value, -1) - shift) * jnp.exp(-log_scale), inner, inverse=True
            )
            value, bent = tails.inverse_and_log_det(value * jnp.exp(-log_noise_scale))
            return value, bent.sum(axis=-1) - log_det
        value, bent = tails.forward_and_log_det(value)
        value = correlate(value * jnp.exp(log_noise_scale), inner, inverse=False)
        return stretch(shift + jnp.exp(log_scale) * value, 1), bent.sum(axis=-1) + log_det

    @nn.nowrap
    def _weights(self, name: str, *shape: int) -> Array:
        return self.param(name, nn.initializers.zeros, shape, jnp.float32)

    @nn.nowrap
    def _has(self, layer: str) -> bool:
        """A layer that stored weights lack is skipped."""
        return self.is_initializing() or self.has_variable("params", layer)

    @nn.nowrap
    def _by_rate(self, features: Array, size: int) -> Array:
        """Changes to the shift and both log scales, which are linear between knots of each rate.

        A knot learns only from nearby rates, so fitting one end hardly disturbs the other.
        """
        if not (self.rates and self._has("rate_knots")):
            return jnp.zeros((3, 1), features.dtype)
        distances = jnp.abs(features[np.array(self.rates), None] - _KNOTS) / (_KNOTS[1] - _KNOTS[0])
        hats = jnp.maximum(1 - distances, 0).ravel()
        changes = nn.Dense(3 * size, use_bias=False, name="rate_knots")(hats)
        return changes.reshape(3, size) * _KNOT_PACES

    @nn.nowrap
    def _by_site(self, inputs: Array) -> Array:
        """Three numbers for each value, which a whole site shares: a prior's scale moves it all."""
        sizes = [math.prod(shape) for shape in self.shapes]
        if not self._has("site_gains"):
            return jnp.zeros((3, 1), inputs.dtype)
        gains = nn.Dense(3 * len(sizes), name="site_gains")(inputs).reshape(3, -1, 1)
        parts = [jnp.broadcast_to(gains[:, site], (3, size)) for site, size in enumerate(sizes)]
        return jnp.concatenate(parts, axis=1)

    @nn.nowrap
    def _from_parents(self, parents: Array, context: Array, size: int) -> tuple[Array, Array]:
        """Changes to the shift and log scale, through a bottleneck."""
        hidden = Hidden(self.settings)(squashed(parents), nn.Dense(self.settings.width)(context))
        bent = jnp.tanh(random_dense(_CONTEXT, name="Hidden_parents")(hidden))
        if parents.shape[-1] > _MAX_HEAD:
            parents = random_dense(_MAX_HEAD, use_bias=False, name="Hidden_linear")(parents)
        linear = parents * jnp.exp(_bounded(_SCALE_PACE * nn.Dense(parents.shape[-1])(context)))
        pace = _PARENT_PACE / math.sqrt(_CONTEXT + parents.shape[-1])
        shift, log_scale = (
            pace * nn.Dense(size, use_bias=False)(jnp.concatenate([bent, inputs], axis=-1))
            for inputs in (linear, squashed(linear))
        )
        return shift, log_scale


def _bounded(log_scale: Array) -> Array:
    return softly_bounded(log_scale, _MAX_LOG_SCALE)


def _orthonormal(weights: Array) -> Array:
    """Columns that start as cosines, since the slow waves of a series matter most."""
    size, rank = weights.shape
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(rank)) / size)
    columns = jnp.asarray(waves, jnp.float32) + _DIRECTION_PACE * weights
    root = jnp.linalg.cholesky(columns.T @ columns)
    return columns @ solve_triangular(root, jnp.eye(rank, dtype=root.dtype), lower=True).T
