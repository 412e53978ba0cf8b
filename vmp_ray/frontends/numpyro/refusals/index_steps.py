"""Finds the steps of a traced model that take an index, and runs it with those steps changed."""

import linecache
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.lax import GatherScatterMode as Mode

from vmp_ray.frontends.numpyro.calling import source_paths
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.inference.model.data_columns import ColumnPath, with_columns
from vmp_ray.inference.numerics.compiling import quick_jit

_STAND_IN = 0.731  # read in place of a clamped value: valid for most parameters, and unlike data
_SAME = 1e-5  # two compilations of one program agree to this

Equation = Any  # of a traced program
Address = tuple[Any, ...]  # of an equation. Two calls of one function share theirs, but not this.
# A read clamps an index, a scatter and one_hot drop it, and a wrap counts it from the end.
Kind = Literal["read", "scatter", "one_hot", "wrap"]
_TRIANGLES = "tril_indices", "triu_indices"


class Step(NamedTuple):
    kind: Kind
    equation: Equation
    address: Address
    place: tuple[str, int] | None  # a library's step takes the line of the call to it

    @property
    def code(self) -> str:
        return linecache.getline(*self.place).strip() if self.place else ""

    @property
    def where(self) -> str:
        return f" at {self.place[0]}, line {self.place[1]} ({self.code})" if self.place else ""

    @property
    def lengths(self) -> list[int]:
        """Of the axes that it indexes."""
        inputs, params = self.equation.invars, self.equation.params
        shape, numbers = inputs[0].aval.shape, params.get("dimension_numbers")
        if self.kind == "wrap":
            return [int(inputs[1].val)]
        if self.kind == "one_hot":
            counting = [e for e in params["jaxpr"].eqns if e.primitive.name == "iota"]
            return [e.outvars[0].aval.size for e in counting]
        if self.kind == "scatter":
            return [shape[axis] for axis in numbers.scatter_dims_to_operand_dims]
        if numbers is None:
            return [n for n, taken in zip(shape, params["slice_sizes"], strict=True) if taken < n]
        return [shape[axis] for axis in numbers.start_index_map]


@dataclass(frozen=True)
class Traced:
    model: NumPyroModel
    outputs: Callable[..., Any]  # of a model and the inputs: all that an index could change
    inputs: tuple[Any, ...]

    def having(self, columns: Mapping[ColumnPath, np.ndarray]) -> "Traced":
        data = with_columns(self.model.data, columns)
        return replace(self, model=replace(self.model, data=data))

    @cached_property
    def program(self) -> Any:
        return jax.make_jaxpr(partial(self.outputs, self.model))(*self.inputs)

    @cached_property
    def steps(self) -> list[Step]:
        return list(_steps(self.program.jaxpr, source_paths(self.model.function)))

    @cached_property
    def results(self) -> list[np.ndarray]:
        return self._run({})

    def _run(self, changed: Mapping[Address, Equation]) -> list[np.ndarray]:
        function = core.jaxpr_as_fun(_rewritten(self.program, changed))
        return jax.device_get(quick_jit(function)(*jax.tree.leaves(self.inputs)))

    def gives(self, results: list[np.ndarray]) -> bool:
        return all(
            a.shape == b.shape and np.allclose(a, b, rtol=_SAME, atol=0, equal_nan=True)
            for a, b in zip(self.results, results, strict=True)
        )

    def depends_on(self, steps: Iterable[Step]) -> bool:
        """Whether it matters what these steps make of an index that is not a position."""
        changed = {step.address: _poisoned(step) for step in steps}
        return bool(changed) and not self.gives(self._run(changed))

    @cached_property
    def stray_indices(self) -> dict[Address, np.ndarray]:
        """For each step but the reads, its indices, with 0 for those that are positions."""
        steps = [step for step in self.steps if step.kind != "read"]
        seen: dict[Address, list[np.ndarray]] = {step.address: [] for step in steps}
        self._run({step.address: _tapped(step, seen[step.address]) for step in steps})
        return {address: np.ravel(parts) for address, parts in seen.items()}


def _kind(equation: Equation, readers: Mapping[int, Equation]) -> Kind | None:
    """None also if the model's author chose what an index out of range should give."""
    name, params = equation.primitive.name, equation.params
    if name == "add":
        return "wrap" if _is_wrap(equation, readers) else None
    if params.get("name") == "_one_hot":
        return "one_hot"
    if name not in ("gather", "dynamic_slice") and not name.startswith("scatter"):
        return None
    array, mode, fill = equation.invars[0].aval, params.get("mode"), params.get("fill_value")
    if mode == Mode.CLIP or not jnp.issubdtype(array.dtype, jnp.number):
        return None
    if name == "gather":
        return "read" if mode != Mode.FILL_OR_DROP or fill is None or fill != fill else None
    if name == "dynamic_slice":
        sizes = zip(params["slice_sizes"], array.shape, strict=True)
        return "read" if all(taken in (1, length) for taken, length in sizes) else None
    return "scatter"


def _is_wrap(addition: Equation, readers: Mapping[int, Equation]) -> bool:
    """JAX writes `where(index < 0, index + length, index)` before it indexes."""
    (index, length), reader = addition.invars, readers.get(id(addition.outvars[0]))
    return (
        reader is not None
        and isinstance(length, core.Literal)
        and jnp.issubdtype(index.aval.dtype, jnp.signedinteger)
        and (reader.primitive.name == "select_n" or reader.params.get("name") == "_where")
        and any(var is index for var in reader.invars)
    )


def _steps(
    program: Any, paths: frozenset[str], inside: Address = (), outer: Any = None
) -> Iterator[Step]:
    readers = {id(var): equation for equation in program.eqns for var in equation.invars}
    for number, equation in enumerate(program.eqns):
        trace = equation.source_info.traceback
        places = ((f.file_name, f.line_num) for f in (trace.frames if trace else ()))
        place = next((found for found in places if found[0] in paths), outer)
        # These drop an index on purpose, and are part of every correlation matrix.
        if any(f.function_name.endswith(_TRIANGLES) for f in (trace.frames if trace else ())):
            continue
        if kind := _kind(equation, readers):
            yield Step(kind, equation, (*inside, number), place)
        for name, value in equation.params.items():
            parts = enumerate(value) if type(value) is tuple else [(None, value)]
            for branch, part in parts:
                if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                    address = (*inside, number, name)
                    if branch is not None:
                        address = (*address, branch)
                    yield from _steps(getattr(part, "jaxpr", part), paths, address, place)


def _rewritten(value: Any, changed: Mapping[Address, Equation], at: Address = ()) -> Any:
    if type(value) is tuple:
        return tuple(_rewritten(part, changed, (*at, n)) for n, part in enumerate(value))
    if isinstance(value, core.ClosedJaxpr) and hasattr(value, "jaxpr") and value.jaxpr is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr, changed, at))
    if not isinstance(value, core.Jaxpr):
        return value

    def rewritten(number: int, equation: Equation) -> Equation:
        params = {k: _rewritten(v, changed, (*at, number, k)) for k, v in equation.params.items()}
        return changed.get((*at, number), equation.replace(params=params))

    return value.replace(eqns=[rewritten(*pair) for pair in enumerate(value.eqns)])


def _computing(equation: Equation, function: Callable[..., Any]) -> Equation:
    """An equation with the same inputs and outputs, which calls this function."""
    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _is_stray(step: Step, index: Any) -> Any:
    if step.kind == "wrap":
        return index < 0
    return (index < 0) | (index >= np.squeeze(step.lengths)) | (index % 1 != 0)


def _poisoned(step: Step) -> Equation:
    """The same step, but with another result wherever its index is not a position."""
    equation = step.equation
    usual = partial(equation.primitive.bind, **equation.params)
    if step.kind == "wrap":
        return _computing(equation, lambda index, length: _another_position(index + length))
    if step.kind == "one_hot":
        return _computing(equation, lambda x: usual(jnp.where(_is_stray(step, x), 0 * x, x)))
    if step.kind == "scatter":
        return equation.replace(params=equation.params | {"mode": Mode.CLIP})
    stand_in = np.asarray(_STAND_IN).astype(equation.invars[0].aval.dtype).item()
    if equation.primitive.name == "gather":
        filling = {"mode": Mode.FILL_OR_DROP, "fill_value": stand_in}
        return equation.replace(params=equation.params | filling)

    def checked(array: Any, *starts: Any) -> Any:
        limits = np.subtract(array.shape, equation.params["slice_sizes"])
        is_inside = jnp.all(
            jnp.array([(x >= 0) & (x <= n) for x, n in zip(starts, limits, strict=True)])
        )
        return jnp.where(is_inside, usual(array, *starts), stand_in)

    return _computing(equation, checked)


def _another_position(position: Any) -> Any:
    """One that is still out of range stays so."""
    return jnp.where(position < 0, position, (position == 0).astype(position.dtype))


def _tapped(step: Step, seen: list[np.ndarray]) -> Equation:
    """The same step, which also adds its stray indices to the list each time that it runs."""
    equation, position = step.equation, int(step.kind == "scatter")

    def record(stray: Any) -> Any:
        seen.append(np.array(stray))
        return np.False_

    def tapped(*inputs: Any) -> Any:
        index, arguments = inputs[position], list(inputs)
        stray = jnp.where(_is_stray(step, index), index, 0).astype(np.float32)
        zero = jax.pure_callback(record, jax.ShapeDtypeStruct((), bool), stray)
        arguments[position] = index + zero  # or the callback would be compiled away
        return equation.primitive.bind(*arguments, **equation.params)

    return _computing(equation, tapped)
