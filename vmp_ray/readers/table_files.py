"""Finds the table in a text file or a workbook: its delimiter, its header and its rows."""

import csv
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

from vmp_ray import limits
from vmp_ray.errors import InputError
from vmp_ray.readers import numerals
from vmp_ray.readers.names import simplified, trimmed
from vmp_ray.readers.table import Table
from vmp_ray.readers.text import note, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
Row = tuple[int, list[str]]  # its number in the file, and its cells

_TOP_ROWS = 50  # in which the header is sought
_INDEX_NAMES = ("Unnamed: 0", "...1")  # what pandas and readr call row names that they read in
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(path: Path, expected: Collection[str] = ()) -> Table:
    """The header is the row that has most of the expected names, if any row has one."""
    names = set(map(simplified, expected))
    if path.suffix.lower() == ".xlsx":
        return _table(path, _best_sheet(path, names), names, "", quoted=False)
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _delimiter(path, text, names)
    rows = _text_rows(path, text, delimiter)
    return _table(path, rows, names, delimiter, quoted=_rows_start_quoted(text))


def _rows_start_quoted(text: str) -> bool:
    return all(line.startswith('"') for line in text.strip().rsplit("\n", 2)[-2:])


def _split(text: str, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    return enumerate(
        csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    )


def _text_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(_split(text, delimiter, strict=True))
    except csv.Error as error:
        # A stray quote is harmless, unless it swallows the rows below it.
        problem = InputError(f"{path}, row {len(rows) + 1}: a quote is misplaced ({error})")
        try:
            rows = list(_split(text, delimiter))
        except csv.Error:
            raise problem from None
        if any("\n" in cell for _, row in rows for cell in row):
            raise problem from None
    return rows


def _delimiter(path: Path, text: str, names: set[str]) -> str:
    """The one that shows most of the names, gives even rows, and then gives most columns."""
    sample, quoted = text[:1_000_000], _rows_start_quoted(text)

    def fitness(delimiter: str) -> tuple[int, bool, int]:
        try:
            rows = list(itertools.islice(_split(sample, delimiter), 2 * _TOP_ROWS))
        except csv.Error:
            return -1, False, 0
        filled = [row for row in rows[: -1 if sample != text else None] if _width(row[1])]
        if not filled:
            return -1, False, 0
        header, *body = filled[_header_index(filled, names) :]
        width = len(header[1]) + _has_row_names(header[1], body, quoted)
        is_even = all(_width(row) <= width <= len(row) for _, row in body)
        # Any text is one even column by a delimiter that it lacks.
        is_even &= width > 1 or not set(header[1][0]) & set(",;\t")
        return _matches(header[1], names), is_even, width

    candidates = "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|"
    spaced = " " if re.match(r'"[^"]*"( "[^"]*")*\n"[^"]*" \S', sample) else ""  # R's write.table
    return max(candidates + spaced, key=fitness)


def _best_sheet(path: Path, names: set[str]) -> list[Row]:
    """The first sheet that has any of the names, or else the first that is not empty."""
    fallback: list[Row] = []
    for index, (title, rows) in enumerate(_sheets(path)):
        filled = [row for _, row in rows if _width(row)]
        if any(_matches(row, names) for row in filled[:_TOP_ROWS]):
            if index:
                note(f"{path}: the table is read from the sheet '{title}'")
            return rows
        fallback = fallback or (rows if filled else [])
    return fallback


def _sheets(path: Path) -> list[tuple[str, list[Row]]]:
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_size(path, limits.TEXT_BYTES, sum(m.file_size for m in archive.filelist))
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
                rows = [list(map(_cell_text, row)) for row in sheet.values]
                sheets.append((sheet.title, list(enumerate(rows, 1))))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: not a readable xlsx file ({error})") from None
    return sheets


def _cell_text(value: object) -> str:
    """A stored number such as 1.234 gets a zero, since it is not in doubt as that text would be."""
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and numerals.unclear_mark(text) else text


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


def _has_row_names(header: list[str], body: list[Row], quoted: bool) -> bool:
    """R's write.table gives each row a name, and the header no cell above them."""
    if not body or any(len(row) != len(header) + 1 for _, row in body):
        return False
    firsts = [trimmed(row[0]) for _, row in body]
    are_names = quoted or not any(map(numerals.is_number, firsts))
    are_counts = firsts == [str(n + 1) for n in range(len(body))]
    is_used = any(trimmed(row[-1]) for _, row in body)
    return is_used and (are_counts or (are_names and len(set(firsts)) == len(firsts)))


def _table(path: Path, rows: list[Row], names: set[str], delimiter: str, *, quoted: bool) -> Table:
    filled = [row for row in rows if _width(row[1])]
    start = _header_index(filled, names) if filled else 0
    if len(filled) < start + 2:
        raise InputError(f"{path}: a table needs a row of names and at least one row of values")
    (header_row, header), *body = filled[start:]
    if start:
        note(f"{path}: row {header_row} is read as the header, and the rows above it are skipped")
    if delimiter and _has_row_names(header, body, quoted):
        _refuse_decimal_commas(path, header, body, is_bare=delimiter == "," and not quoted)
        note(f"{path}: the header is one cell short, so each row's first is read as its name")
        header = ["", *header]
    header = [trimmed(cell) for cell in header[: _width(header)]]
    header[0] = "" if header[0] in _INDEX_NAMES else header[0]
    for number, row in body:
        if (delimiter and len(row) < len(header)) or _width(row) > len(header):
            lacking = f", column '{header[len(row)]}'" if len(row) < len(header) else ""
            raise InputError(
                f"{path}, row {number}{lacking}: it has {len(row)} cells, "
                f"and the header (row {header_row}) has {len(header)}"
            )
    cells = [row[: len(header)] + [""] * (len(header) - len(row)) for _, row in body]
    table = Table(path, header, header_row, cells, [number for number, _ in body], delimiter)
    _refuse_blanks_in_one_column(table)
    _refuse_totals(table)
    return table


def _refuse_decimal_commas(path: Path, header: list[str], body: list[Row], is_bare: bool) -> None:
    if is_bare and len(header) == 1 and all(numerals.is_number(",".join(row)) for _, row in body):
        number, row = body[0]
        raise InputError(
            f"{path}, row {number}, column '{trimmed(header[0])}': '{','.join(row)}' may be one "
            "number, or a row's name and a number. Use decimal points, or remove the row names"
        )


def _refuse_blanks_in_one_column(table: Table) -> None:
    pairs = list(itertools.pairwise([table.header_row, *table.row_numbers]))
    is_double_spaced = len(pairs) > 1 and all(after - before == 2 for before, after in pairs)
    gap = next((before + 1 for before, after in pairs if after > before + 1), None)
    if gap and not is_double_spaced and len(table.names) == 1:
        raise InputError(
            f"{table.path}, row {gap}, column '{table.names[0]}': the value is missing. "
            "If the row is only spacing, delete it"
        )


def _refuse_totals(table: Table) -> None:
    if len(table.rows) < 3 or not any(_TOTAL.fullmatch(cell.strip()) for cell in table.rows[-1]):
        return
    for column in table.columns:
        try:
            *values, last = column.numbers()
        except InputError:
            continue
        if last and math.isclose(sum(values), last, rel_tol=1e-3):
            raise column.error(-1, "this row looks like the total of the others. Delete it")
