"""A rough count of the arithmetic in a function, from which the numbers of draws are budgeted.

It is read from the traced program, not timed, so results do not depend on the machine's load.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

ONE_SECOND = 5e9  # about as many operations as one CPU core does in a second
_PRODUCTS_IN_A_UNIT = 6  # of a matrix product, which is far quicker than elementwise code
_LEAST_IN_LOOP = 8  # for an operation in a loop, whose overhead outweighs a few elements
_USUAL_TRIPS = 30  # of a loop that ends when it likes, as an adaptive ODE solver's does


class Cost(NamedTuple):
    operations: float = 0.0
    elements: float = 0.0  # the same, with a matrix product counted only for its result
    is_open: bool = False  # whether it has a loop whose length depends on the values


def cost_of(function: Callable[..., Any], *sizes: int) -> Cost:
    """Of a function of vectors of these sizes."""
    vectors = (jax.ShapeDtypeStruct((size,), jax.numpy.result_type(float)) for size in sizes)
    return _cost(jax.make_jaxpr(function)(*vectors).jaxpr, least=0)


def count_operations(function: Callable[..., Any], *sizes: int) -> float:
    return cost_of(function, *sizes).operations


def _cost(program: Any, least: int) -> Cost:
    operations, elements, is_open = Cost()
    needed = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if not needed.isdisjoint(map(id, step.outvars)):
            needed.update(map(id, step.invars))
            for own in _step_costs(step, least):
                operations, elements = operations + own.operations, elements + own.elements
                is_open |= own.is_open
    return Cost(operations, elements, is_open)


def _step_costs(step: Any, least: int) -> list[Cost]:
    name = step.primitive.name
    inner = (getattr(value, "jaxpr", value) for value in step.params.values())
    if bodies := [body for body in inner if hasattr(body, "eqns")]:
        trips = _USUAL_TRIPS if name == "while" else step.params.get("length", 1)
        costs = (_cost(body, _LEAST_IN_LOOP if trips > 1 else least) for body in bodies)
        return [Cost(trips * x, trips * y, is_open or name == "while") for x, y, is_open in costs]
    if name in ("broadcast_in_dim", "reshape", "squeeze"):
        return []
    size = max(sum(math.prod(getattr(x.aval, "shape", ())) for x in step.outvars), least)
    if name != "dot_general":
        return [Cost(size, size)]
    (summed, _), _ = step.params["dimension_numbers"]
    terms = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
    return [Cost(size * (1 + terms / _PRODUCTS_IN_A_UNIT), size)]
