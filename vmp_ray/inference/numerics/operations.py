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
# Products of a dense factorisation of an m by n matrix, over m n min(m, n) (Golub and Van Loan).
_FACTORISATIONS = {
    "cholesky": 1 / 6,
    "lu": 1 / 3,
    "geqrf": 2 / 3,
    "geqp3": 2 / 3,
    "householder_product": 2 / 3,
    "tridiagonal": 2 / 3,
    "qr": 4 / 3,
    "hessenberg": 5 / 3,
    "eigh": 4.5,
    "svd": 10.5,
    "eig": 12.5,
    "schur": 12.5,
}


class Cost(NamedTuple):
    operations: float = 0.0
    elements: float = 0.0  # the same, with linear algebra counted only for its result
    is_open: bool = False  # whether it has a loop whose length depends on the values
    has_loop: bool = False

    @property
    def is_elementwise(self) -> bool:
        """Whether it has no loop and hardly any linear algebra, which would gain from a batch."""
        return not self.has_loop and self.operations <= 1.01 * self.elements


def cost_of(function: Callable[..., Any], *sizes: int, is_whole: bool = True) -> Cost:
    """Of a function of vectors of these sizes.

    Unless it `is_whole`, it leaves out branches, solves and factorisations.
    """
    vectors = (jax.ShapeDtypeStruct((size,), jax.numpy.result_type(float)) for size in sizes)
    return _cost(jax.make_jaxpr(function)(*vectors).jaxpr, 0, is_whole)


def count_operations(function: Callable[..., Any], *sizes: int) -> float:
    return cost_of(function, *sizes).operations


def _cost(program: Any, least: int, is_whole: bool) -> Cost:
    operations, elements, is_open, has_loop = Cost()
    needed = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if not needed.isdisjoint(map(id, step.outvars)):
            needed.update(map(id, step.invars))
            for part in _step_costs(step, least, is_whole):
                operations, elements = operations + part.operations, elements + part.elements
                is_open, has_loop = is_open or part.is_open, has_loop or part.has_loop
    return Cost(operations, elements, is_open, has_loop)


def _step_costs(step: Any, least: int, is_whole: bool) -> list[Cost]:
    name = step.primitive.name
    if bodies := _bodies(step, is_whole):
        trips = _USUAL_TRIPS if name == "while" else step.params.get("length", 1)
        costs = (_cost(body, _LEAST_IN_LOOP if trips > 1 else least, is_whole) for body in bodies)
        return [
            Cost(trips * x, trips * y, is_open or name == "while", has_loop or trips > 1)
            for x, y, is_open, has_loop in costs
        ]
    if name in ("broadcast_in_dim", "reshape", "squeeze"):
        return []
    size = max(sum(math.prod(getattr(x.aval, "shape", ())) for x in step.outvars), least)
    terms = _terms(step, size) if is_whole or name == "dot_general" else 0
    return [Cost(size * (1 + terms / _PRODUCTS_IN_A_UNIT), size)]


def _bodies(step: Any, is_whole: bool) -> list[Any]:
    """The programs that it runs. Mapped over draws, a `cond` runs all its branches."""
    values = list(step.params.values())
    if is_whole and hasattr(step.params.get("jaxprs"), "solve"):  # the rest are for derivatives
        values = [step.params["jaxprs"].solve]
    elif is_whole:
        values += [x for value in values if isinstance(value, tuple | list) for x in value]
    inner = (getattr(value, "jaxpr", value) for value in values)
    return [body for body in inner if hasattr(body, "eqns")]


def _terms(step: Any, size: int) -> float:
    """The products that go into each of the `size` values of its result."""
    name = step.primitive.name
    shapes: list[Any] = [getattr(x.aval, "shape", ()) for x in step.invars]
    if name == "dot_general":
        (summed, _), _ = step.params["dimension_numbers"]
        return math.prod(shapes[0][axis] for axis in summed)
    if name == "triangular_solve":
        return shapes[0][-1] / 2
    if name == "conv_general_dilated":
        outputs = shapes[1][step.params["dimension_numbers"].rhs_spec[0]]
        return math.prod(shapes[1]) / max(outputs, 1)
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * math.prod(shapes[0]) * min(shapes[0][-2:]) / max(size, 1)
    return 0
