"""Gives a live function its own handles on the NumPy arrays that it reads from outside.

JAX remembers the precision in which it first saw an array object. If a notebook's float32 code and
our float64 fit shared one, whichever came second would crash.
"""

from copy import copy as shallow_copy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from vmp_ray.frontends.numpyro import is_handler


def isolated(function: Any) -> Any:
    """A copy whose globals, closure and defaults hold views, as do its module's other functions."""
    if isinstance(function, partial):
        arguments = [_viewed(value) for value in function.args]
        return partial(isolated(function.func), *arguments, **_viewed(function.keywords))
    if isinstance(function, MethodType):
        owner = function.__self__
        return MethodType(
            isolated(function.__func__), _with_views(owner) if _holds_arrays(owner) else owner
        )
    if is_handler(function):
        handler = _with_views(function)
        handler.fn = isolated(function.fn)
        return handler
    if not isinstance(function, FunctionType):
        return _with_views(function) if _holds_arrays(function) else function
    module, namespace = function.__globals__, dict[str, Any]()
    copies: dict[FunctionType, FunctionType] = {}

    def copy(value: Any) -> Any:
        if not (isinstance(value, FunctionType) and value.__globals__ is module):
            return _viewed(value)
        if value not in copies:
            cells = [(CellType(), cell) for cell in value.__closure__ or ()]
            duplicate = FunctionType(
                value.__code__, namespace, value.__name__, None, tuple(c for c, _ in cells)
            )
            copies[value] = duplicate
            duplicate.__defaults__ = _viewed(value.__defaults__)
            duplicate.__kwdefaults__ = _viewed(value.__kwdefaults__)
            duplicate.__dict__.update(value.__dict__)
            for new, old in cells:
                if old != CellType():  # an empty cell has no contents to read
                    new.cell_contents = copy(old.cell_contents)
        return copies[value]

    namespace.update({name: copy(value) for name, value in list(module.items())})
    return copy(function)


def _holds_arrays(owner: Any) -> bool:
    attributes = {} if isinstance(owner, type) else getattr(owner, "__dict__", {})
    return any(isinstance(value, np.ndarray) for value in attributes.values())


def _with_views(owner: Any) -> Any:
    duplicate = shallow_copy(owner)
    vars(duplicate).update({name: _viewed(value) for name, value in vars(owner).items()})
    return duplicate


def _viewed(value: Any) -> Any:
    """A view of an array, or a container with views of its arrays. Anything else is itself."""
    if type(value) is dict and any(isinstance(item, np.ndarray) for item in value.values()):
        return {key: _view(item) for key, item in value.items()}
    if type(value) in (list, tuple) and any(isinstance(item, np.ndarray) for item in value):
        return type(value)(map(_view, value))
    return _view(value)


def _view(value: Any) -> Any:
    return value.view() if isinstance(value, np.ndarray) else value
