"""The arrays among a model's data, and copies of the data with some of them changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

ColumnPath = tuple[Any, ...]  # an argument's name, and a column's if the argument is a table


def columns_of(data: Any, table: ColumnPath = ()) -> dict[ColumnPath, np.ndarray]:
    found: dict[ColumnPath, np.ndarray] = {}
    for name, value in data.items():
        if isinstance(value, dict) or hasattr(value, "columns"):
            found |= columns_of(value, (*table, name))
        elif is_array(value) and value.size:
            found[*table, name] = np.asarray(value)
    return found


def with_columns(data: Any, changed: Mapping[ColumnPath, Any]) -> Any:
    """A pandas column keeps its kind."""
    copy = data.copy() if hasattr(data, "columns") else dict(data)
    for (name, *rest), values in changed.items():
        old = copy[name]
        if rest:
            copy[name] = with_columns(old, {tuple(rest): values})
        elif hasattr(old, "categories"):
            copy[name] = type(old)(values, dtype=old.dtype)
        elif hasattr(old, "cat"):
            copy[name] = type(old.array)(values, dtype=old.dtype)
        else:
            copy[name] = values
    return copy


def is_array(value: Any) -> bool:
    """Of NumPy, JAX or pandas, and not a lone number or a sparse matrix."""
    return hasattr(value, "take") and bool(getattr(value, "ndim", 0))


def is_numeric(column: np.ndarray) -> bool:
    return column.dtype.kind in "iuf"


def moved(column: np.ndarray) -> np.ndarray:
    """Each value in the next row, or other values if that would change nothing."""
    if column.dtype.kind in "biuf" and np.all(column == column[:1]):
        return column + 1 if is_numeric(column) else ~column
    return np.roll(column, 1, axis=0)
