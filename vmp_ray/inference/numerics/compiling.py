"""Compiles functions, and calls them on any number of rows without recompiling."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from vmp_ray.inference.numerics.programs import Program
from vmp_ray.process.heartbeat import beat

Option = tuple[str, Any]  # of XLA on CPU

# Further optimisation makes compiling half as long again, and our programs no quicker.
_LIGHTLY_OPTIMISED = "xla_backend_optimization_level", 1
_IN_ONE_PIECE = "xla_cpu_parallel_codegen_split_count", 1
# Many small operations run slower when they are handed to YNNPACK.
_SMALL_OPERATIONS = "xla_cpu_experimental_ynn_fusion_type", ""
# This saves two fifths of a compilation, and makes the program a tenth to a third slower.
_PLAIN_LOOPS = "xla_cpu_use_fusion_emitters", False
_WIDEST = "xla_cpu_prefer_vector_width", 512  # bits, if the processor has them
_IN_FLIGHT = 4  # calls queued on the device: enough to hide Python's time, and little memory


@contextmanager
def precision(x64: bool) -> Iterator[None]:
    """JAX's precision for this thread only, so that a caller's own settings are left alone."""
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


@cache
def _usable(*options: Option) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(abs, compiler_options=dict(options)).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        singly = map(_usable, options) if len(options) > 1 else ()
        return {name: value for known in singly for name, value in known.items()}
    return dict(options)


def _brief() -> tuple[Option, ...]:
    """A level of ours would win over JAX's own switch, so none is named while that is on."""
    if jax.config.read("jax_disable_most_optimizations"):
        return (_IN_ONE_PIECE,)
    return _LIGHTLY_OPTIMISED, _IN_ONE_PIECE


def _fast(is_heavy: bool) -> dict[str, Any]:
    """A heavy program spends longer running than compiling."""
    return _usable(*_brief(), _SMALL_OPERATIONS, _WIDEST if is_heavy else _PLAIN_LOOPS)


def fast_jit(function: Callable[..., Any], *, is_heavy: bool = False) -> Callable[..., Any]:
    return Program(function, _fast(is_heavy))


def loop_jit(function: Callable[..., Any], *, is_heavy: bool, **options: Any) -> Callable[..., Any]:
    """For a long loop, which keeps its data, and may span devices."""
    return jax.jit(function, compiler_options=_fast(is_heavy), **options)


def hot_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a small program that runs so often that it repays all of XLA's optimisations."""
    return Program(function, _usable(_IN_ONE_PIECE, _SMALL_OPERATIONS, _WIDEST))


def wide_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a program of large matrix products."""
    return Program(function, _usable(*_brief(), _WIDEST))


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a program that runs only a few times, and so does not repay optimising."""
    return Program(function, {"xla_backend_optimization_level": 0} | _usable(_PLAIN_LOOPS))


def in_chunks(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Apply a row-wise function to exactly `size` rows at a time, and join its NumPy results."""
    if (count := len(arrays[0])) == size:
        whole = jax.tree.map(np.array, function(*arrays))
        beat()
        return whole
    chunks = np.resize(np.arange(count), (-(-count // size), size))
    calls = (function(*(array.take(rows, axis=0) for array in arrays)) for rows in chunks)
    results = []
    while group := list(itertools.islice(calls, _IN_FLIGHT)):  # one wait for several calls
        results += jax.device_get(group)
        beat()
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
