"""Reads the columns or keys of tables, and of JSON, npz and Parquet files."""

import json
import zipfile
from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from vmp_ray import limits
from vmp_ray.errors import InputError, doubt, suggest
from vmp_ray.readers import numerals, table_files
from vmp_ray.readers.labels import check_label_cells
from vmp_ray.readers.levels import level_codes, levels_entry
from vmp_ray.readers.names import match, simplified, trimmed
from vmp_ray.readers.summary_search import search_frame
from vmp_ray.readers.table import Column, Gap
from vmp_ray.readers.text import read_text

# The memory that reading takes, which benchmarks/speed/reading.py measures.
_JSON_BYTES = {",": 8, ".": 24, '"': 28, "[": 128, "{": 400}  # for each such sign
_PARQUET_COPIES = 3.3  # of its values


class Entry(NamedTuple):
    """A column or key. It is parsed only if it is wanted."""

    source: str  # its file, or what messages should call data in memory
    name: str
    content: Any

    @property
    def label(self) -> str:
        return f"{self.source}: '{self.name}'"

    def numbers(self, *, gaps: bool = False) -> Any:
        if isinstance(self.content, Column):
            return self.content.numbers(gaps=gaps)
        return as_numbers(self.content, self.label, gaps=gaps)

    def numbers_with_gaps(self) -> np.ndarray:
        is_column = isinstance(self.content, Column)
        return with_gaps(self.numbers(gaps=True) if is_column else self.content, self.label)

    def values(self, *, gaps: bool = False) -> Any:
        """Numbers, or for text a pandas category."""
        if isinstance(self.content, Column):
            return (
                self.content.labels(gaps=gaps) if self.content.is_text else self.numbers(gaps=gaps)
            )
        if (labels := as_labels(self.content)) is None:
            return self.numbers(gaps=gaps)
        if not gaps and labels.isna().any():
            raise Gap(f"{self.label}[{labels.isna().argmax()}] is missing")
        is_category = isinstance(getattr(self.content, "dtype", None), pd.CategoricalDtype)
        check_label_cells(
            labels, self.name, lambda row: f"{self.label}[{row}]", is_category=is_category
        )
        return labels

    def infinite_cell(self) -> str | None:
        """Where the first is. It may be a censoring bound, so it is no error by itself."""
        if isinstance(column := self.content, Column):
            (rows,) = np.nonzero(np.isinf(column.rough_numbers()))
            return f"{column.place(rows[0])} is infinite" if len(rows) else None
        try:
            places = np.argwhere(np.isinf(np.atleast_1d(self.numbers(gaps=True))))
        except (InputError, TypeError):
            return None
        return f"{self.label}{places[0].tolist()} is infinite" if len(places) else None

    def as_written(self, levels: Sequence[str], *, gaps: bool) -> pd.Categorical:
        """The cells as labels, with these categories in this order. A listed label is no gap."""
        if isinstance(self.content, Column):
            return self.content.as_written(levels, gaps=gaps)
        is_pandas = isinstance(self.content, pd.Series | pd.Categorical | pd.Index)
        kind = object if isinstance(self.content, list | tuple) else None
        cells = self.content if is_pandas else np.asarray(self.content, kind)
        if cells.ndim != 1 or (kind and any(isinstance(x, list | dict) for x in cells)):
            raise InputError(f"{self.label} is under levels, so it must be one column")
        rows, distinct = pd.factorize(cells)

        def error(index: int, problem: str) -> InputError:
            return InputError(f"{self.label}[{np.argmax(rows == index)}]: {problem}")

        codes = np.append(level_codes(list(np.asarray(distinct)), levels, error), -1)[rows]
        if not gaps and np.any(codes < 0):
            raise Gap(f"{self.label}[{np.argmax(codes < 0)}] is missing")
        return pd.Categorical.from_codes(codes, list(levels))

    def labels(self) -> Any:
        if not isinstance(self.content, Column):
            return self.content
        return [
            int(word) if word.isascii() and numerals.is_integer(word) else word
            for word in self.content.words()
        ]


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
    where = ", ".join(dict.fromkeys(entry.source for entry in entries))
    names = match(dict.fromkeys(entry.name for entry in entries), wanted, where)
    chosen: dict[str, Entry] = {}
    for entry in entries:
        if name := names.get(entry.name, entry.name if and_others else None):
            if name in chosen:
                other = chosen[name].source
                also = f", here and in {other}" if other != entry.source else ""
                raise InputError(f"{entry.label} is given twice{also}")
            chosen[name] = entry
    return chosen


def with_gaps(value: Any, label: str) -> np.ndarray:
    try:
        return np.array(value, dtype=float)  # None becomes NaN
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{label} must be an array of numbers, with null for gaps") from None


def as_numbers(value: Any, label: str, *, gaps: bool = False) -> Any:
    """A NumPy array, or a Python number for a scalar, so that a model can use it as a size."""
    if isinstance(value, pd.Series) and not np.issubdtype(np.asarray(value[:1]).dtype, np.number):
        value = value.astype(object).where(value.notna(), None).tolist()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        entries = np.asarray(value, dtype=object)
        for index, entry in np.ndenumerate(entries):
            if entry is not None and not isinstance(entry, Real | Decimal | np.bool_):
                raise _not_a_number(label, index, entries)
        array = _from_objects(entries, label)
    if not array.size:
        raise InputError(f"{label} is empty")
    if not gaps and np.isnan(array).any():
        raise Gap(f"{label}{np.argwhere(np.isnan(array))[0].tolist() or ''} is missing")
    return array.item() if array.ndim == 0 else np.require(widened(array), requirements="W")


def _not_a_number(label: str, index: tuple[int, ...], entries: np.ndarray) -> InputError:
    remedy = "" if index else ". Put a constant under arguments"
    if isinstance(entry := entries[index], str) and len(index) == 1:
        labels = list(dict.fromkeys(map(str, entries)))
        remedy = f". If the column holds labels, write {levels_entry('COLUMN', labels)}"
    return InputError(f"{label}{list(index) or ''} is {entry!r:.60}, which is not a number{remedy}")


def _from_objects(entries: np.ndarray, label: str) -> np.ndarray:
    """Of Python's numbers, decimals and None."""
    is_whole = (
        isinstance(x, Integral) or (isinstance(x, Decimal) and x.as_tuple().exponent == 0)
        for x in entries.flat
    )
    try:
        return entries.astype(np.int64) if all(is_whole) else with_gaps(entries, label)
    except OverflowError:
        raise InputError(f"{label} must hold numbers of at most 18 digits") from None


def widened(array: Any) -> Any:
    """Integers as int64, since `age**2` overflows in 8 bits, and `0 - 1` without a sign.

    Half precision, which ends at 256 squared, is widened too. Anything else is returned as it is.
    """
    if not isinstance(array, np.ndarray | np.generic):
        return array
    if array.dtype == np.float16:
        kind: type = np.float64
    elif array.dtype.kind in "iu" and array.max(initial=0) <= np.iinfo(np.int64).max:
        kind = np.int64
    else:
        return array
    if array.itemsize < 8 and 8 * array.size > limits.available_memory():
        doubt(
            f"an array of {array.size:,} values stays {array.dtype}, in which arithmetic "
            "overflows, since 64 bits would not fit in memory. Convert it to float32"
        )
        return array
    return array.astype(kind, copy=False)


def as_labels(value: Any) -> pd.Categorical | None:
    """None unless it is a column of text, or of categories that are not numbers.

    A category keeps its own order.
    """
    if not isinstance(value, list | pd.Series | pd.Categorical) and getattr(value, "ndim", 0) != 1:
        return None
    kind = getattr(value, "dtype", None)
    if isinstance(kind, pd.ArrowDtype) and pa.types.is_dictionary(kind.pyarrow_dtype):
        value = pa.chunked_array(pa.array(value)).to_pandas()
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        labels = pd.Categorical(value)
        if all(isinstance(x, Real | Decimal | np.bool_) for x in labels.categories):
            return None
    elif isinstance(value, list | np.ndarray | pd.Series | pd.Index) and pd.api.types.infer_dtype(
        value, skipna=True
    ) in ("string", "interval"):
        labels = pd.Categorical(value)
    else:
        return None
    words = [str(category) for category in labels.categories]
    if len(set(words)) < len(words):
        raise InputError(f"some of the categories {', '.join(words)[:200]} are written alike")
    return labels.rename_categories(words)


def entries_of(
    path: Path, expected: Collection[str], declared: Collection[str] = ()
) -> list[Entry]:
    """A row with one of the declared labels is data, however much it looks like a summary."""

    def parquet(path: Path) -> list[tuple[str, Any]]:
        return columns_of(_parquet(path), expected, declared, str(path))

    suffix, readers = path.suffix.lower(), {".json": _json, ".npz": _npz, ".parquet": parquet}
    if not path.is_file():
        raise InputError(f"{path}: no such data file")
    if suffix in table_files.SUFFIXES:
        columns = table_files.read_table(path, expected, declared).columns
        return [Entry(str(path), column.name, column) for column in columns]
    if suffix not in readers:
        endings = ", ".join([*table_files.SUFFIXES, *readers])
        raise InputError(f"{path}: a data file must end in {endings}")
    return [Entry(str(path), trimmed(name), content) for name, content in readers[suffix](path)]


class _Object(dict[str, Any]):
    """A JSON object that keeps its pairs, so that a repeated name is noticed."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def _json(path: Path) -> list[tuple[str, Any]]:
    text = read_text(path)
    limits.check_reading(path, sum(size * text.count(sign) for sign, size in _JSON_BYTES.items()))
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
            limits.check_reading(path, sum(member.file_size for member in packed.filelist))
        with np.load(path, allow_pickle=False) as archive:
            return list(archive.items())
    except InputError:
        raise
    except Exception as error:  # NumPy passes on whatever zipfile and its header's parser raise
        raise InputError(f"{path}: not an npz file of numeric arrays ({error})") from None


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet  # slow to import, and seldom needed

    try:
        about = pyarrow.parquet.read_metadata(path)
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        values = sum(g.column(n).num_values for g in groups for n in range(g.num_columns))
        size = max(8 * values, sum(group.total_byte_size for group in groups))
        limits.check_reading(path, _PARQUET_COPIES * size)
        return pd.read_parquet(path)
    except InputError:
        raise
    except Exception as error:  # Arrow has many kinds
        raise InputError(f"{path}: not a readable Parquet file ({error})") from None


def columns_of(
    frame: pd.DataFrame,
    expected: Collection[str] = (),
    declared: Collection[str] = (),
    source: str = "the data",
) -> list[tuple[str, Any]]:
    """An index that has a name is a column too."""
    names = (name for name in frame.index.names if name and name not in frame)
    index = [(name, frame.index.get_level_values(name).to_series(frame.index)) for name in names]
    columns = [(str(name), column) for name, column in (*index, *frame.items())]
    search_frame(frame.index, columns, set(map(simplified, expected)), declared, source)
    return columns
