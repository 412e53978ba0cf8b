"""Catches an index that is out of range. JAX would clamp it, or drop it, without a word.

The traced model is run twice: as it is, and with such indices giving other results. One that
changes nothing is harmless, as when a mask hides it.
"""

import linecache
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.lax import GatherScatterMode as Mode

from vmp_ray.errors import InputError
from vmp_ray.inference.model.calling import source_paths
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import quick_jit

_STAND_IN = 0.731  # read in place of a clamped value: valid for most parameters, and unlike data
_SAME = 1e-5  # two compilations of one program agree to this

Step = Any  # an equation of a traced program


def check_indices(target: Target, outputs: Callable[..., Any], *inputs: Any) -> None:
    """`outputs` runs the model, and gives all that its indices could change."""
    program, leaves = jax.make_jaxpr(outputs)(*inputs), jax.tree.leaves(inputs)
    suspects = [
        (step, place) for step, place in _indexing(program.jaxpr, source_paths(target.model))
    ]
    if not suspects:
        return

    def results(steps: list[tuple[Step, Any]]) -> list[np.ndarray]:
        changed = _rewritten(program, {id(step) for step, _ in steps})
        return jax.device_get(quick_jit(core.jaxpr_as_fun(changed))(*leaves))

    def matter(steps: list[tuple[Step, Any]]) -> bool:
        pairs = zip(usual, results(steps), strict=True)
        return not all(np.allclose(a, b, rtol=_SAME, atol=0, equal_nan=True) for a, b in pairs)

    # Dropping the surplus of a scatter is a known idiom, so a column must be out of range too.
    suspects = [s for s in suspects if _is_read(s[0]) or _culprit(target, _lengths(s[0]), "")]
    usual = results([]) if suspects else []
    if not suspects or not matter(suspects):
        return
    while len(suspects) > 1:
        first, second = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
        suspects = first if matter(first) else second
    ((step, place),) = suspects
    code = linecache.getline(*place).strip() if place else ""
    where = f" at {place[0]}, line {place[1]} ({code})" if place else ""
    cause = _culprit(target, _lengths(step), code) or (
        " If you mean it to be clamped, write x.at[index].get(mode='clip')"
    )
    raise InputError(
        f"an index is out of range{where}, which JAX would pass over in silence.{cause}"
    )


def one_based_hint(target: Target, error: Exception) -> str:
    """For NumPy's own refusal of an index."""
    found = re.search(r"out of bounds for axis \d+ with size (\d+)", str(error))
    cause = _culprit(target, [int(found[1])], "") if found else ""
    return cause and f".{cause}"


def _culprit(target: Target, lengths: list[int], code: str) -> str:
    """Of the whole-numbered columns that are too large, the likeliest."""
    candidates = []
    for name, column in _columns(target.data):
        for length in lengths:
            if (excess := int(column.max()) - length) >= 0:
                is_named = bool(re.search(rf"\b{re.escape(name)}\b", code))
                candidates.append(((not is_named, excess), name, column, length))
    if not candidates:
        return ""
    _, name, column, length = min(candidates, key=lambda candidate: candidate[0])
    remedy = (
        "It looks 1-based: subtract 1 from it, in the data or in the model"
        if column.min() >= 1 and column.max() == length
        else "Number its groups from 0 with no gaps, or save them as text labels"
    )
    return (
        f" The column '{name}' runs from {column.min()} to {column.max()}, and indexes {length} "
        f"values, which are numbered 0 to {length - 1}. {remedy}"
    )


def _columns(data: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in data.items():
        if isinstance(value, dict) or hasattr(value, "columns"):
            yield from _columns(value)
        elif getattr(value, "ndim", 0) and (column := np.asarray(value)).dtype.kind in "iu":
            yield from [(str(name), column)] * bool(column.size)


def _is_read(step: Step) -> bool:
    return not step.primitive.name.startswith("scatter")


def _lengths(step: Step) -> list[int]:
    """Of the axes that a step indexes."""
    shape, numbers = step.invars[0].aval.shape, step.params.get("dimension_numbers")
    if step.primitive.name == "dynamic_slice":
        return [n for n, taken in zip(shape, step.params["slice_sizes"], strict=True) if taken < n]
    axes = numbers.start_index_map if _is_read(step) else numbers.scatter_dims_to_operand_dims
    return [shape[axis] for axis in axes]


def _is_unguarded(step: Step) -> bool:
    """Unless its author chose what an index out of range should give."""
    name, mode, fill = step.primitive.name, step.params.get("mode"), step.params.get("fill_value")
    if name == "gather":
        return mode != Mode.CLIP and (mode != Mode.FILL_OR_DROP or fill is None or fill != fill)
    if name == "dynamic_slice":
        sizes = zip(step.params["slice_sizes"], step.invars[0].aval.shape, strict=True)
        return all(taken in (1, length) for taken, length in sizes)
    return name.startswith("scatter") and mode != Mode.CLIP


def _inner_programs(step: Step) -> Iterator[Any]:
    for value in step.params.values():
        for part in value if type(value) is tuple else [value]:
            if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                yield getattr(part, "jaxpr", part)


def _indexing(program: Any, paths: frozenset[str], outer: Any = None) -> Iterator[tuple[Step, Any]]:
    """Each step with its file and line. A library's step takes the line of the call to it."""
    for step in program.eqns:
        trace = step.source_info.traceback
        own = ((f.file_name, f.line_num) for f in (trace.frames if trace else ()))
        place = next((found for found in own if found[0] in paths), outer)
        if _is_unguarded(step) and jnp.issubdtype(step.invars[0].aval.dtype, jnp.number):
            yield step, place
        for inner in _inner_programs(step):
            yield from _indexing(inner, paths, place)


def _rewritten(value: Any, chosen: set[int]) -> Any:
    if type(value) is tuple:
        return tuple(_rewritten(part, chosen) for part in value)
    if isinstance(value, core.ClosedJaxpr) and hasattr(value, "jaxpr") and value.jaxpr is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr, chosen))
    if not isinstance(value, core.Jaxpr):
        return value
    return value.replace(
        eqns=[
            _poisoned(step)
            if id(step) in chosen
            else step.replace(params={k: _rewritten(v, chosen) for k, v in step.params.items()})
            for step in value.eqns
        ]
    )


def _poisoned(step: Step) -> Step:
    """The same step, but with another result wherever its index is out of range."""
    if not _is_read(step):
        return step.replace(params=step.params | {"mode": Mode.CLIP})
    stand_in = np.asarray(_STAND_IN).astype(step.invars[0].aval.dtype).item()
    if step.primitive.name == "gather":
        return step.replace(
            params=step.params | {"mode": Mode.FILL_OR_DROP, "fill_value": stand_in}
        )

    def checked(array: Any, *starts: Any) -> Any:
        limits = np.subtract(array.shape, step.params["slice_sizes"])
        is_inside = jnp.all(
            jnp.array([(x >= 0) & (x <= n) for x, n in zip(starts, limits, strict=True)])
        )
        return jnp.where(is_inside, step.primitive.bind(array, *starts, **step.params), stand_in)

    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in step.invars)
    (call,) = jax.make_jaxpr(jax.jit(checked))(*shapes).eqns
    return step.replace(primitive=call.primitive, params=call.params)
