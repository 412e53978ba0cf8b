"""Catches an index that is out of range. JAX would clamp it, or drop it, without a word.

The traced model is run twice: as it is, and with such indices giving other results. One that
changes nothing is harmless, as when a mask hides it.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from vmp_ray.errors import InputError, located
from vmp_ray.frontends.numpyro.calling import source_paths
from vmp_ray.frontends.numpyro.data_columns import columns_of
from vmp_ray.frontends.numpyro.refusals.codes import check_codes, is_named, length_in
from vmp_ray.frontends.numpyro.refusals.index_steps import Step, Traced
from vmp_ray.inference.model.target import Target


def check_indices(
    target: Target, outputs: partial[Any], *inputs: Any, fitted: Mapping[str, Any] | None = None
) -> None:
    """`outputs` runs the target, its one bound argument, and gives all that an index could change.

    If the target's data are new rows, or end with them, `fitted` has the data of the fit.
    """
    traced = Traced(target, outputs.func, inputs)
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
    if not _culprit(traced.target, step.lengths, ""):
        return False
    return bool(np.any(traced.stray_indices[step.address] > 0))


def _out_of_range(traced: Traced, suspects: list[Step]) -> InputError:
    while len(suspects) > 1:
        first, second = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
        suspects = first if traced.depends_on(first) else second
    (step,) = suspects
    cause = _culprit(traced.target, step.lengths, step.code) or (
        " If you mean it to be clamped, write x.at[index].get(mode='clip')"
    )
    return InputError(
        f"an index is out of range{step.where}, which JAX would pass over in silence.{cause}"
    )


def one_based_hint(target: Target, error: Exception) -> str:
    """For NumPy's own refusal of an index."""
    length, (place, _) = length_in(error), located(error, source_paths(target.model), quote=True)
    cause = _culprit(target, [length], place.partition(" (")[2]) if length else ""
    return cause and f".{cause}"


def _culprit(target: Target, lengths: list[int], code: str) -> str:
    """Of the whole-numbered columns that go beyond either end, the likeliest."""
    candidates = []
    for path, column in columns_of(target.data).items():
        name = str(path[-1])
        for length in lengths if np.issubdtype(column.dtype, np.integer) else ():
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
