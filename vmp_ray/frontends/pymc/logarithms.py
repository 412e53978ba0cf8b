"""Takes the logarithm of exponentials and their sums without forming them, which could overflow."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Values = Callable[[Any], Any]


def scalar_name(node: Any) -> str:
    """Of an elementwise operation."""
    is_elementwise = node is not None and type(node.op).__name__ == "Elemwise"
    return type(node.op.scalar_op).__name__ if is_elementwise else ""


def stable(node: Any, values: Values) -> Any | None:
    """The node's value, if it is such a logarithm."""
    name = scalar_name(node)
    if name == "Log":
        return _log(node.inputs[0], values)
    if name != "Log1p":
        return None
    inner = node.inputs[0].owner
    if scalar_name(inner) == "Neg":
        return _log_complement(inner.inputs[0], values)
    logs = _log(node.inputs[0], values)
    return None if logs is None else jax.nn.softplus(logs)


def logit(variable: Any, values: Values) -> Any | None:
    """If it is a sigmoid."""
    return values(variable.owner.inputs[0]) if scalar_name(variable.owner) == "Sigmoid" else None


def _log_complement(variable: Any, values: Values) -> Any | None:
    logits = logit(variable, values)
    return None if logits is None else jax.nn.log_sigmoid(-logits)


def _log(variable: Any, values: Values) -> Any | None:
    if not (node := variable.owner):
        return None
    kind, first = scalar_name(node) or type(node.op).__name__, node.inputs[0]
    if kind == "Exp":
        return jnp.asarray(values(first), float)
    if kind == "Sigmoid":
        return jax.nn.log_sigmoid(values(first))
    if kind == "Softmax":
        return jax.nn.log_softmax(values(first), axis=node.op.axis)
    if kind == "Sub" and isinstance(values(first), np.ndarray) and np.all(values(first) == 1):
        return _log_complement(node.inputs[1], values)
    if kind == "Sum" and (logs := _log(first, values)) is not None:
        return jax.nn.logsumexp(logs, axis=node.op.axis)
    if kind not in ("Add", "Mul"):
        return None
    parts = [_log(x, values) for x in node.inputs]
    if all(part is None for part in parts):
        return None
    for place, value in enumerate(map(values, node.inputs)):
        if parts[place] is None:
            if not isinstance(value, np.ndarray) or not np.all(value > 0):
                return None
            parts[place] = np.log(value, dtype=float)
    return reduce(jnp.logaddexp if kind == "Add" else jnp.add, parts)  # type: ignore[arg-type]
