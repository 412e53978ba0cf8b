"""Reads `Uniform(0, 1)` and the like. The text is parsed, never evaluated."""

import ast
import inspect
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.psi.rho import FAMILIES, Hyperparameter, Rho


def parse_vector(value: Any) -> Hyperparameter:
    """As `parse_hyperparameter`, for one value or a list of them."""
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) != 1:
        return _or_constant(value)
    if not len(value):
        raise InputError("a vector needs at least one element")
    return tuple(map(_or_constant, value))


def _or_constant(value: Any) -> Rho | float:
    try:
        return parse_hyperparameter(value)
    except InputError as error:
        if isinstance(value, str) and "(" in value:
            raise
        raise InputError(f"{error}. A constant of any other type goes under arguments") from None


def parse_hyperparameter(value: Any) -> Rho | float:
    """A number, the text of a distribution, or a NumPyro distribution object."""
    if isinstance(value, Rho):
        return value
    if isinstance(value, str):
        return _parse_text(value)
    if (family := type(value).__name__) in FAMILIES:
        parameters = [getattr(value, n) for n in inspect.signature(FAMILIES[family]).parameters]
        return Rho.of(family, *map(_number, parameters))
    return _number(value)


def _parse_text(text: str) -> Rho | float:
    hint = f"'{text}' is neither a number nor a distribution of numbers, such as Uniform(0, 1)"
    if text.count("(") > text.count(")"):
        hint += ". Inside YAML's braces or brackets, put it in quotes"
    try:
        node = ast.parse(text.strip().removeprefix("dist."), mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return _number(ast.literal_eval(node))
        args = [_number(ast.literal_eval(argument)) for argument in node.args]
        kwargs = {str(word.arg): _number(ast.literal_eval(word.value)) for word in node.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(hint) from None
    return Rho.of(node.func.id, *args, **kwargs)


def _number(value: Any) -> float:
    """Whole numbers stay integers, since a model may use one as a size."""
    number = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(
            f"{value!r} is neither a finite number nor one of these distributions: "
            + ", ".join(FAMILIES)
        )
    return int(number) if isinstance(number, Integral) else float(number)
