"""Compares two trees of arrays."""

from typing import Any

import jax
import numpy as np

_CLOSE = 1e-5  # two compilations of one model agree to this


def is_same(first: Any, second: Any) -> bool:
    """Exactly."""
    (leaves, shape), (other_leaves, other_shape) = jax.tree.flatten(first), jax.tree.flatten(second)
    pairs = zip(leaves, other_leaves, strict=False)
    return str(shape) == str(other_shape) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in pairs
    )


def differ(first: Any, second: Any) -> bool:
    """By more than rounding."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return not all(a.shape == b.shape and np.allclose(a, b, _CLOSE, _CLOSE, True) for a, b in pairs)
