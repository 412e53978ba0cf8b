"""Reads the columns or keys that a model names from CSV, TSV, xlsx, JSON and npz files."""

import csv
import io
import json
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.config.text import read_text
from vmp_ray.errors import InputError, suggest

Wanted = Callable[[str], bool]
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_INTEGER = re.compile(r"[+-]?\d{1,18}")


def read_data(paths: Sequence[Path], wanted: Wanted) -> tuple[dict[str, Any], list[str]]:
    """The wanted entries of all the files, and the names of the entries left unread."""
    data: dict[str, Any] = {}
    origins: dict[str, Path] = {}
    unread = []
    for path in paths:
        for name, read in _entries(path):
            if not wanted(name):
                unread.append(name)
            elif name in data:
                raise InputError(f"{path}: '{name}' is given twice, here and in {origins[name]}")
            else:
                data[name], origins[name] = as_numbers(read(_present), f"{path}: '{name}'"), path
    return data, unread


def read_loosely(path: Path) -> dict[str, Any]:
    """Every entry of a file, with blanks as NaN. Only a `group` entry may hold text."""
    entries: dict[str, Any] = {}
    for name, read in _entries(path):
        if name in entries:
            raise InputError(f"{path}: '{name}' is given twice")
        is_label = name.lower() == "group"
        value = read(_label if is_label else number_of)
        entries[name] = value if is_label else with_gaps(value, f"{path}: '{name}'")
    return entries


def read_with_gaps(path: Path, name: str) -> np.ndarray:
    """One entry of a file, with blanks as NaN."""
    entries = dict(_entries(path))
    if name not in entries:
        raise InputError(f"{path} has no column or key '{name}'. {suggest(name, entries)}")
    return with_gaps(entries[name](number_of), f"{path}: '{name}'")


class Text(NamedTuple):
    text: str
    place: str  # file, row and column


def read_cells(
    path: Path, needed: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, list[Text]]:
    """Columns of a table as they were written, by lower-case name."""
    columns: dict[str, list[Text]] = {}
    for name, read in _entries(path):
        if name.lower() in columns and name.lower() in (*needed, *optional):
            raise InputError(f"{path}: '{name}' is given twice")
        columns[name.lower()] = read(Text)
    for name in needed:
        if name not in columns:
            raise InputError(f"{path} has no column '{name}'. {suggest(name, columns)}")
    return columns


def with_gaps(value: Any, label: str) -> np.ndarray:
    try:
        return np.array(value, dtype=float)  # None becomes NaN
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array of numbers, with null for gaps") from None


def as_numbers(value: Any, label: str) -> Any:
    """A NumPy array, or a Python number for a scalar, so that a model can use it as a size."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        index, entry = next(
            (pair for pair in np.ndenumerate(np.asarray(value, dtype=object)) if _is_text(pair[1])),
            ((), value),
        )
        raise InputError(f"{label}{list(index) or ''} is {entry!r}, which is not a number")
    if not array.size:
        raise InputError(f"{label} is empty")
    if np.isnan(array).any():
        raise InputError(
            f"{label}{np.argwhere(np.isnan(array))[0].tolist() or ''} is missing (NaN)"
        )
    return array.item() if array.ndim == 0 else array


def _is_text(entry: Any) -> bool:
    return not isinstance(entry, int | float)


Cell = Callable[[str, str], Any]  # parses a table's cell, given its text and its place
Entries = Iterable[tuple[str, Callable[[Cell], Any]]]  # an entry is parsed only if it is wanted


def _entries(path: Path) -> Entries:
    readers = dict.fromkeys(TABLE_SUFFIXES, _columns) | {".json": _json, ".npz": _npz}
    if not path.is_file():
        raise InputError(f"{path}: no such data file")
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: a data file must end in {', '.join(readers)}")
    return readers[path.suffix.lower()](path)


def _ready(values: Iterable[tuple[str, Any]]) -> Entries:
    return [(name, (lambda _, value=value: value)) for name, value in values]  # type: ignore[misc]


def _json(path: Path) -> Entries:
    try:
        # Objects are kept as tuples of pairs, so that a repeated name is noticed.
        content = json.loads(read_text(path), object_pairs_hook=tuple)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
    if not isinstance(content, tuple):
        raise InputError(f'{path}: JSON data must map names to arrays, as in {{"y": [1, 2]}}')
    return _ready(content)


def _npz(path: Path) -> Entries:
    try:
        archive = np.load(path, allow_pickle=False)
        if not isinstance(archive, Mapping):
            raise ValueError("it holds one unnamed array")
        return _ready(list(archive.items()))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not an npz file of numeric arrays ({error})") from None


def _csv(path: Path) -> list[list[str]]:
    text = read_text(path)
    header = text.lstrip().partition("\n")[0]
    delimiter = max("\t,;" if path.suffix.lower() == ".tsv" else ",\t;", key=header.count)
    try:
        return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    except csv.Error as error:
        raise InputError(f"{path}: {error}") from None


def _xlsx(path: Path) -> list[list[str]]:
    import openpyxl  # slow to import, and seldom needed

    try:
        sheet = openpyxl.load_workbook(path, data_only=True).worksheets[0]
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a readable xlsx file ({error})") from None
    rows = sheet.iter_rows(values_only=True)
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """A table's header and its rows of values, each after its number in the file."""
    rows = _xlsx(path) if path.suffix.lower() == ".xlsx" else _csv(path)
    numbered = [(n, row) for n, row in enumerate(rows, 1) if any(cell.strip() for cell in row)]
    if len(numbered) < 2:
        raise InputError(f"{path}: a table needs a row of names and at least one row of values")
    names = [cell.strip() for cell in numbered[0][1]]
    if len(names) == 1:  # a blank row among a single column's values is a missing value
        numbered = [(n, rows[n - 1] or [""]) for n in range(numbered[0][0], numbered[-1][0] + 1)]
    for number, row in numbered[1:]:
        if len(row) < len(names) or any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"{path}, row {number}: it has {len(row)} cells, and the header has {len(names)}"
            )
    return numbered


def _columns(path: Path) -> Entries:
    numbered = read_rows(path)
    names = [cell.strip() for cell in numbered[0][1]]

    def column(index: int) -> Callable[[Cell], list[Any]]:
        return lambda parse: [
            parse(row[index], f"{path}, row {number}, column '{names[index]}'")
            for number, row in numbered[1:]
        ]

    return [(name, column(index)) for index, name in enumerate(names) if name]


def number_of(cell: str, label: str) -> float:
    text = cell.strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return math.nan if text in ("", "NA") else float(text.replace("_", "?"))
    except ValueError:
        raise InputError(f"{label}: '{text}' is not a number") from None


def _present(cell: str, label: str) -> float:
    if math.isnan(value := number_of(cell, label)):
        raise InputError(f"{label}: the value is missing")
    return value


def _label(cell: str, label: str) -> int | str:
    if not (text := cell.strip()):
        raise InputError(f"{label}: the value is missing")
    return int(text) if _INTEGER.fullmatch(text) else text
