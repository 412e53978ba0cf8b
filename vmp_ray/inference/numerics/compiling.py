"""Compiles functions, and calls them on any number of rows without recompiling."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

# Further optimisation makes compiling half as long again, and our programs no quicker.
_BRIEF = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
# Many small operations run slower on CPU when they are handed to YNNPACK.
_SMALL_OPERATIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_IN_FLIGHT = 4  # calls queued on the device: enough to hide Python's time, and little memory


@contextmanager
def precision(x64: bool) -> Iterator[None]:
    """JAX's precision for this thread only, so that a caller's own settings are left alone."""
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


@cache
def _are_options_known() -> bool:
    try:
        jax.jit(abs, compiler_options=_BRIEF | _SMALL_OPERATIONS).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:  # to this version of XLA
        return False
    return jax.default_backend() == "cpu"


def fast_jit(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    options = _BRIEF | _SMALL_OPERATIONS if _are_options_known() else {}
    return jax.jit(function, compiler_options=options, **arguments)


def wide_jit(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    """For a program of large matrix products."""
    return jax.jit(function, compiler_options=_BRIEF if _are_options_known() else {}, **arguments)


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a program that runs only a few times, and so does not repay optimising."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def in_chunks(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Apply a row-wise function to exactly `size` rows at a time, and join its NumPy results."""
    count = len(arrays[0])
    chunks = np.resize(np.arange(count), (-(-count // size), size))
    calls = (function(*(array.take(rows, axis=0) for array in arrays)) for rows in chunks)
    results = []
    while group := list(itertools.islice(calls, _IN_FLIGHT)):  # one wait for several calls
        results += jax.device_get(group)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
