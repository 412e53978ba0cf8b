"""How a user's model is called: which arguments it has, and in what form its arrays arrive."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from vmp_ray.errors import located


def unwrapped(model: Any) -> Any:
    """The function inside any handlers and decorators."""
    if isinstance(model, partial):
        return partial(unwrapped(model.func), *model.args, **model.keywords)
    if isinstance(model, Messenger):
        return unwrapped(model.fn)
    is_wrapper = not inspect.ismethod(model) and hasattr(model, "__wrapped__")
    return unwrapped(model.__wrapped__) if is_wrapper else model


def arguments_of(model: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """The model's arguments by name, and whether it accepts any others."""
    parameters = inspect.signature(unwrapped(model)).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def call(model: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    named, rest = arguments_of(model)[0].values(), dict(arguments)
    leading = [rest.pop(p.name, p.default) for p in named if p.kind is p.POSITIONAL_ONLY]
    return model(*leading, **rest)


def source_paths(function: Any) -> frozenset[str]:
    """The files of a user's function, in which an error's line is sought."""
    if (known := getattr(function, "source_paths", None)) is not None:
        return known
    inner = unwrapped(function)
    while isinstance(inner, partial):
        inner = inner.func
    code = getattr(inner if inspect.isroutine(inner) else type(inner).__call__, "__code__", None)
    return frozenset([code.co_filename] if code else [])


def function_failure(label: str, function: Callable[..., Any], error: BaseException) -> str:
    """An error raised while a user's function ran, with its own file and line."""
    where, what = located(error, source_paths(function), quote=True)
    if where:
        return f"{label} failed at {where}: {what}"
    return f"{label} failed: {what}"


class DataArray(np.ndarray[Any, Any]):
    """A NumPy array that can also be indexed by a tracer, and updated with JAX's `at`.

    NumPy finds every number unequal to a text. This refuses to compare them, so that a model that
    expects labels cannot silently be given their codes.
    """

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index)):
            return jnp.asarray(self.view(np.ndarray))[index]
        return super().__getitem__(index)

    @property
    def at(self) -> Any:
        return jnp.asarray(self.view(np.ndarray)).at

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        """A subclass's reductions would give arrays with no axes, which are not valid sizes."""
        return array.view(DataArray) if array.ndim else array[()]

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(_unless_text(other))

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(_unless_text(other))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in (np.isin, np.searchsorted):
            args = tuple(map(_unless_text, args[:2])) + args[2:]
        return super().__array_function__(func, types, args, kwargs)


def _unless_text(value: Any) -> Any:
    kinds = (
        getattr(getattr(leaf, "dtype", None), "kind", type(leaf)) for leaf in jax.tree.leaves(value)
    )
    if any(kind in ("U", str) for kind in kinds):
        raise TypeError("numbers are compared with text")
    return value


def as_argument(value: Any) -> Any:
    """Each run gets a container of its own, since a model may add to it."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.ndim:
        return value.view(DataArray)
    if type(value) is dict:
        return {name: as_argument(entry) for name, entry in value.items()}
    return value.copy(deep=False) if hasattr(value, "iloc") else value


def is_handler(function: Any) -> bool:
    """Such a wrapper keeps its function as `fn`."""
    return isinstance(function, Messenger)
