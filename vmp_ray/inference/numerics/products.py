"""Matrix products that are quick for batches of small matrices."""

import jax.numpy as jnp
from jax import Array

_SMALL_MATRIX = 400  # entries; about where the library's call starts to pay


def times(matrix: Array, vectors: Array) -> Array:
    """The matrix times each of (draws, n) vectors.

    XLA on CPU calls a library once for each matrix of a batch, which small ones do not repay.
    """
    if matrix.size > _SMALL_MATRIX or vectors.size > _SMALL_MATRIX:
        return vectors @ matrix.T
    return jnp.sum(matrix * vectors[..., None, :], axis=-1)
