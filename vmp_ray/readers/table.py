"""A table's columns as text, and their values as numbers or labels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vmp_ray.errors import InputError, doubt, note
from vmp_ray.readers import numerals
from vmp_ray.readers.labels import check_label_cells, error_problem, is_error
from vmp_ray.readers.levels import level_codes, levels_entry
from vmp_ray.readers.spellings import SAMPLED_ROWS, merged_pair
from vmp_ray.readers.threads import in_threads

_MARK_NAMES = {".": "point", ",": "comma"}
_GAPS = pa.array(
    sorted({form(gap) for gap in (*numerals.GAPS, "NaN") for form in (str, str.upper)})
)
_LONGEST_INTEGER = 18  # digits, which always fit in 64 bits


class Gap(InputError):
    """A value is missing."""


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    names: list[str]
    header_row: int
    cells: list[pa.ChunkedArray]  # by column, and trimmed
    row_numbers: np.ndarray  # as a spreadsheet shows them
    delimiter: str  # empty for a workbook
    quoted_na: int = 0  # cells that are "NA", where quotes are what marks text

    def place(self, row: int) -> str:
        return f"{self.path}, row {self.row_numbers[row]}"

    @cached_property
    def has_na_label(self) -> bool:
        """Whether every NA among text is quoted, which is how R tells Namibia from a gap."""
        texts = (column.cells for column in self.columns if column.is_text)
        counts = (pc.sum(pc.equal(cells, "NA")).as_py() for cells in texts)
        return self.quoted_na > 0 and self.quoted_na == sum(counts)

    @cached_property
    def columns(self) -> list["Column"]:
        """Those that have a name."""
        return [Column(self, index) for index, name in enumerate(self.names) if name]

    @cached_property
    def decimal_marks(self) -> set[str]:
        numeric = (
            column.samples
            for column in self.columns
            if all(numerals.is_number(cell) or numerals.is_gap(cell) for cell in column.samples)
        )
        return {mark for cells in numeric for mark in map(numerals.decimal_mark, cells) if mark}


class _Plain(NamedTuple):
    """A column of bare numbers and gaps, which Arrow can parse without our help."""

    values: np.ndarray
    mark: str  # the one that occurs in it, if any


@dataclass(frozen=True)
class Column:
    table: Table
    index: int

    @property
    def name(self) -> str:
        return self.table.names[self.index]

    @property
    def cells(self) -> pa.ChunkedArray:
        return self.table.cells[self.index]

    def place(self, row: int) -> str:
        return f"{self.table.place(row)}, column '{self.name}'"

    def error(self, row: int, problem: str, kind: type[InputError] = InputError) -> InputError:
        return self._error(self.table.row_numbers[row], problem, kind)

    def _error(self, number: int, problem: str, kind: type[InputError]) -> InputError:
        return kind(f"{self.table.path}, row {number}, column '{self.name}': {problem}")

    def words(self) -> list[str]:
        self._refuse_blank_rows()
        words = self.cells.to_pylist()
        if "" in words:
            raise self.error(words.index(""), "the value is missing", Gap)
        return words

    @property
    def is_bare(self) -> bool:
        """Whether it holds only plain numbers and gaps."""
        return self._plain is not None

    @cached_property
    def is_text(self) -> bool:
        """If half of its distinct values are numbers, the others are more likely slips."""
        cells = [cell for cell in self.samples if not numerals.is_gap(cell)]
        numbers = sum(
            numerals.is_number(cell) or numerals.parse(cell) is not None for cell in cells
        )
        return 2 * numbers < len(cells)

    def labels(self, *, gaps: bool = False) -> pd.Categorical:
        """In sorted order."""
        kept = [cell for cell in self._distinct if not numerals.is_gap(cell)]
        if not gaps and "NA" in self._distinct and self.table.has_na_label:
            note(f"{self.place(self._row_of('NA'))}: NA is in quotes, so it is read as a label")
            kept.append("NA")
        labels = self._among(sorted(kept))
        cell = self.cells[int(labels.isna().argmax())].as_py()  # the first gap, if there is one
        if not gaps and cell not in ("", *kept):
            problem = (
                f"the value is missing, since {cell!r} marks a gap. If it is a label, write "
                + levels_entry(self.name, sorted([cell, *kept]))
            )
            raise self.error(self._row_of(cell), problem, Gap)
        self._check_gaps(labels.isna(), gaps)
        check_label_cells(labels, self.name, self.place)
        return labels

    def texts(self) -> pd.Categorical:
        """The cells that are neither numbers nor gaps, unchecked."""
        cells = (cell for cell in self._distinct if not numerals.is_gap(cell))
        return self._among([cell for cell in cells if self.is_text or not numerals.is_number(cell)])

    def _among(self, labels: list[str]) -> pd.Categorical:
        codes = pc.index_in(self.cells, pa.array(labels, pa.string())).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, labels)

    def _by_row(self, of_distinct: Sequence[float | None] | np.ndarray) -> np.ndarray:
        return np.array(of_distinct)[pc.index_in(self.cells, pa.array(self._distinct)).to_numpy()]

    def as_written(self, levels: Sequence[str], *, gaps: bool) -> pd.Categorical:
        distinct = self._distinct
        cells = distinct if self.table.delimiter else [_unpadded(x, levels) for x in distinct]
        places = level_codes(
            cells, levels, lambda index, problem: self.error(self._row_of(distinct[index]), problem)
        )
        codes = self._by_row(places)
        self._check_gaps(codes < 0, gaps)
        return pd.Categorical.from_codes(codes, list(levels))

    def numbers(self, *, gaps: bool = False) -> np.ndarray:
        """If gaps are allowed, they are NaN."""
        self._check_gaps(np.isnan(self._numbers), gaps)
        self._doubt_thousands()
        self._doubt_merged_labels()
        return self._numbers

    @cached_property
    def _numbers(self) -> np.ndarray:
        mark = self._decimal_mark()
        if self._plain:
            return self._plain.values
        values = [numerals.parse(cell, mark) for cell in self._distinct]
        if None in values:
            cell = self._distinct[values.index(None)]
            problem = (
                f"{cell[:60]!r} is not a number. Mend it, or empty it if the value is missing. "
                f"If the column holds labels, write {levels_entry(self.name, self._distinct)}"
            )
            raise self.error(self._row_of(cell), error_problem(cell) if is_error(cell) else problem)
        return self._by_row(values)

    def rough_numbers(self) -> np.ndarray:
        """Unchecked, with NaN for whatever is no number."""
        if self._plain:
            return self._plain.values
        try:
            mark = self._decimal_mark()
        except InputError:
            mark = "."
        return self._by_row(np.array([numerals.parse(x, mark) for x in self._distinct], float))

    def _doubt_thousands(self) -> None:
        """Where no cell of the column shows that its mark, as in 1.234, is a decimal one."""
        unclear = _first_by_mark(self.samples, numerals.unclear_mark)
        if not unclear or _first_by_mark(self.samples, numerals.decimal_mark):
            return
        ((mark, cell),) = unclear.items()
        is_marked = pc.match_substring(self.cells, mark).to_numpy()
        marked, bare = (abs(self._numbers[rows]) for rows in (is_marked, ~is_marked))
        bare = bare[bare > 0]
        # 738 is nearer to 1002 than to 1.002.
        is_apart = len(bare) > 0 and np.median(bare) > np.sqrt(1000) * np.median(marked)
        is_shown = self.table.decimal_marks or (mark, self.table.delimiter) == (".", ",")
        if is_apart or not is_shown:
            doubt(
                f"{self.place(self._row_of(cell))}: the {_MARK_NAMES[mark]} in '{cell}' is read as "
                "a decimal mark, but it may mark thousands, here and in the rest of the column. "
                f"Remove thousands separators, or write this cell as {cell}0"
            )

    def _doubt_merged_labels(self) -> None:
        values = self._numbers
        if len(values) > SAMPLED_ROWS and len(pd.unique(values[:SAMPLED_ROWS])) > SAMPLED_ROWS / 2:
            is_padded = pc.and_(pc.starts_with(self.cells, "0"), values != 0)
            if values.dtype.kind == "f" or not pc.any(is_padded).as_py():
                return  # measurements, which are too many to compare
        if len(self._distinct) == len(pd.unique(values)):
            return
        if pair := merged_pair(self._distinct, self._decimal_mark(), len(values)):
            first, second = pair
            doubt(
                f"{self.place(self._row_of(second))}: '{second}' is read as the same number as "
                f"'{first}' (row {self.table.row_numbers[self._row_of(first)]}). If they are the "
                "same, write them alike. If they are labels, write "
                + levels_entry(self.name, self._distinct)
            )

    def _check_gaps(self, is_gap: np.ndarray, are_allowed: bool) -> None:
        self._refuse_blank_rows()
        if not are_allowed and is_gap.any():
            raise self.error(int(is_gap.argmax()), "the value is missing", Gap)

    def _refuse_blank_rows(self) -> None:
        """In a table of one column, a blank row may be a gap or only spacing."""
        table = self.table
        if len(table.names) > 1 or table.row_numbers[-1] - table.header_row == len(self.cells):
            return
        steps = np.diff(table.row_numbers, prepend=table.header_row)
        if len(steps) == 1 or np.any(steps != 2):  # unless it is double spaced
            row = int(np.argmax(steps > 1))
            problem = (
                "the value is missing. Write a gap as NA. If the row is only spacing, delete it"
            )
            raise self._error(table.row_numbers[row] - steps[row] + 1, problem, InputError)

    @cached_property
    def _distinct(self) -> list[str]:
        """In order of first appearance."""
        return self.cells.unique().to_pylist()

    def _row_of(self, cell: str) -> int:
        return int(pc.index(self.cells, cell).as_py())

    @cached_property
    def _plain(self) -> _Plain | None:
        for cells in self._with_and_without_gaps():
            letters = _letters(cells)
            mark = next((sign for sign in ",." if sign.encode() in letters), "")
            if letters.strip(b"eE" + mark.encode()):
                continue
            is_whole = not (letters or cells.null_count) and _longest(cells) <= _LONGEST_INTEGER
            kind = pa.int64() if is_whole else pa.float64()
            try:
                pointed = pc.replace_substring(cells, ",", ".") if mark == "," else cells
                return _Plain(_cast(pointed, kind), mark)
            except pa.ArrowInvalid:
                continue
        return None

    def _with_and_without_gaps(self) -> Iterator[pa.ChunkedArray]:
        yield self.cells
        yield pc.if_else(pc.is_in(self.cells, _GAPS), pa.scalar(None, pa.string()), self.cells)

    @cached_property
    def samples(self) -> list[str]:
        """Cells that show how all are written: the distinct ones, or a few of a plain column."""
        if not self._plain:
            return self._distinct
        if not (mark := self._plain.mark):
            return ["0"]

        def is_unclear(cells: pa.Array) -> pa.Array:
            return pc.match_substring_regex(cells, f"^{numerals.EITHER}$")

        if clear := self._first(lambda x: pc.and_not(pc.match_substring(x, mark), is_unclear(x))):
            return clear
        return self._first(is_unclear) + self._first(
            lambda x: pc.match_substring_regex(x, r"^[+-]?\d+$")
        )

    def _first(self, test: Callable[[pa.Array], pa.Array]) -> list[str]:
        found = (chunk.filter(test(chunk)) for chunk in self.cells.chunks)
        return next((cells[:1].to_pylist() for cells in found if len(cells)), [])

    def _decimal_mark(self) -> str:
        shown = _first_by_mark(self.samples, numerals.decimal_mark)
        unclear = _first_by_mark(self.samples, numerals.unclear_mark)
        if len(shown) > 1:
            first, second = sorted(shown.values(), key=self._row_of)
            raise self.error(
                self._row_of(second),
                f"'{second}' and '{first}' (row {self.table.row_numbers[self._row_of(first)]}) "
                "have different decimal marks",
            )
        for mark, cell in unclear.items():
            if shown:
                is_clear = mark in shown or numerals.groups_thousands(self.samples, mark)
            else:
                is_clear = len(unclear) == 1 and self._is_usual(mark)
            if not is_clear:
                raise self.error(
                    self._row_of(cell),
                    f"the {_MARK_NAMES[mark]} in '{cell}' may mark decimals or "
                    "thousands. Remove thousands separators, or add a zero to a decimal",
                )
        return next(iter(shown or unclear), ".")

    def _is_usual(self, mark: str) -> bool:
        """Whether the rest of the table makes this the decimal mark."""
        table = self.table
        if marks := table.decimal_marks:
            return marks == {mark} or (len(marks) > 1 and (mark, table.delimiter) == (".", ","))
        if table.delimiter == ";":
            return mark == "," and not any(map(numerals.is_integer, self.samples))
        return mark == "."


def _unpadded(cell: str, levels: Sequence[str]) -> str:
    """Without the zero that a workbook's stored number was given, to put its point beyond doubt."""
    is_padded = cell.endswith("0") and numerals.unclear_mark(cell[:-1]) and cell not in levels
    return cell[:-1] if is_padded else cell


def _letters(cells: pa.ChunkedArray) -> bytes:
    """The cells' decimal marks and letters. Arrow refuses other symbols, but reads inf and 0x1."""
    found = set[int]()
    for buffer in filter(None, (chunk.buffers()[-1] for chunk in cells.chunks)):
        content = np.frombuffer(buffer, np.uint8)
        found.update([mark for mark in set(b".,") - found if np.any(content == mark)])
        if content.max() > ord("9"):
            found.update(np.unique(content[content > ord("9")]).tolist())
    return bytes(found)


def _longest(cells: pa.ChunkedArray) -> int:
    return pc.max(pc.binary_length(cells)).as_py() or 0


def _cast(cells: pa.ChunkedArray, kind: pa.DataType) -> np.ndarray:
    """A chunk at a time and in place, so that the column is never held twice."""
    values = np.empty(len(cells), kind.to_pandas_dtype())
    places = np.split(values, np.cumsum(list(map(len, cells.chunks)))[:-1])

    def fill(index: int) -> None:
        places[index][:] = cells.chunk(index).cast(kind).to_numpy(zero_copy_only=False)

    list(in_threads(fill, range(cells.num_chunks)))
    return values


def _first_by_mark(cells: list[str], mark_of: Callable[[str], str | None]) -> dict[str, str]:
    marks = list(map(mark_of, cells))
    return {mark: cells[marks.index(mark)] for mark in ".," if mark in marks}
