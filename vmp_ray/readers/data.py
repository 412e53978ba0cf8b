"""Reads the columns or keys that a model names from tables, JSON and npz files."""

import json
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vmp_ray import limits
from vmp_ray.errors import InputError, suggest
from vmp_ray.readers import numerals, table_files
from vmp_ray.readers.names import match, trimmed
from vmp_ray.readers.table import Column
from vmp_ray.readers.text import read_text


class Entry(NamedTuple):
    """A column or key. It is parsed only if it is wanted."""

    path: Path
    name: str
    content: Any

    @property
    def label(self) -> str:
        return f"{self.path}: '{self.name}'"

    def numbers(self) -> Any:
        is_column = isinstance(self.content, Column)
        return as_numbers(self.content.numbers() if is_column else self.content, self.label)

    def numbers_with_gaps(self) -> np.ndarray:
        is_column = isinstance(self.content, Column)
        return with_gaps(self.content.numbers(gaps=True) if is_column else self.content, self.label)

    def labels(self) -> Any:
        if not isinstance(self.content, Column):
            return self.content
        return [
            int(word) if word.isascii() and numerals.is_integer(word) else word
            for word in self.content.words()
        ]


def read_data(
    paths: Sequence[Path], wanted: Collection[str], *, and_others: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """The wanted entries of all the files, and the names of the entries left unread."""
    entries = [entry for path in paths for entry in entries_of(path, wanted)]
    chosen = by_name(entries, wanted, and_others=and_others)
    read = {entry.name for entry in chosen.values()}
    unread = [entry.name for entry in entries if entry.name not in read]
    return {name: entry.numbers() for name, entry in chosen.items()}, unread


def read_with_gaps(path: Path, name: str) -> np.ndarray:
    """One entry of a file, with blanks as NaN."""
    return _needed(path, [name])[name].numbers_with_gaps()


def read_columns(
    path: Path, needed: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Column]:
    return {name: entry.content for name, entry in _needed(path, needed, optional).items()}


def _needed(path: Path, needed: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Entry]:
    entries = entries_of(path, needed)
    chosen = by_name(entries, [*needed, *optional])
    for name in needed:
        if name not in chosen:
            found = [entry.name for entry in entries]
            raise InputError(f"{path} has no column or key '{name}'. {suggest(name, found)}")
    return chosen


def by_name(
    entries: Sequence[Entry], wanted: Collection[str], *, and_others: bool = False
) -> dict[str, Entry]:
    where = ", ".join(dict.fromkeys(str(entry.path) for entry in entries))
    names = match(dict.fromkeys(entry.name for entry in entries), wanted, where)
    chosen: dict[str, Entry] = {}
    for entry in entries:
        if name := names.get(entry.name, entry.name if and_others else None):
            if name in chosen:
                other = chosen[name].path
                also = f", here and in {other}" if other != entry.path else ""
                raise InputError(f"{entry.label} is given twice{also}")
            chosen[name] = entry
    return chosen


def with_gaps(value: Any, label: str) -> np.ndarray:
    try:
        return np.array(value, dtype=float)  # None becomes NaN
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{label} must be an array of numbers, with null for gaps") from None


def as_numbers(value: Any, label: str) -> Any:
    """A NumPy array, or a Python number for a scalar, so that a model can use it as a size."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        for index, entry in np.ndenumerate(np.asarray(value, dtype=object)):
            if not isinstance(entry, int | float):
                problem = "missing" if entry is None else f"{entry!r:.60}, which is not a number"
                raise InputError(f"{label}{list(index) or ''} is {problem}")
        raise InputError(f"{label} must hold numbers of at most 18 digits")
    if not array.size:
        raise InputError(f"{label} is empty")
    if np.isnan(array).any():
        raise InputError(
            f"{label}{np.argwhere(np.isnan(array))[0].tolist() or ''} is missing (NaN)"
        )
    return array.item() if array.ndim == 0 else array


def entries_of(path: Path, expected: Collection[str]) -> list[Entry]:
    suffix, readers = path.suffix.lower(), {".json": _json, ".npz": _npz}
    if not path.is_file():
        raise InputError(f"{path}: no such data file")
    if suffix in table_files.SUFFIXES:
        columns = table_files.read_table(path, expected).columns
        return [Entry(path, column.name, column) for column in columns]
    if suffix not in readers:
        endings = ", ".join([*table_files.SUFFIXES, *readers])
        raise InputError(f"{path}: a data file must end in {endings}")
    return [Entry(path, trimmed(name), content) for name, content in readers[suffix](path)]


class _Object(dict[str, Any]):
    """A JSON object that keeps its pairs, so that a repeated name is noticed."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def _json(path: Path) -> list[tuple[str, Any]]:
    text = read_text(path)
    too_deep = InputError(f"{path} is nested more than {limits.NESTING} deep, which is the limit")
    try:
        content = json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise InputError(f"{path}: a number has too many digits") from None
    if not isinstance(content, _Object):
        raise InputError(f'{path}: JSON data must map names to arrays, as in {{"y": [1, 2]}}')
    level: list[Any] = [content]
    for _ in range(limits.NESTING):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for items in inner for item in items if isinstance(item, list | dict)]
    if level:
        raise too_deep
    return content.pairs


def _npz(path: Path) -> list[tuple[str, Any]]:
    try:
        with zipfile.ZipFile(path) as packed:
            limits.check_size(path, limits.ARRAY_BYTES, sum(m.file_size for m in packed.filelist))
        with np.load(path, allow_pickle=False) as archive:
            return list(archive.items())
    except InputError:
        raise
    except Exception as error:  # NumPy passes on whatever zipfile and its header's parser raise
        raise InputError(f"{path}: not an npz file of numeric arrays ({error})") from None
