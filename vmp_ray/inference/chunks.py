"""Calls a compiled function on any number of rows, in bounded memory and without recompiling."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_chunks(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Apply a row-wise function to exactly `size` rows at a time, and join its NumPy results."""
    count = len(arrays[0])
    chunks = np.resize(np.arange(count), (-(-count // size), size))
    results = [jax.device_get(function(*(array[rows] for array in arrays))) for rows in chunks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
