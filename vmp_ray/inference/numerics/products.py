"""Array operations in the forms that are quick on CPU for a few latents."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_SMALL_MATRIX = 400  # entries; about where the library's call starts to pay
_LANES, _MANY_DRAWS = 8, 256  # values in a vector register; and draws that repay a padding


def times(matrix: Array, vectors: Array) -> Array:
    """The matrix times each of (draws, n) vectors.

    XLA on CPU calls a library once for each matrix of a batch, which small ones do not repay.
    """
    if matrix.size > _SMALL_MATRIX or vectors.size > _SMALL_MATRIX:
        return vectors @ matrix.T
    return jnp.sum(matrix * vectors[..., None, :], axis=-1)


def in_lanes(elementwise: Callable[..., Any], draws: Array, *parameters: Array) -> Any:
    """Of (draws, n) values and their (n,) parameters, padded with ones to whole registers.

    XLA on CPU works through what is left over of each row one value at a time.
    """
    count, size = draws.shape if draws.ndim == 2 else (0, 0)
    if count < _MANY_DRAWS or not _LANES < size < _LANES**2:
        return elementwise(draws, *parameters)
    padded = (
        jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -size % _LANES)], constant_values=1)
        for x in (draws, *parameters)
    )
    return jax.tree.map(lambda x: x[..., :size], elementwise(*padded))
