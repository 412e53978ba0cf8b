"""A prior as text, such as `StudentT(4, 0, 0.5)`. The text is parsed, never evaluated."""

import ast
import inspect
import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from vmp_ray.errors import InputError, located, suggest
from vmp_ray.frontends.numpyro.parameters import arguments_in

_LONGEST = 1_000_000  # letters
_WRAPPERS = dist.ExpandedDistribution, dist.Independent
_SUPPORTS = {name: getattr(constraints, name) for name in ("real", "positive", "unit_interval")}
_MAKERS = "Categorical", "Mixture", "TruncatedNormal", "TruncatedCauchy", "TruncatedDistribution"
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
# The keywords that a user of PyMC would write.
_PYMC_NAMES = {"mu": "loc", "sigma": "scale", "nu": "df", "lam": "rate", "b": "scale"}
_PYMC_NAMES |= {"lower": "low", "upper": "high"}
_PYMC_SHAPES = {
    "Beta": {"alpha": "concentration1", "beta": "concentration0"},
    "Cauchy": {"alpha": "loc", "beta": "scale"},
    "Gamma": {"alpha": "concentration", "beta": "rate"},
    "HalfCauchy": {"beta": "scale"},
    "InverseGamma": {"alpha": "concentration", "beta": "rate"},
    "Weibull": {"alpha": "concentration", "beta": "scale"},
}
_LISTED = 4  # of a vector's values, in a text for readers
_FAMILIES: dict[str, Any] = {
    name: member
    for name, member in vars(dist).items()
    if name in _MAKERS or (isinstance(member, type) and issubclass(member, dist.Distribution))
}


class PriorText:
    """A parameter is a number, a list, another distribution or the name of an earlier site."""

    def __init__(self, text: str) -> None:
        self._text = text
        try:
            self._call = ast.parse(text.strip()[:_LONGEST], mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._malformed() from None
        if not isinstance(self._call, ast.Call):
            raise self._malformed()

    def __call__(self, earlier: Mapping[str, Any]) -> Any:
        return self._value(self._call, earlier)

    def _malformed(self) -> InputError:
        text = f"{self._text[:80]!r} is not a distribution, such as Normal(0, 0.5)"
        if self._text.count("(") > self._text.count(")"):
            text += ". Inside YAML's braces, put it in quotes"
        return InputError(text)

    def _value(self, node: ast.expr, earlier: Mapping[str, Any]) -> Any:
        if isinstance(node, ast.Call):
            return self._distribution(node, earlier)
        if isinstance(node, ast.Tuple) and not node.elts:
            return ()
        if isinstance(node, ast.List | ast.Tuple):
            parts = [self._value(part, earlier) for part in node.elts]
            are_numbers = all(isinstance(part, float | int | np.ndarray) for part in parts)
            return np.array(parts, float) if are_numbers else parts
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self._value(node.operand, earlier) * (-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return node.value
        if not isinstance(node, ast.Name | ast.Attribute):
            raise self._malformed()
        known = {"inf": math.inf, **_SUPPORTS, **earlier}
        if (name := _last_name(node)) not in known:
            raise InputError(
                f"'{name}' is not a number or an earlier site. {suggest(name, earlier)}"
            )
        return known[name]

    def _distribution(self, call: ast.Call, earlier: Mapping[str, Any]) -> Any:
        if (name := _last_name(call.func)) not in _FAMILIES:
            near = get_close_matches(name.capitalize(), _FAMILIES, 1)
            hint = f"Did you mean '{near[0]}'?" if near else "Write one such as Normal(0, 0.5)"
            raise InputError(f"NumPyro has no distribution '{name}'. {hint}")
        values = [self._value(node, earlier) for node in call.args]
        named = {str(word.arg): self._value(word.value, earlier) for word in call.keywords}
        known = inspect.signature(_FAMILIES[name]).parameters
        written = _PYMC_NAMES | _PYMC_SHAPES.get(name, {})
        named = {
            written[k] if k not in known and written.get(k) in known else k: x
            for k, x in named.items()
        }
        if name == "ImproperUniform" and len(values) == 1 and not named:
            values += [(), ()]
        try:
            return _FAMILIES[name](*values, **named)
        except Exception as error:
            reason = located(error, ())[1].partition(": ")[2].rstrip(".")
            raise InputError(f"{ast.unparse(call)[:80]} is not valid: {reason}") from None


def _last_name(node: ast.expr) -> str:
    return ast.unparse(node).rpartition(".")[2]


def exact_text(fn: Any) -> str:
    """From which `PriorText` builds the same distribution, for each element."""
    if not isinstance(fn, dist.Distribution):
        raise InputError(f"{fn!r:.60} is not a distribution, such as Normal(0, 0.5)")
    if (text := _text(fn, None)) is None:
        raise InputError(f"this {type(fn).__name__} cannot be stored as text. Use what_if")
    return text


def short_text(fn: Any, least: float = math.inf) -> str | None:
    """For readers, rounded as by `number_text`. None if its parameters cannot be read."""
    return _text(fn, least)


def _text(fn: Any, least: float | None) -> str | None:
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    name, arguments = type(fn).__name__, arguments_in(fn)
    if isinstance(fn, dist.ImproperUniform):
        support = getattr(fn.support, "base_constraint", fn.support)
        words = [word for word, known in _SUPPORTS.items() if known is support]
        return f"{name}({words[0]})" if words else None
    if name not in _FAMILIES or not arguments:
        return None
    places = list(inspect.signature(type(fn).__init__).parameters)[1:]
    if isinstance(fn, _TRUNCATED):
        name, places = "TruncatedDistribution", places[:1]
    sizes = [np.abs(x).min() for x in arguments.values() if _is_numeric(x) and np.all(x)]
    least, parts = None if least is None else min([least, *sizes]), list[str]()
    for number, (key, value) in enumerate(arguments.items()):
        if value is None or isinstance(value, str):
            continue
        if (part := _argument(value, least)) is None:
            return None
        is_in_place = places[number : number + 1] == [key] and len(parts) == number
        parts.append(part if is_in_place else f"{key}={part}")
    return f"{name}({', '.join(parts)})"


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float) or hasattr(value, "dtype")


def _argument(value: Any, least: float | None) -> str | None:
    if isinstance(value, dist.Distribution):
        return _text(value, least)
    if isinstance(value, list):
        parts = [_argument(part, least) for part in value]
        return None if None in parts else f"[{', '.join(map(str, parts))}]"
    return _numbers(np.asarray(value), least) if _is_numeric(value) else None


def _numbers(values: np.ndarray, least: float | None) -> str:
    if not values.ndim:
        return number_text(values.item(), least)
    if least is not None and np.all(values == values.flat[0]):
        return number_text(values.flat[0].item(), least)
    if least is not None and values.size > _LISTED:
        return f"{values.size} values"
    return f"[{', '.join(_numbers(part, least) for part in values)}]"


def number_text(value: float, least: float | None) -> str:
    """Exactly, or else with the digits that show a change of a twentieth of the least parameter."""
    if least is None:
        return repr(value).removesuffix(".0")
    for digits in range(2, 18):
        rounded = float(f"{value:.{digits}g}")
        if not abs(rounded - value) > min(least / 20, abs(value) / 200):
            break
    return repr(rounded + 0.0).removesuffix(".0")
