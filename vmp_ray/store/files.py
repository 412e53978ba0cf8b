"""Files that are written whole or not at all, in open formats."""

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

_META = "meta.json"
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


class WriteError(OSError):
    """A file could not be written, and whatever it held before is intact."""


@dataclass(frozen=True)
class Record:
    """The result of one unit of work."""

    meta: dict[str, Any]  # JSON values
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    archive: bytes = b""  # its whole file, in place of the arrays, if it is only passing through


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once it has been written in full."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:  # some systems flush only what is open for writing
            os.fsync(file.fileno())
        partial.replace(path)
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def is_content(entry: Path) -> bool:
    """Unlike the locks and the partial files that a killed process leaves."""
    return not (entry.name.startswith(".lock") or entry.match(".*.partial"))


def is_occupied(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(map(is_content, path.iterdir())))


def remove_partial_files(folder: Path) -> None:
    """Those that a killed process left."""
    for partial in [*folder.glob(".*.partial"), *folder.glob("*/.*.partial")]:
        if partial.is_dir():
            shutil.rmtree(partial)
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def json_text(content: Any) -> str:
    return json.dumps(content, indent=1) + "\n"


def write_json(path: Path, content: Any) -> None:
    write_text(path, json_text(content))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as partial:
        _archive(partial, arrays, None)


def write_record(path: Path, record: Record) -> None:
    with atomic(path) as partial:
        partial.write_bytes(packed(record).archive)


def link(source: Path, path: Path) -> None:
    """A second name for a file that is on disk or, where the file system has none, a copy."""
    try:
        path.parent.mkdir(exist_ok=True)
        path.unlink(missing_ok=True)
        path.hardlink_to(source)
    except OSError:
        with atomic(path) as partial:
            shutil.copyfile(source, partial)


def packed(record: Record) -> Record:
    if record.archive:
        return record
    _archive(buffer := io.BytesIO(), record.arrays, record.meta)
    return Record(record.meta, archive=buffer.getvalue())


def _archive(file: Path | io.BytesIO, arrays: Mapping[str, Any], meta: Any) -> None:
    """An npz archive, with one more member for JSON if there is any."""
    # np.savez would mistake arrays named `file` or `allow_pickle` for its own arguments.
    with zipfile.ZipFile(file, "w") as archive:
        if meta is not None:
            archive.writestr(_META, json.dumps(meta))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def is_whole(path: Path) -> bool:
    """Whether an archive exists, and all its checksums hold."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False


def read_record(file: Path | bytes) -> Record:
    with np.load(
        io.BytesIO(file) if isinstance(file, bytes) else file, allow_pickle=False
    ) as archive:
        arrays = {name: archive[name] for name in archive.files if name != _META}
        return Record(json.loads(archive[_META]) if _META in archive.files else {}, arrays)


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_START) else value


def _from_text(value: Any) -> Any:
    quoted = isinstance(value, str) and value[:1] == "'" and value[1:].startswith(_FORMULA_START)
    return value[1:] if quoted else value


def write_csv(file: TextIO, table: pd.DataFrame) -> None:
    """CSV in which text that a spreadsheet would run as a formula starts with a quote."""
    words = table.select_dtypes(exclude=["number", "bool"]).columns
    safe = table.assign(**{name: table[name].map(_as_text) for name in words})
    safe.rename(columns=_as_text).to_csv(file, index=False, lineterminator="\n")


def table_text(table: pd.DataFrame) -> str:
    write_csv(text := io.StringIO(), table)
    return text.getvalue()


def write_table(path: Path, table: pd.DataFrame) -> None:
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, table)


def read_table(path: Path | io.BytesIO, text_columns: tuple[str, ...]) -> pd.DataFrame:
    table = pd.read_csv(
        path,
        keep_default_na=False,
        na_values=[""],
        converters=dict.fromkeys(text_columns, _from_text),
    )
    for name in table.columns.intersection(text_columns):  # pandas makes an empty cell NaN
        if table[name].isna().any():
            table[name] = table[name].astype(object).fillna("").astype(str)
    return table.rename(columns=_from_text)
