"""Recognises PyMC's and Bambi's models without importing them, and contains what importing does."""

import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

from vmp_ray.frontends.numpyro import unwrapped

EXTRA = "PyMC and Bambi models need the extra: pip install 'vmp-ray[pymc]'"
_PACKAGES, _LIBRARIES = ("pymc", "bambi"), ("numpy", "jax", "scipy", "pandas", "flax")
_INTRUDERS, _FLAGS = {"pytensor.link.jax.dispatch", "pymc.sampling.jax"}, "XLA_FLAGS"


def _package(value: Any) -> str:
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
    return str(name).partition(".")[0]


def is_model(value: Any, packages: tuple[str, ...] = _PACKAGES) -> bool:
    return any(x.__name__ == "Model" and _package(x) in packages for x in type(value).__mro__)


def may_build_model(function: Any) -> bool:
    """Whether it, or a function that it calls, names one of those packages."""
    inner = unwrapped(function)
    inner = getattr(inner, "func", getattr(inner, "__func__", inner))
    if not inspect.isfunction(inner):
        return False
    codes, outer = [inner.__code__], dict(inner.__globals__)
    with suppress(ValueError):  # an empty cell
        outer |= inspect.getclosurevars(inner).nonlocals
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        for name in (*code.co_names, *code.co_freevars):
            value = outer.get(name)
            if name.partition(".")[0] in _PACKAGES or _package(value) in _PACKAGES:
                return True
            is_ours = inspect.isfunction(value) and not _package(value).startswith(_LIBRARIES)
            if is_ours and value.__code__ not in codes:  # type: ignore[union-attr]
                codes.append(value.__code__)  # type: ignore[union-attr]
                outer = value.__globals__ | outer  # type: ignore[union-attr]
    return False


def is_missing(error: BaseException) -> bool:
    name = error.name if isinstance(error, ModuleNotFoundError) else ""
    return (name or "").partition(".")[0] in (*_PACKAGES, "pytensor")


@contextmanager
def keeping_jax_settings() -> Iterator[None]:
    """As they are imported, PyTensor sets JAX's global precision, and PyMC asks for 100 devices."""
    before, flags = _INTRUDERS & sys.modules.keys(), os.environ.get(_FLAGS)
    x64 = jax.enable_x64.get_global()
    try:
        yield
    finally:
        if _INTRUDERS & sys.modules.keys() != before:
            jax.config.update("jax_enable_x64", x64)
            os.environ.pop(_FLAGS, None)
            if flags is not None:
                os.environ[_FLAGS] = flags
