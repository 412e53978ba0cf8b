"""The distributions and supports for which NumPyro has no family, as PyMC's own graphs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytensor.tensor as pt
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import equal_computations

from vmp_ray.frontends.pymc.graph import Values, Variable

_PLAIN = {
    "LogTransform": constraints.positive,
    "LogExpM1": constraints.positive,
    "LogOddsTransform": constraints.unit_interval,
    "SimplexTransform": constraints.simplex,
    "CircularTransform": constraints.circular,
}


class OfGraph(dist.Distribution):
    def __init__(
        self,
        name: str,
        log_density: Callable[[Any], Array],
        draw: Callable[[Array], Array],
        shape: tuple[int, ...],
        joined: int,
        support: Any,
    ) -> None:
        """Its log density has one term for all of the last `joined` axes."""
        self.family, self._log_density, self._draw = name, log_density, draw
        self._summed = max(support.event_dim - joined, 0)
        self._support = constraints.independent(support, max(joined - support.event_dim, 0))
        batch = len(shape) - self._support.event_dim
        super().__init__(shape[:batch], shape[batch:], validate_args=False)

    @property
    def support(self) -> Any:
        return (
            self._support
            if self._support.reinterpreted_batch_ndims
            else self._support.base_constraint
        )

    def log_prob(self, value: Any, *_: Any) -> Array:
        shape = self.shape()
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), shape))
        logs = _over_first_axes(self._log_density, value, len(shape))
        return jnp.sum(logs, axis=tuple(range(-self._summed, 0)))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, sample_shape) if sample_shape else key
        return _over_first_axes(self._draw, keys, key.ndim)


def _over_first_axes(function: Callable[[Any], Any], array: Any, last: int) -> Array:
    for _ in range(array.ndim - last):
        function = jax.vmap(function)
    return jnp.asarray(function(array))


class Supports:
    """That of one variable, which is whatever PyMC's transform of it maps onto."""

    def __init__(self, variable: Variable, model: Any) -> None:
        self._variable = variable
        self._transform = model.rvs_to_transforms[variable]

    @cached_property
    def is_usual(self) -> bool:
        """Whether it is its distribution's whole support."""
        usual = _default_transform(self._variable.owner.op, self._variable)
        if self._transform is None or type(self._transform) is not type(usual):
            return self._transform is None
        if not hasattr(usual, "args_fn"):
            return True
        ends = zip(self._bounds, usual.args_fn(*self._variable.owner.inputs), strict=True)
        return all(
            x is y or (x is not None and y is not None and equal_computations([x], [y]))
            for x, y in ends
        )

    def shape(self, values: Values) -> tuple[int, ...]:
        """From PyMC's starting point, since not every distribution can be drawn from."""
        return np.shape(values(self._start))

    @cached_property
    def _start(self) -> Variable:
        return support_point(self._variable)

    @cached_property
    def _bounds(self) -> Any:
        return self._transform.args_fn(*self._variable.owner.inputs)

    @cached_property
    def graphs(self) -> dict[str, Variable]:
        transform, inputs = self._transform, self._variable.owner.inputs
        value = pt.tensor(dtype="float64", shape=(None,) * self._variable.ndim)
        forward = transform.forward(value, *inputs)
        free = pt.tensor(dtype="float64", shape=(None,) * forward.ndim)
        backward, log_jacobian = (
            transform.backward(free, *inputs),
            transform.log_jac_det(free, *inputs),
        )
        return {
            "value": value,
            "forward": forward,
            "free": free,
            "backward": backward,
            "log_jacobian": log_jacobian,
        }

    def at(self, values: Values, shape: tuple[int, ...]) -> Any:
        transform, kind = self._transform, type(self._transform).__name__
        if transform is None:
            return constraints.real
        if kind in _PLAIN:
            return _PLAIN[kind]
        if kind == "Ordered" and getattr(transform, "ascending", True):
            is_positive = getattr(transform, "positive", False)
            return (
                constraints.positive_ordered_vector if is_positive else constraints.ordered_vector
            )
        if kind in ("IntervalTransform", "Interval"):
            low, high = (None if x is None else values(pt.as_tensor(x)) for x in self._bounds)
            low, high = (None if _is_infinite(x) else x for x in (low, high))
            if low is None:
                return constraints.real if high is None else constraints.less_than(high)
            return (
                constraints.greater_than(low) if high is None else constraints.interval(low, high)
            )
        return _Image(_Onto(self.graphs, values, shape))


def _is_infinite(bound: Any) -> bool:
    return bound is None or (not isinstance(bound, Array) and bool((abs(bound) == math.inf).all()))


class _Onto(Transform):
    """PyMC's transform, backwards, of a whole value at once."""

    def __init__(self, graphs: dict[str, Variable], values: Values, shape: tuple[int, ...]) -> None:
        self._graphs, self._known, self._shape = graphs, dict(values.known), shape
        self._free = jax.eval_shape(self._inverse, jnp.zeros(shape)).shape
        self.domain = constraints.independent(constraints.real, len(self._free))
        self.codomain = constraints.independent(constraints.real, len(shape))

    def _of(self, output: str, given: str, array: Any) -> Array:
        def one(x: Any) -> Any:
            return Values(self._known | {self._graphs[given]: x})(self._graphs[output])

        return _over_first_axes(one, jnp.asarray(array), self._graphs[given].ndim)

    def __call__(self, x: Any) -> Array:
        return self._of("backward", "free", x)

    def _inverse(self, y: Any) -> Array:
        return self._of("forward", "value", y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        logs = self._of("log_jacobian", "free", x)
        return logs.reshape(*x.shape[: x.ndim - len(self._free)], -1).sum(axis=-1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[: len(shape) - len(self._shape)], *self._free)

    def tree_flatten(self) -> Any:
        return (), ((), vars(self))


class _Image(constraints.Constraint):
    def __init__(self, onto: _Onto) -> None:
        self.onto, self._event_dim = onto, onto.codomain.event_dim

    def __call__(self, value: Any) -> Array:
        again = self.onto(self.onto.inv(value))
        return jnp.isclose(again, value).all(axis=tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Any) -> Array:
        return self.onto(jnp.zeros(self.onto.inverse_shape(jnp.shape(prototype))))

    def tree_flatten(self) -> Any:
        return (), ((), vars(self))


biject_to.register(_Image, lambda support: support.onto)
