"""Finds the table in a text file or a workbook: its delimiter, its header and its rows."""

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vmp_ray import limits
from vmp_ray.errors import InputError, note
from vmp_ray.readers import numerals
from vmp_ray.readers.names import simplified, trimmed
from vmp_ray.readers.rows import Batch, Row, sheets, split, text_batches
from vmp_ray.readers.table import Table
from vmp_ray.readers.text import read_blocks

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_TOP_ROWS = 50  # in which the header is sought
_SAMPLE_LETTERS = 10**6  # from which the delimiter is judged
_TOTAL_ROUNDING = 1e-3  # a typed total may be rounded
_INDEX_NAMES = ("Unnamed: 0", "...1")  # what pandas and readr call row names that they read in
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(path: Path, expected: Collection[str] = ()) -> Table:
    """The header is the row that has most of the expected names, if any row has one."""
    names = set(map(simplified, expected))
    if path.suffix.lower() == ".xlsx":
        return _table(path, _best_sheet(path, names), names, "", quoted=False)
    blocks = read_blocks(path, limits.TABLE_BYTES) or [b""]
    start, last_lines = blocks[0].decode(), b"".join(blocks[-2:]).strip().rsplit(b"\n", 2)[-2:]
    quoted = all(line.startswith(b'"') for line in last_lines)
    if declared := re.match(r'"?sep=(.)"?\n', start):  # Excel's own hint
        blocks[0], delimiter = start[declared.end() - 1 :].encode(), declared[1]
    else:
        delimiter = _delimiter(path, start, names, quoted=quoted)
    batches = text_batches(path, blocks, delimiter)
    return _table(path, batches, names, delimiter, quoted=quoted)


def _delimiter(path: Path, text: str, names: set[str], *, quoted: bool) -> str:
    """The one that shows most of the names, gives even rows, and then gives most columns."""
    sample = text[:_SAMPLE_LETTERS]

    def fitness(delimiter: str) -> tuple[int, bool, int]:
        try:
            rows = list(itertools.islice(enumerate(split([sample], delimiter), 1), 2 * _TOP_ROWS))
        except csv.Error:
            return -1, False, 0
        filled = [row for row in rows[: -1 if sample != text else None] if _width(row[1])]
        if not filled:
            return -1, False, 0
        header, *body = filled[_header_index(filled, names) :]
        is_one_short = bool(body) and all(len(row) == len(header[1]) + 1 for _, row in body)
        is_one_short = is_one_short and any(trimmed(row[-1]) for _, row in body)
        firsts = pa.chunked_array([[trimmed(row[0]) for _, row in body]], pa.string())
        width = len(header[1]) + (is_one_short and _are_row_names(firsts, quoted))
        is_even = all(_width(row) <= width <= len(row) for _, row in body)
        # Any text is one even column by a delimiter that it lacks.
        is_even &= width > 1 or not set(header[1][0]) & set(",;\t")
        return _matches(header[1], names), is_even, width

    candidates = "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|"
    spaced = " " if re.match(r'"[^"]*"( "[^"]*")*\n"[^"]*" \S', sample) else ""  # R's write.table
    return max(candidates + spaced, key=fitness)


def _top(batches: Iterable[Batch]) -> list[Row]:
    """With one row more than the header is sought in."""
    return list(itertools.islice((row for batch in batches for row in batch.rows()), _TOP_ROWS + 1))


def _best_sheet(path: Path, names: set[str]) -> list[Batch]:
    """The first sheet that has any of the names, or else the first that is not empty."""
    fallback: list[Batch] = []
    for index, (title, batches) in enumerate(sheets(path)):
        top = _top(batches)
        if any(_matches(row, names) for _, row in top[:_TOP_ROWS]):
            if index:
                note(f"{path}: the table is read from the sheet '{title}'")
            return batches
        fallback = fallback or (batches if top else [])
    return fallback


def _width(cells: list[str]) -> int:
    """Up to the last cell that is not blank."""
    return next((n for n in range(len(cells), 0, -1) if trimmed(cells[n - 1])), 0)


def _matches(cells: list[str], names: set[str]) -> int:
    return len(names & set(map(simplified, cells)))


def _header_index(filled: list[Row], names: set[str]) -> int:
    top = filled[:_TOP_ROWS]
    counts = [_matches(cells, names) for _, cells in top]
    if max(counts):
        return counts.index(max(counts))
    pairs = enumerate(itertools.pairwise(top))
    return next((index for index, pair in pairs if not _is_title(*pair)), 0)


def _is_title(row: Row, below: Row) -> bool:
    own, next_ones = ([cell for cell in cells if trimmed(cell)] for _, cells in (row, below))
    is_above_text = not any(numerals.is_number(cell) or numerals.is_gap(cell) for cell in next_ones)
    if is_above_text:
        return len(own) < len(next_ones) or len(own) == 1 or below[0] > row[0] + 1
    return len(own) == 1 and len(next_ones) > 2 and not numerals.is_number(own[0])


def _are_row_names(firsts: pa.ChunkedArray, quoted: bool) -> bool:
    """R's write.table gives each row a name, and the header no cell above them."""
    if firsts.equals(pa.chunked_array([np.arange(1, len(firsts) + 1)]).cast(pa.string())):
        return True
    are_distinct = len(firsts.unique()) == len(firsts)
    return are_distinct and (quoted or not any(numerals.is_number(x.as_py()) for x in firsts))


def _table(
    path: Path, batches: Iterable[Batch], names: set[str], delimiter: str, *, quoted: bool
) -> Table:
    batches, seen = iter(batches), list[Batch]()
    top = _top(seen.append(batch) or batch for batch in batches)  # type: ignore[func-returns-value]
    start = _header_index(top, names) if top else 0
    if len(top) < start + 2:
        raise InputError(f"{path}: a table needs a row of names and at least one row of values")
    header_row, header = top[start]
    if start:
        note(f"{path}: row {header_row} is read as the header, and the rows above it are skipped")
    may_have_names = bool(delimiter) and len(top[start + 1][1]) == len(header) + 1
    body = (batch.below(header_row) for batch in itertools.chain(seen, batches))
    numbers, lengths, widths, cells = _gathered(body, _width(header) + may_have_names)
    is_one_short = (
        may_have_names and np.all(lengths == len(header) + 1) and np.any(widths == lengths)
    )
    if is_one_short and _are_row_names(cells[0], quoted):
        if delimiter == "," and not quoted and len(header) == 1:
            _refuse_decimal_commas(path, header[0], numbers[0], cells)
        note(f"{path}: the header is one cell short, so each row's first is read as its name")
        header = ["", *header]
    header = header[: _width(header)]
    header[0] = "" if header[0] in _INDEX_NAMES else header[0]
    is_uneven = (widths > len(header)) | ((lengths < len(header)) & bool(delimiter))
    if is_uneven[row := is_uneven.argmax()]:
        lacking = f", column '{header[lengths[row]]}'" if lengths[row] < len(header) else ""
        raise InputError(
            f"{path}, row {numbers[row]}{lacking}: it has {lengths[row]} cells, "
            f"and the header (row {header_row}) has {len(header)}"
        )
    table = Table(path, header, header_row, cells[: len(header)], numbers, delimiter)
    _refuse_totals(table)
    return table


def _gathered(
    batches: Iterable[Batch], columns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[pa.ChunkedArray]]:
    """The rows' numbers, lengths and widths, and the first columns' cells."""
    counts, cells = [], []
    for batch in batches:
        counts.append((batch.numbers, batch.lengths, batch.widths))
        cells.append([batch.column(index) for index in range(columns)])
    numbers, lengths, widths = map(np.concatenate, zip(*counts, strict=True))
    return numbers, lengths, widths, list(map(pa.chunked_array, zip(*cells, strict=True)))


def _refuse_decimal_commas(
    path: Path, name: str, number: int, cells: list[pa.ChunkedArray]
) -> None:
    joined = pc.binary_join_element_wise(*cells, ",")
    if all(numerals.is_number(cell.as_py()) for cell in joined):
        raise InputError(
            f"{path}, row {number}, column '{name}': '{joined[0]}' may be one number, or a row's "
            "name and a number. Use decimal points, or remove the row names"
        )


def _refuse_totals(table: Table) -> None:
    last = (cells[-1].as_py() for cells in table.cells)
    if len(table.row_numbers) < 3 or not any(map(_TOTAL.fullmatch, last)):
        return
    for column in table.columns:
        try:
            values = column.numbers().astype(float)
        except InputError:
            continue
        if values[-1] and math.isclose(values[:-1].sum(), values[-1], rel_tol=_TOTAL_ROUNDING):
            raise column.error(-1, "this row looks like the total of the others. Delete it")
