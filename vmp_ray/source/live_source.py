"""Recovers source text for a function that is alive in a notebook or a script, to store it."""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import unwrapped
from vmp_ray.frontends.pymc import Translated, is_model
from vmp_ray.source.frozen import FROZEN, frozen
from vmp_ray.source.model_source import ModelSource, find_function, with_neighbours

_FILE = "from_python.py"
_SMALL_ARRAY = 1000  # values. A larger one is data, and belongs with the data.


def source_of(function: Callable[..., Any], copy: Callable[..., Any]) -> ModelSource:
    """Its module's file, if it has one that is safe to execute. Otherwise the copy's text.

    The caller must make sure that this source computes what the function does.
    """
    if is_model(function):
        text = f"raise ImportError('this version of PyMC cannot open {FROZEN}')\n"
        return ModelSource({_FILE: text, FROZEN: frozen(function)}, _FILE, "model", str(Path.cwd()))
    if isinstance(copy, Translated):
        copy = copy.source
    if found := _in_module(function):
        return found
    if not isinstance(inner := unwrapped(copy), FunctionType):
        raise InputError(f"it is a {type(inner).__name__}, and not a plain function")
    statements: dict[str, str] = {}
    _define(inner.__name__, inner, statements)
    text = "\n\n".join(statements.values()) + "\n"
    return with_neighbours(_FILE, text, inner.__name__, Path.cwd())


def _in_module(function: Any) -> ModelSource | None:
    """If the module that defines it also has a name for it, or for the object of its method."""
    inner, owner = unwrapped(function), getattr(function, "__self__", function)
    home = getattr(inner.func if isinstance(inner, partial) else inner, "__module__", "__main__")
    if home == "__main__" or not (file := getattr(sys.modules.get(home), "__file__", None)):
        return None
    for name in (name for name, value in vars(sys.modules[home]).items() if value is owner):
        path, method = Path(file), "" if owner is function else f".{function.__name__}"
        with suppress(InputError):
            return find_function(
                f"{home if '.' in home else path.name}:{name}{method}", path.parent
            )
    return None


def _define(name: str, function: FunctionType, statements: dict[str, str]) -> None:
    """Add a function's text, after a statement for each outer name that it reads."""
    try:
        text = textwrap.dedent(inspect.getsource(function))
        (node,) = ast.parse(text).body
    except (OSError, SyntaxError, ValueError):
        raise InputError(f"Python has not kept the text of '{name}'") from None
    if not isinstance(node, ast.FunctionDef) or node.name != function.__name__:
        raise InputError(f"'{name}' is not defined with def")
    statements[name] = ""  # in case it calls itself
    outer = function.__globals__ | inspect.getclosurevars(function).nonlocals  # type: ignore[operator]
    for used in _outer_names(node, function):
        if used in outer and used not in statements:
            _bind(used, outer[used], function, statements)
    statements.pop(name)
    statements[name] = text.rstrip()
    if name != node.name:
        statements[name] += f"\n{name} = {node.name}"


def _outer_names(node: ast.FunctionDef, function: FunctionType) -> Iterator[str]:
    codes, read = [function.__code__], set(function.__code__.co_freevars)
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        read |= set(code.co_names)
    heading = [*node.decorator_list, node.args, *filter(None, [node.returns])]
    for part in (*heading, *node.body):
        names = (child.id for child in ast.walk(part) if isinstance(child, ast.Name))
        yield from (name for name in names if part in heading or name in read)


def _bind(name: str, value: Any, user: FunctionType, statements: dict[str, str]) -> None:
    home, original = getattr(value, "__module__", None), getattr(value, "__name__", None)
    alias = "" if original == name else f" as {name}"
    if isinstance(value, ModuleType):
        statements[name] = f"import {original}{alias}"
    elif (
        callable(value) and getattr(inner := unwrapped(value), "__module__", "") == user.__module__
    ):
        if not isinstance(inner, FunctionType):
            raise InputError(f"it uses '{name}', which is not a plain function")
        _define(name, inner, statements)
    elif (
        home != "__main__"
        and original
        and getattr(sys.modules.get(home or ""), original, None) is value
    ):
        statements[name] = f"from {home} import {original}{alias}"
    else:
        statements[name] = _assignment(name, value)


def _assignment(name: str, value: Any) -> str:
    is_array = type(value).__module__.startswith(("numpy", "jax")) and hasattr(value, "dtype")
    plain = np.asarray(value).tolist() if is_array and value.size <= _SMALL_ARRAY else value
    with suppress(ValueError, SyntaxError, TypeError):
        if ast.literal_eval(text := repr(plain)) == plain:
            if not is_array:
                return f"{name} = {text}"
            module = "jax.numpy" if type(value).__module__.startswith("jax") else "numpy"
            return f"import {module}\n{name} = {module}.asarray({text}, dtype='{value.dtype}')"
    raise InputError(f"it reads the outer variable '{name}', a {type(value).__name__}")
