"""Evaluates a PyTensor graph, node by node.

A node whose inputs are all plain arrays is run by PyTensor, so shapes stay concrete and data may
pass through any Op. The others take their JAX forms. Nothing is rewritten, so a column of data can
be swapped for one of another length. `logarithms.py` stands in for the stabilising rewrites.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from vmp_ray.errors import InputError
from vmp_ray.frontends.pymc import logarithms
from vmp_ray.frontends.pymc.families import native
from vmp_ray.frontends.pymc.importing import keeping_jax_settings

Variable = Any
_JAX_FORMS: WeakKeyDictionary[Any, Callable[..., Any]] = WeakKeyDictionary()


class Untranslatable(InputError):
    """Its message continues "site 'x' ..."."""


def _reshaped(x: Any, shape: Any) -> Array:
    return jnp.reshape(x, tuple(map(int, shape)))


def _filled(x: Any, *shape: Any) -> Array:
    return jnp.broadcast_to(x, tuple(map(int, shape)))


# Where PyTensor's own JAX form wants a shape that is constant in the graph.
_OURS: dict[str, Callable[..., Any]] = {"Reshape": _reshaped, "Alloc": _filled}
_UNCHANGED = "SpecifyShape", "ViewOp", "TypeCastingOp", "ValuedRV", "TransformedValue"


class Values:
    """Of the variables that are given, and of any others as they are asked for."""

    def __init__(self, given: Mapping[Variable, Any], key: Array | None = None) -> None:
        """With a key, a random variable that is not given is drawn."""
        self.known, self._key = dict(given), key

    def __call__(self, variable: Variable) -> Any:
        waiting = [variable]
        while waiting:  # a long chain of nodes would be too deep for recursion
            if (last := waiting[-1]) in self.known:
                waiting.pop()
            elif not last.owner:
                self.known[last] = _root(last)
            elif lacking := [x for x in _needs(last.owner) if x not in self.known]:
                waiting += lacking
            else:
                for output, value in zip(last.owner.outputs, self._run(last.owner), strict=True):
                    self.known.setdefault(output, _typed(value, output))
        return self.known[variable]

    def size(self, variable: Variable) -> tuple[int, ...] | None:
        """That a random variable was given."""
        size = variable.owner.op.size_param(variable.owner)
        found = None if size is None else self(size)
        return None if found is None else tuple(map(int, found))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """It may be that of a distribution which is only a part of another."""
        if variable in self.known:
            return np.shape(self.known[variable])
        if law := native(variable, self):
            return law.shape()
        found = jax.eval_shape(lambda key: Values(self.known, key)(variable), jax.random.key(0))
        return found.shape

    def _run(self, node: Any) -> list[Any]:
        op, kind = node.op, type(node.op).__name__
        if kind in ("Shape", "Shape_i"):
            shape = np.array(self._shape_of(node.inputs[0]), int)
            return [shape if kind == "Shape" else shape[op.i]]
        if _is_random(node):
            return self._drawn(node)
        inputs = [self.known[x] for x in node.inputs]
        if isinstance(op, CheckParameterValue):
            holds = jnp.all(jnp.array([jnp.all(x) for x in inputs[1:]]))
            return (
                [jnp.where(holds, inputs[0], -jnp.inf)]
                if op.can_be_replaced_by_ninf
                else inputs[:1]
            )
        if isinstance(op, CheckAndRaise) or kind in _UNCHANGED:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            return self._inside(op, inputs, None)
        if not any(isinstance(x, Array) for x in inputs):
            return _performed(node, inputs)
        if (stable := logarithms.stable(node, self)) is not None:
            return [stable]
        if "Subtensor" in kind:
            inputs[0] = jnp.asarray(inputs[0])
        found = (_OURS.get(kind) or _jax_form(node))(*inputs)
        return list(found) if isinstance(found, list | tuple) else [found]

    def _shape_of(self, variable: Variable) -> tuple[int, ...]:
        try:
            return np.shape(self(variable))
        except _Random:
            return self.shape(variable)

    def _inside(self, op: Any, inputs: list[Any], key: Array | None) -> list[Any]:
        inner = Values(dict(zip(op.inner_inputs, inputs, strict=True)), key)
        return [inner(x) if hasattr(x, "dtype") else None for x in op.inner_outputs]

    def _drawn(self, node: Any) -> list[Any]:
        if self._key is None:
            raise _Random(
                f"depends on a {node.op.name} distribution that is no variable of the model. "
                "Give that one a name"
            )
        self._key, key = jax.random.split(self._key)
        if law := native(node.default_output(), self):
            return [law.sample(key) if hasattr(x, "dtype") else None for x in node.outputs]
        if isinstance(node.op, OpFromGraph):
            return self._inside(node.op, list(map(self, node.inputs)), key)
        raise NotImplementedError


class _Random(Untranslatable):
    pass


def _is_random(node: Any) -> bool:
    return isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _needs(node: Any) -> list[Variable]:
    """The others ask for their inputs themselves."""
    is_lazy = _is_random(node) or type(node.op).__name__ in ("Shape", "Shape_i")
    return [] if is_lazy else node.inputs


def _root(variable: Variable) -> Any:
    """A view, since JAX remembers the precision in which it first saw an array."""
    if isinstance(variable, Constant):
        value = variable.data
    elif hasattr(variable, "get_value"):
        value = variable.get_value(borrow=True)
    else:
        raise Untranslatable(f"depends on {variable}, which has no value")
    return value.view() if isinstance(value, np.ndarray) else value


def _typed(value: Any, variable: Variable) -> Any:
    """PyTensor keeps small constants in small types, which would spoil the model's precision."""
    if isinstance(value, Array) and hasattr(variable, "dtype"):
        is_real = np.dtype(variable.dtype).kind == "f"
        return value.astype(float if is_real else jax.dtypes.canonicalize_dtype(variable.dtype))
    return value


def _performed(node: Any, inputs: list[Any]) -> list[Any]:
    if logarithms.scalar_name(node) == "Cast":  # which PyTensor would do one element at a time
        return [np.asarray(inputs[0]).astype(node.outputs[0].dtype)]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


@cache
def _dispatcher() -> Callable[..., Any]:
    with keeping_jax_settings():
        from pytensor.link.jax.dispatch import jax_funcify
    return jax_funcify


def _jax_form(node: Any) -> Callable[..., Any]:
    if node not in _JAX_FORMS:
        if any(type(x.type).__name__ == "RandomGeneratorType" for x in node.inputs):
            raise NotImplementedError
        try:
            with warnings.catch_warnings(action="ignore"):
                _JAX_FORMS[node] = _dispatcher()(node.op, node=node)
        except NotImplementedError:
            raise Untranslatable(
                f"uses the Op {node.op}, which has no JAX form. Write that step with PyTensor's "
                "own operations, or register one with pytensor.link.jax.dispatch.jax_funcify"
            ) from None
    return _JAX_FORMS[node]
