"""Reads a distribution's parameters by name, and builds it again with one of them changed."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from vmp_ray.frontends.numpyro.marks import Restricted

_SCALES = ("scale", "scale_tril", "rate")
_KEPT_AS = {"base_distribution": "base_dist", "base_gamma": "base_dist", "mask": "_mask"}
# Each says what another parameter does, and NumPyro keeps that other one whichever it was given.
_ALTERNATIVES = (
    "covariance_matrix",
    "precision_matrix",
    "scale_matrix",
    "rate_matrix",
    "covariance_row",
    "correlation_matrix",
    "correlation",
)

Change = Callable[[Any, Any], Any]  # from a distribution and its parameter, to a new parameter


def scale_of(fn: Any) -> str | None:
    """The name of its scale or its rate, if it has one."""
    return next((name for name in _SCALES if name in parameters_of(fn)), None)


def parameters_of(fn: Any) -> dict[str, Any]:
    """With those of any distribution that it truncates, transforms, expands or masks."""
    return {
        name: arguments[name]
        for owner, arguments in _layers(fn)
        for name in _parameter_names(owner, arguments)
    }


def replaceable(fn: Any) -> list[str]:
    """The parameters that a real number, or a list of them, can stand for."""
    names = []
    for owner, arguments in _layers(fn):
        for name in _parameter_names(owner, arguments):
            with suppress(NotImplementedError):  # a constraint need not know either
                constraint = owner.arg_constraints[name]
                if constraint.event_dim < 2 and not constraint.is_discrete:
                    names.append(name)
    return list(dict.fromkeys(names))


def family_of(fn: Any) -> str:
    inner = _layers(fn)[0][0]
    return getattr(inner, "family", type(inner).__name__)


def _layers(fn: Any) -> list[tuple[Any, dict[str, Any]]]:
    """From the innermost distribution outwards, each with its arguments."""
    arguments = arguments_in(fn)
    base = _base(arguments)
    return [*(_layers(arguments[base]) if base else ()), (fn, arguments)]


def _parameter_names(fn: Any, arguments: Mapping[str, Any]) -> list[str]:
    """Not those that were left out, or that are no arrays, as a sparse matrix is not."""
    kinds = (int, float, np.generic, np.ndarray, jax.Array)
    return [n for n, x in arguments.items() if n in fn.arg_constraints and isinstance(x, kinds)]


def _base(arguments: Mapping[str, Any]) -> str | None:
    if arguments.get("mask") is False:  # nothing is left of it
        return None
    return next((name for name in arguments if _KEPT_AS.get(name, name) == "base_dist"), None)


def arguments_in(fn: Any) -> dict[str, Any]:
    """That build it again. Another author's class may not keep them as it got them, so has none."""
    if not type(fn).__module__.startswith("numpyro.distributions.") and type(fn) is not Restricted:
        return {}
    named = dict(inspect.signature(type(fn).__init__).parameters)
    dropped = [name for name in _ALTERNATIVES if name in named and named[name].default is None]
    names = [name for name in named if name not in ("self", "validate_args", *dropped)]
    try:
        return {name: getattr(fn, _KEPT_AS.get(name, name)) for name in names}
    except AttributeError:
        return {}


def with_base(fn: Any, base: Any) -> Any:
    """The same truncation, expansion or mask, around another distribution."""
    return type(fn)(**arguments_in(fn) | {"base_dist": base})


def changed(fn: Any, name: str, change: Change) -> Any:
    arguments = arguments_in(fn)
    if name in _parameter_names(fn, arguments):
        return type(fn)(**arguments | {name: change(fn, arguments[name])})
    base = _base(arguments)
    assert base
    return type(fn)(**arguments | {base: changed(arguments[base], name, change)})
