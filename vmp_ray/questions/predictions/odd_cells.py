"""Names the cell of the new rows that is to blame for a failure: an infinity, or a fraction."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from vmp_ray.binding.new_rows import NewRows
from vmp_ray.errors import InputError, collected_doubts

T = TypeVar("T")


class OddCells(NamedTuple):
    """Those of one column."""

    name: str
    chosen: np.ndarray
    is_infinite: bool  # or else they are fractions, where the fit had whole numbers

    def text(self, rows: NewRows) -> str:
        places = np.argwhere(self.chosen)
        first, others = tuple(places[0]), len(set(places[:, 0])) - 1
        matrix = rows.fitted.matrices.get(self.name)
        name = (
            matrix[first[1]] if matrix else self.name.removeprefix(f"{rows.fitted.coding.table}/")
        )
        text = f"'{name}' is {rows.given[self.name][first]:g} in new row {first[0] + 1}"
        if others:
            text += f" (and {'infinite' if self.is_infinite else 'a fraction'} in {others} more)"
        return text if self.is_infinite else f"{text}, where the fit had whole numbers"


def odd_cells(rows: NewRows) -> Iterator[OddCells]:
    for name, new in rows.given.items():
        if new.dtype.kind != "f":
            continue
        if np.isinf(new).any():
            yield OddCells(name, np.isinf(new), is_infinite=True)
        fractions = np.isfinite(new) & (np.trunc(new) != new)
        if fractions.any() and np.asarray(rows.fitted.values[name]).dtype.kind in "biu":
            yield OddCells(name, fractions, is_infinite=False)


def mended(rows: NewRows, cells: list[OddCells]) -> NewRows:
    """With an ordinary fitted value in each of these cells."""
    given = dict(rows.given)
    for name, chosen, _ in cells:
        old = np.asarray(rows.fitted.values[name])
        ordinary = np.append(old[np.isfinite(old)], 1)[0]
        given[name] = np.where(chosen, ordinary, given[name])
        if np.array_equal(np.trunc(given[name]), given[name]) and np.isfinite(given[name]).all():
            given[name] = given[name].astype(old.dtype)
    return replace(rows, given=given)


def blamed(rows: NewRows, is_sound: Callable[[NewRows], bool]) -> OddCells | None:
    """Of rows that are not sound, the cells that spoil them though other odd ones are mended."""
    cells = list(odd_cells(rows))
    if not cells or not is_sound(mended(rows, cells)):
        return None
    for suspect in cells[:-1]:
        if not is_sound(mended(rows, [other for other in cells if other is not suspect])):
            return suspect
    return cells[-1]


def naming_odd_cells(rows: NewRows, attempt: Callable[[NewRows], T]) -> T:
    """The attempt's result. If it refuses the rows for an odd cell, the error names that cell."""

    def is_sound(other: NewRows) -> bool:
        try:
            with collected_doubts():
                attempt(other)
        except InputError:
            return False
        return True

    try:
        return attempt(rows)
    except InputError:
        if cells := blamed(rows, is_sound):
            raise InputError(
                f"{cells.text(rows)}, and the model cannot take that. Correct it, or remove the row"
            ) from None
        raise
