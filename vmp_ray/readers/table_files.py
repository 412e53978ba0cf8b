"""Finds the table in a text file or a workbook: its delimiter, its header and its rows."""

import csv
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vmp_ray import limits
from vmp_ray.errors import InputError, note
from vmp_ray.readers import numerals
from vmp_ray.readers.header import TOP_ROWS, header_index, matches, top_rows
from vmp_ray.readers.names import simplified, trimmed
from vmp_ray.readers.rows import Batch, split, text_batches
from vmp_ray.readers.sheet_choice import data_sheet
from vmp_ray.readers.summary_search import search_table
from vmp_ray.readers.table import Table
from vmp_ray.readers.text import read_blocks

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_SAMPLE_LETTERS = 10**6  # from which the delimiter is judged
_CELL_BYTES, _ROW_BYTES = 7, 24  # of memory beside the text, by benchmarks/speed/reading.py
_INDEX_NAMES = ("Unnamed: 0", "...1")  # what pandas and readr call row names that they read in


def read_table(path: Path, expected: Collection[str] = (), declared: Collection[str] = ()) -> Table:
    """The header is the row that has most of the expected names, if any row has one.

    The declared labels are those of real rows, however much they look like summaries.
    """
    names = set(map(simplified, expected))
    if path.suffix.lower() == ".xlsx":
        table = _table(path, data_sheet(path, names), names, "", quoted=False)
    else:
        table = _text_table(path, names)
    search_table(table, names, declared)
    return table


def _text_table(path: Path, names: set[str]) -> Table:
    blocks = read_blocks(path) or [b""]
    start, last_lines = blocks[0].decode(), b"".join(blocks[-2:]).strip().rsplit(b"\n", 2)[-2:]
    quoted = all(line.startswith(b'"') for line in last_lines)
    if declared := re.match(r'"?sep=(.)"?\n', start):  # Excel's own hint
        blocks[0], delimiter = start[declared.end() - 1 :].encode(), declared[1]
    else:
        delimiter = _delimiter(path, start, names, quoted=quoted)
    _check_memory(path, blocks, delimiter)
    table = _table(path, text_batches(path, blocks, delimiter), names, delimiter, quoted=quoted)
    return replace(table, quoted_na=_quoted_na(blocks, delimiter))


def _quoted_na(blocks: list[bytes], delimiter: str) -> int:
    """How many cells are "NA", in a file that leaves its numbers bare, as R does."""
    count = sum(block.count(b'"NA"') for block in blocks if b'"' in block)
    bare_number = rf"(?m)(?:^|{re.escape(delimiter)})-?\d[\d.,]*(?:$|{re.escape(delimiter)})"
    unquoted = re.sub(r'"[^"]*"', '""', blocks[0].decode()) if count else ""
    return count if re.search(bare_number, unquoted) else 0


def _delimiter(path: Path, text: str, names: set[str], *, quoted: bool) -> str:
    """The one that shows most of the names, gives even rows, and then gives most columns."""
    sample = text[:_SAMPLE_LETTERS]

    def fitness(delimiter: str) -> tuple[int, bool, int]:
        try:
            rows = list(itertools.islice(enumerate(split([sample], delimiter), 1), 2 * TOP_ROWS))
        except csv.Error:
            return -1, False, 0
        filled = [row for row in rows[: -1 if sample != text else None] if _width(row[1])]
        if not filled:
            return -1, False, 0
        header, *body = filled[header_index(filled, names) :]
        is_one_short = bool(body) and all(len(row) == len(header[1]) + 1 for _, row in body)
        is_one_short = is_one_short and any(trimmed(row[-1]) for _, row in body)
        firsts = pa.chunked_array([[trimmed(row[0]) for _, row in body]], pa.string())
        width = len(header[1])
        if is_one_short and _are_row_names(firsts, quoted):
            width += 1
        is_even = all(_width(row) <= width <= len(row) for _, row in body)
        # Any text is one even column by a delimiter that it lacks.
        is_even &= width > 1 or not set(header[1][0]) & set(",;\t")
        return matches(header[1], names), is_even, width

    candidates = "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|"
    spaced = " " if re.match(r'"[^"]*"( "[^"]*")*\n"[^"]*" \S', sample) else ""  # R's write.table
    return max(candidates + spaced, key=fitness)


def _width(cells: list[str]) -> int:
    """Up to the last cell that is not blank."""
    return next((n for n in range(len(cells), 0, -1) if trimmed(cells[n - 1])), 0)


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

    def remembered() -> Iterator[Batch]:
        for batch in batches:
            seen.append(batch)
            yield batch

    top = top_rows(remembered())
    start = header_index(top, names) if top else 0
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
    if header[0] in _INDEX_NAMES:
        header[0] = ""
    is_uneven = (widths > len(header)) | ((lengths < len(header)) & bool(delimiter))
    if is_uneven[row := is_uneven.argmax()]:
        lacking = f", column '{header[lengths[row]]}'" if lengths[row] < len(header) else ""
        raise InputError(
            f"{path}, row {numbers[row]}{lacking}: it has {lengths[row]} cells, "
            f"and the header (row {header_row}) has {len(header)}"
        )
    return Table(path, header, header_row, cells[: len(header)], numbers, delimiter)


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


def _check_memory(path: Path, blocks: list[bytes], delimiter: str) -> None:
    size = sum(map(len, blocks))
    if size * (1 + _CELL_BYTES + _ROW_BYTES) > limits.available_memory():  # or any shape would fit
        rows, marks = (sum(x.count(mark.encode()) for x in blocks) for mark in ("\n", delimiter))
        limits.check_reading(path, size + _CELL_BYTES * (rows + marks) + _ROW_BYTES * rows)
