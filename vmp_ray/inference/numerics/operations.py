"""A rough count of the arithmetic in a function, from which the numbers of draws are budgeted.

It is read from the traced program, not timed, so results do not depend on the machine's load.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

ONE_SECOND = 5e9  # about as many operations as one CPU core does in a second
_PRODUCTS_IN_A_UNIT = 6  # of a matrix product, which is far quicker than elementwise code


def count_operations(function: Callable[..., Any], *sizes: int, products: bool = True) -> float:
    """The array elements that a function of vectors of these sizes computes.

    Without `products`, a matrix product counts only for its result.
    """
    vectors = (jax.ShapeDtypeStruct((size,), jax.numpy.result_type(float)) for size in sizes)
    return _operations(jax.make_jaxpr(function)(*vectors).jaxpr, products)


def _operations(program: Any, products: bool) -> float:
    total, needed = 0.0, set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if needed.isdisjoint(map(id, step.outvars)):
            continue
        needed.update(map(id, step.invars))
        inner = [getattr(value, "jaxpr", value) for value in step.params.values()]
        size = sum(math.prod(getattr(result.aval, "shape", ())) for result in step.outvars)
        if nested := [_operations(body, products) for body in inner if hasattr(body, "eqns")]:
            total += step.params.get("length", 1) * sum(nested)
        elif step.primitive.name == "dot_general" and products:
            (summed, _), _ = step.params["dimension_numbers"]
            terms = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
            total += size * (1 + terms / _PRODUCTS_IN_A_UNIT)
        elif step.primitive.name not in ("broadcast_in_dim", "reshape", "squeeze"):
            total += size
    return total
