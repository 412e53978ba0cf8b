"""Catches an index that is out of range. JAX would clamp it, or drop it, without a word.

The traced model is run twice: as it is, and with such indices giving other results. One that
changes nothing is harmless, as when a mask hides it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vmp_ray.errors import InputError, located
from vmp_ray.frontends.numpyro.calling import source_paths
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.refusals.codes import check_codes, is_named, length_in
from vmp_ray.frontends.numpyro.refusals.index_steps import Step, Traced
from vmp_ray.inference.model.data_columns import columns_of


def check_indices(
    model: NumPyroModel,
    outputs: Callable[..., Any],
    *inputs: Any,
    fitted: Mapping[str, Any] | None = None,
) -> None:
    """`outputs` takes a model and the inputs, and gives all that an index could change.

    If the model's data are new rows, or end with them, `fitted` has the data of the fit.
    """
    traced = Traced(model, outputs, inputs)
    steps = traced.steps if traced.depends_on(traced.steps) else []
    # Dropping the surplus of a scatter is a known idiom, so a column must be out of range too.
    suspects = [
        step
        for step in steps
        if step.kind == "read" or (step.kind == "scatter" and _overflows(traced, step))
    ]
    if traced.depends_on(suspects):
        raise _out_of_range(traced, suspects)
    check_codes(traced, [step for step in steps if step.kind != "read"], fitted)


def _overflows(traced: Traced, step: Step) -> bool:
    """What it drops may be only a negative code, beside some other column of large numbers."""
    if not _culprit(traced.model, step.lengths, ""):
        return False
    return bool(np.any(traced.stray_indices[step.address] > 0))


def _out_of_range(traced: Traced, suspects: list[Step]) -> InputError:
    while len(suspects) > 1:
        first, second = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
        suspects = first if traced.depends_on(first) else second
    (step,) = suspects
    cause = _culprit(traced.model, step.lengths, step.code) or (
        " If you mean it to be clamped, write x.at[index].get(mode='clip')"
    )
    return InputError(
        f"an index is out of range{step.where}, which JAX would pass over in silence.{cause}"
    )


def one_based_hint(model: NumPyroModel, error: Exception) -> str:
    """Names the column that may be to blame, if NumPy itself has refused an index."""
    length, (place, _) = length_in(error), located(error, source_paths(model.function), quote=True)
    cause = _culprit(model, [length], place.partition(" (")[2]) if length else ""
    return f".{cause}" if cause else ""


def _culprit(model: NumPyroModel, lengths: list[int], code: str) -> str:
    """Of the whole-numbered columns that go beyond either end, the likeliest."""
    candidates = []
    for path, column in columns_of(model.data).items():
        if not np.issubdtype(column.dtype, np.integer):
            continue
        name = str(path[-1])
        for length in lengths:
            if (excess := max(int(column.max()), -1 - int(column.min())) - length) >= 0:
                candidates.append(((not is_named(name, code), excess), name, column, length))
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
