"""A table's columns as text, and their values as numbers."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from vmp_ray.errors import InputError
from vmp_ray.readers import numerals
from vmp_ray.readers.names import trimmed

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    names: list[str]
    header_row: int
    rows: list[list[str]]
    row_numbers: list[int]  # as a spreadsheet shows them
    delimiter: str  # empty for a workbook

    @cached_property
    def columns(self) -> list["Column"]:
        """Those that have a name."""
        return [Column(self, index) for index, name in enumerate(self.names) if name]

    @cached_property
    def decimal_marks(self) -> set[str]:
        numeric = (
            column.cells
            for column in self.columns
            if all(numerals.is_number(cell) or numerals.is_gap(cell) for cell in column.cells)
        )
        return {mark for cells in numeric for mark in map(numerals.decimal_mark, cells) if mark}


@dataclass(frozen=True)
class Column:
    table: Table
    index: int

    @property
    def name(self) -> str:
        return self.table.names[self.index]

    @cached_property
    def cells(self) -> list[str]:
        return [row[self.index] for row in self.table.rows]

    def error(self, row: int, problem: str) -> InputError:
        place = f"{self.table.path}, row {self.table.row_numbers[row]}, column '{self.name}'"
        return InputError(f"{place}: {problem}")

    def words(self) -> list[str]:
        words = list(map(trimmed, self.cells))
        if "" in words:
            raise self.error(words.index(""), "the value is missing")
        return words

    def numbers(self, *, gaps: bool = False) -> list[float]:
        """If gaps are allowed, they are NaN."""
        mark, values = self._decimal_mark(), []
        for row, cell in enumerate(self.cells):
            value = numerals.parse(cell, mark)
            if value is None:
                raise self.error(row, f"{cell.strip()[:60]!r} is not a number")
            if math.isnan(value) and not gaps:
                raise self.error(row, "the value is missing")
            values.append(value)
        return values

    def _decimal_mark(self) -> str:
        shown = _first_rows(list(map(numerals.decimal_mark, self.cells)))
        unclear = _first_rows(list(map(numerals.unclear_mark, self.cells)))
        if len(shown) > 1:
            first, second = sorted(shown.values())
            raise self.error(
                second,
                f"'{self.cells[second].strip()}' and '{self.cells[first].strip()}' "
                f"(row {self.table.row_numbers[first]}) have different decimal marks",
            )
        for mark, row in unclear.items():
            if shown:
                is_clear = mark in shown or numerals.groups_thousands(self.cells, mark)
            else:
                is_clear = len(unclear) == 1 and self._is_usual(mark)
            if not is_clear:
                raise self.error(
                    row,
                    f"the {_MARK_NAMES[mark]} in '{self.cells[row].strip()}' may mark decimals or "
                    "thousands. Remove thousands separators, or add a zero to a decimal",
                )
        return next(iter(shown or unclear), ".")

    def _is_usual(self, mark: str) -> bool:
        """Whether the rest of the table makes this the decimal mark."""
        table = self.table
        if marks := table.decimal_marks:
            return marks == {mark} or (len(marks) > 1 and (mark, table.delimiter) == (".", ","))
        if table.delimiter == ";":
            return mark == "," and not any(map(numerals.is_integer, self.cells))
        return mark == "."


def _first_rows(marks: list[str | None]) -> dict[str, int]:
    return {mark: marks.index(mark) for mark in ".," if mark in marks}
