"""Data for the random-effects model: simulated, or from a wide or a long table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.readers.data import by_name, entries_of

_SURE_COUNT = 5  # values that rise by one; fewer could be real data


def simulate() -> dict[str, Any]:
    """Eight observations in each of ten groups, at m = 0, s = 1, g1 = 1.5 and g2 = 0.5."""
    rng = np.random.RandomState(1)  # NumPy promises that this generator's stream never changes
    values = rng.normal(rng.normal(0, 1, 10), 0.5 / rng.gamma(1.5, size=10), (8, 10))
    return _padded(list(values.T))


def read_groups(path: Path) -> dict[str, Any]:
    """A file's `group` labels and their `value`s. Or else every entry, with blanks as NaN."""
    long = ("group", "value")
    entries = entries_of(path, long)
    if "group" not in (chosen := by_name(entries, long)):
        every = by_name(entries, (), and_others=True)
        return {name: entry.numbers_with_gaps() for name, entry in every.items()}
    return {name: e.labels() if name == "group" else e.numbers() for name, e in chosen.items()}


def from_table(columns: Mapping[str, Any]) -> dict[str, Any]:
    """`group` and `value` columns, or else a column for each group. Blank cells are NaN."""
    if "group" not in columns:
        _refuse_row_numbers(columns)
        if np.ndim(columns.get("Y", 0)) == 2:  # the model's own matrix, from JSON or npz
            columns = {f"Y[:, {j}]": column for j, column in enumerate(np.transpose(columns["Y"]))}
        return _padded([_group(name, column) for name, column in columns.items()])
    if "value" not in columns:
        raise InputError("a table with a 'group' column needs a 'value' column too")
    labels, values = np.asarray(columns["group"]), np.asarray(columns["value"], float)
    if labels.shape != values.shape or values.ndim != 1:
        raise InputError("'group' and 'value' must be columns of the same length")
    if (missing := np.flatnonzero(np.equal(labels.astype(object), None) | (labels != labels))).size:  # type: ignore[call-overload]
        raise InputError(f"observation {missing[0] + 1} has no group")
    # Numbered groups are in ascending order, and named ones in order of first appearance.
    order = np.unique(labels) if labels.dtype.kind in "iuf" else dict.fromkeys(labels)
    return _padded([values[labels == label] for label in order])


def _refuse_row_numbers(columns: Mapping[str, Any]) -> None:
    if not columns:
        raise InputError("it has no groups")
    name, first = next(iter(columns.items()))
    if (
        np.ndim(first) == 1
        and len(first) >= _SURE_COUNT
        and first[0] in (0, 1)
        and (np.diff(first) == 1).all()
    ):
        raise InputError(
            f"column '{name}' looks like row numbers, not a group. Remove it, or blank its name"
        )


def _group(name: str, column: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(column, dtype=float))
    length = int(np.sum(~np.isnan(values)))
    if values.ndim != 1 or not length:
        raise InputError(f"'{name}' is not a column of one group's values")
    if (missing := np.flatnonzero(np.isnan(values[:length]))).size:
        raise InputError(
            f"value {missing[0] + 1} of column '{name}' is missing. A shorter group may have "
            "blanks only at its end"
        )
    return values[:length]


def _padded(groups: list[np.ndarray]) -> dict[str, Any]:
    lengths = np.array([len(group) for group in groups])
    present = np.arange(lengths.max())[:, None] < lengths
    values = np.zeros(present.shape)
    values.T[present.T] = np.concatenate(groups)
    return {"Y": values, "present": present}
