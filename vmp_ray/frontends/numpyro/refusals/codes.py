"""Catches a column's code that names no group, though the model runs: a negative or a fraction.

JAX's steps show what they make of one. NumPy's cannot be seen, so there the column is changed,
to find whether the model takes that code for another. The model's `x[-1]` is in no column.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError, doubt, located
from vmp_ray.frontends.numpyro.calling import source_paths
from vmp_ray.frontends.numpyro.refusals.index_steps import Address, Step, Traced
from vmp_ray.inference.model.data_columns import ColumnPath, columns_of, is_numeric, moved

_FAR = 2**20  # an index so far below 0 is out of any range
_FROM_PANDAS = "pandas gives -1 to a gap, and to a category that it does not know"


@dataclass(frozen=True)
class _Column:
    path: ColumnPath
    values: np.ndarray
    fitted: np.ndarray | None  # if the values are those of new rows, or end with them

    @property
    def name(self) -> str:
        return str(self.path[-1])

    @property
    def first_row(self) -> int:
        """Of those that the user has just given."""
        count = 0 if self.fitted is None else len(self.fitted)
        is_joined = 0 < count < len(self.values) and np.array_equal(
            self.values[:count], np.asarray(self.fitted), equal_nan=is_numeric(self.values)
        )
        return count if is_joined else 0

    @property
    def given(self) -> np.ndarray:
        return self.values[self.first_row :]

    @property
    def lowest(self) -> float:
        """NaN for text."""
        return _lowest(self.given)

    @property
    def is_below_the_fit(self) -> bool:
        return self.fitted is not None and self.lowest < _lowest(self.fitted)

    def cell(self, value: float) -> str:
        row = np.argwhere(self.given == value)[0, 0] + 1
        rows = "row" if self.fitted is None else "new row"
        return f"'{self.name}' is {value:g} in {rows} {row}"


def _lowest(values: np.ndarray) -> float:
    return np.fmin.reduce(values, axis=None).item() if is_numeric(values) else np.nan


def _is_whole(values: np.ndarray) -> bool:
    return is_numeric(values) and bool(np.all(np.isnan(values) | (np.trunc(values) == values)))


def check_codes(traced: Traced, steps: list[Step], fitted: Mapping[str, Any] | None) -> None:
    """`steps` are those that may have mattered. With `fitted` data, the others are new rows."""
    old = columns_of(fitted or {})
    columns = [
        _Column(path, values, old.get(path))
        for path, values in columns_of(traced.model.data).items()
    ]
    doubts: dict[ColumnPath, str] = {}
    for step, column, index in _strays_from_data(traced, steps, columns):
        if step.kind == "wrap":
            doubts.setdefault(column.path, _wrapped(column, index, step.lengths[0], step.where))
        elif step.kind == "scatter" and index > 0 and fitted is None:
            continue  # dropping the surplus is a known idiom
        elif not _is_dummy_coding(column, step.lengths[0]):
            doubts.setdefault(column.path, _dropped(column, index, step))
    for column in columns:
        found = (look(traced, column) for look in (_wrapped_unseen, _rounded, _gap_as_label))
        if column.path not in doubts and (text := next(filter(None, found), None)):
            doubts[column.path] = text
    for text in doubts.values():
        doubt(text)


def _strays_from_data(
    traced: Traced, steps: list[Step], columns: list[_Column]
) -> Iterator[tuple[Step, _Column, float]]:
    """A stray index comes from a column if it moves when that column's values do."""

    @cache
    def after_moving(*paths: ColumnPath) -> dict[Address, np.ndarray] | None:
        try:
            changed = {c.path: moved(c.values) for c in columns if c.path in paths}
            return traced.having(changed).stray_indices
        except Exception:  # the model need not take every such column
            return None

    def follows(step: Step, *moving: _Column) -> bool | None:
        found = after_moving(*(column.path for column in moving))
        if found is None or step.address not in found:
            return None
        return not np.array_equal(found[step.address], traced.stray_indices[step.address])

    for step in steps:
        strays = traced.stray_indices[step.address]
        if not strays.any() or follows(step, *columns) is False or not traced.depends_on([step]):
            continue
        ranked = sorted(columns, key=lambda c: _unlikeliness(c, step.code))
        for column in ranked:
            if follows(step, column):
                yield step, column, strays.min() if strays.min() < 0 else strays.max()
                break


def _unlikeliness(column: _Column, code: str) -> tuple[bool, ...]:
    is_whole = _is_whole(column.values)
    return not (is_whole and column.lowest < 0), not is_named(column.name, code), not is_whole


def is_named(name: str, code: str) -> bool:
    return bool(re.search(rf"\b{re.escape(name)}\b", code))


def _source(column: _Column, index: float) -> str:
    if is_numeric(column.values) and index in column.given:
        return f"{column.cell(index)}, and is an index"
    if index < 0 and (column.is_below_the_fit or _is_whole(column.values)):
        return f"{column.cell(column.lowest)}, and the column gives the index {index:g}"
    return f"the column '{column.name}' gives the index {index:g}"


def _wrapped(column: _Column, index: float, length: int, where: str) -> str:
    """A doubt, unless a code that the fit never had would pass for one that it had."""
    group = "the last" if index == -1 else f"number {index + length:g}"
    text = (
        f"{_source(column, index)}{where}. A negative index counts from the end, so it takes "
        f"{group} of {length} values, and {_FROM_PANDAS}"
    )
    if column.is_below_the_fit and column.lowest + length in np.asarray(column.fitted):
        raise InputError(f"{text}. Give those rows a code that the fit had, or remove them")
    return (
        f"{text}. Mask or remove those rows. If you mean it, write the index modulo the length, "
        f"as in x[index % {length}]"
    )


def _is_dummy_coding(column: _Column, length: int) -> bool:
    """As in `one_hot(group - 1, count - 1)`, where one sound code is dropped on purpose."""
    if not _is_whole(column.values):
        return False
    if column.fitted is not None and not np.isin(column.given, column.fitted).all():
        return False
    is_one_based = column.lowest >= 1 and np.nanmax(column.values) == length
    return column.lowest >= 0 and not is_one_based


def _dropped(column: _Column, index: float, step: Step) -> str:
    cause = f", and {_FROM_PANDAS}" if index < 0 else ""
    return (
        f"{_source(column, index)}{step.where}. The groups are numbered 0 to "
        f"{step.lengths[0] - 1}, so those rows fall in none{cause}. Correct their codes. If you "
        "mean it, leave them out with jnp.where or a mask, and give them the code 0"
    )


def _substituting(traced: Traced, column: _Column, cells: Any) -> Callable[[Any], Traced]:
    """The model with one value in these cells of the rows that were given."""
    chosen = np.zeros(column.values.shape, bool)
    chosen[column.first_row :] = cells

    def having(value: Any) -> Traced:
        values = column.values.astype(
            int if column.values.dtype.kind in "iu" else column.values.dtype
        )
        values[chosen] = value
        return traced.having({column.path: values})

    return having


def _wrapped_unseen(traced: Traced, column: _Column) -> str | None:
    """By NumPy, or by JAX with one Python number at a time."""
    lowest = column.lowest
    if not ((lowest < 0 or column.is_below_the_fit) and _is_whole(column.values)):
        return None
    having = _substituting(traced, column, column.given == lowest)
    length, where = _indexed_length(having(lowest - _FAR), column)
    if not (length and _agree(traced, having(lowest + length))):
        return None
    is_idle = _agree(traced, having(lowest + length - 1))
    if is_idle or _agree(traced, having(lowest - 2 * length)):  # the latter if it is periodic
        return None
    return _wrapped(column, lowest if lowest < 0 else -1, length, where)


def _indexed_length(far_below: Traced, column: _Column) -> tuple[int, str]:
    """What NumPy's error says of it, with the place, or else what the codes suggest."""
    try:
        far_below.program  # noqa: B018 (traces the model)
    except Exception as error:
        place, _ = located(error, source_paths(far_below.model.function), quote=True)
        if length := length_in(error):
            return length, f" at {place}" if place else ""
    codes = np.unique(column.values[(column.values >= 0) & np.isfinite(column.values)])
    return (int(codes[-1]) + 1 if column.lowest == -1 and len(codes) > 1 else 0), ""


def length_in(error: Exception) -> int:
    """Of the axis whose index NumPy has refused, or 0 for any other error."""
    found = re.search(r"out of bounds for axis \d+ with size (\d+)", str(error))
    return int(found[1]) if found else 0


def _agree(one: Traced, other: Traced) -> bool:
    try:
        return one.gives(other.results)
    except Exception:  # the model need not take every such column
        return False


def _rounded(traced: Traced, column: _Column) -> str | None:
    """A few fractions among codes, which the model cuts off, as when a mean has filled a gap."""
    known = column.values if column.fitted is None else column.fitted
    if column.values.dtype.kind != "f" or np.mean(np.trunc(known) == known) < 1 / 2:
        return None
    values = np.unique(column.values[np.isfinite(column.values)])
    fractions = np.intersect1d(values[values % 1 != 0], column.given)
    if column.fitted is None:
        is_codes = 2 * len(fractions) < len(values) - 1
    else:
        is_codes = _is_whole(column.fitted)
    if not (is_codes and len(fractions)):
        return None
    having = _substituting(traced, column, column.given == fractions[0])
    for code in (np.floor(fractions[0]), np.ceil(fractions[0])):
        neighbours = np.intersect1d(values, (code - 1, code + 1))
        if _agree(traced, having(code)) and not any(_agree(traced, having(n)) for n in neighbours):
            return (
                f"{column.cell(fractions[0])}, which is not a whole number, and the model takes "
                f"it for the code {code:g}. Correct it, or round the column if you mean that"
            )
    return None


def _gap_as_label(traced: Traced, column: _Column) -> str | None:
    """The model may make the codes itself, with pandas, and index with NumPy."""
    if column.values.dtype.kind not in "fO":
        return None
    gaps = pd.isna(column.given)
    if not gaps.any() or (is_numeric(column.values) and not _is_whole(column.values)):
        return None
    labels = pd.unique(column.values[pd.notna(column.values)]).tolist()
    having = _substituting(traced, column, gaps)
    if len(labels) < 2:
        return None
    highest = max(labels, key=float if is_numeric(column.values) else str)
    # The last as they appear, or as they sort. A gap that becomes 0 has been filled on purpose.
    for last in dict.fromkeys([labels[-1], highest]):
        other = next(label for label in labels if label != last)
        if last != 0 and _agree(traced, having(last)) and not _agree(traced, having(other)):
            return (
                f"'{column.name}' has gaps, which the model takes for {last!r}. That is what a "
                f"negative index does, and {_FROM_PANDAS}. Mask or remove those rows, or fill "
                "them in the table"
            )
    return None
