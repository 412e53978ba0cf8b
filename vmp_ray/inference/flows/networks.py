"""The small networks inside the flows, and the weights that they start from.

Layers' names are part of the stored weights, so none may be renamed or reordered.
"""

from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vmp_ray.inference.numerics.products import in_lanes
from vmp_ray.inference.settings import FlowSettings

# Slow the learning of outputs, relative to hidden units, so that one rate suits them all.
VECTOR_PACE, MATRIX_PACE = 1 / 4, 1 / 8
_SQUASHED_BEYOND = 4  # sds, where a normal tail has all but ended


class StartsRandom(struct.PyTreeNode, nn.meta.AxisMetadata[Any]):
    """Marks a kernel. All other weights start at 0, which makes each flow the identity."""

    value: Any

    def unbox(self) -> Any:
        return self.value

    def replace_boxed(self, val: Any) -> Self:
        return self.replace(value=val)

    def add_axis(self, index: int, params: dict[Any, Any]) -> Self:
        return self

    remove_axis = add_axis


def random_dense(size: int, **options: Any) -> nn.Dense:
    def marked(*arguments: Any) -> Any:
        return StartsRandom(nn.initializers.zeros(*arguments))

    return nn.Dense(size, kernel_init=marked, **options)


def initial_weights(shapes: Any, rng: np.random.Generator) -> Any:
    """From the shapes that a module's `init` gives. NumPy draws them, with no compilation."""

    def draw(leaf: Any) -> np.ndarray:
        shape = nn.unbox(leaf).shape
        scale = shape[0] ** -0.5 if isinstance(leaf, StartsRandom) and all(shape) else 0.0
        return (scale * rng.standard_normal(shape)).astype(np.float32)

    return jax.tree.map(draw, shapes, is_leaf=lambda leaf: isinstance(leaf, StartsRandom))


def softly_bounded(value: Array, limit: float) -> Array:
    return limit * jnp.tanh(value / limit)


def squashed(parents: Array) -> Array:
    """Heavy tails of the parent block would swamp the networks."""
    return in_lanes(lambda x: x * jax.lax.rsqrt(jnp.sqrt(1 + (x / _SQUASHED_BEYOND) ** 2)), parents)


class Hidden(nn.Module):
    """Residual hidden layers. A given bias replaces the first layer's own."""

    settings: FlowSettings

    @nn.compact
    def __call__(self, inputs: Array, bias: Array | None = None) -> Array:
        hidden = random_dense(self.settings.width, use_bias=bias is None)(inputs)
        hidden = nn.silu(hidden if bias is None else hidden + bias)
        for _ in range(self.settings.depth - 1):
            hidden += nn.silu(random_dense(self.settings.width)(hidden))
        return hidden


class Conditioner(nn.Module):
    """A transformer's parameters: c(x, psi) if joint, and c1(x) + c2(psi) if additive."""

    settings: FlowSettings

    @nn.compact
    def __call__(self, inputs: Array, hidden_bias: Array, output_bias: Array) -> Array:
        """Psi enters through the two biases. A linear skip leads from x to the output."""
        joint = self.settings.conditioner == "joint"
        hidden = Hidden(self.settings)(inputs, hidden_bias if joint else None)
        outputs = nn.Dense(output_bias.size, use_bias=False)(jnp.concatenate([hidden, inputs], -1))
        return VECTOR_PACE * (outputs.reshape(-1, *output_bias.shape) + output_bias)
