"""Reads a workbook's sheets, with what is hidden in them."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

from vmp_ray import limits
from vmp_ray.errors import InputError
from vmp_ray.readers import numerals
from vmp_ray.readers.rows import Batch, batched

_BYTES_PER_BYTE = 1.5  # of memory, once unpacked; benchmarks/speed/reading.py measures it
_BLOCK_BYTES = 2**22
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\b(?=[^>]*\shidden=["'][1t])[^>]*\sr=["'](\d+)""")


class Sheet(NamedTuple):
    title: str
    batches: list[Batch]
    is_hidden: bool
    hidden_rows: list[int]  # by hand, by a filter or in a collapsed outline


def sheets(path: Path) -> list[Sheet]:
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_reading(path, _BYTES_PER_BYTE * sum(m.file_size for m in archive.filelist))
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            found = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
                batches = list(batched(list(map(_cell_text, row)) for row in sheet.values))
                with sheet._get_source() as source:  # a read-only sheet keeps no row's attributes
                    hidden_rows = _hidden_rows(source)
                is_hidden = sheet.sheet_state != "visible"
                found.append(Sheet(sheet.title, batches, is_hidden, hidden_rows))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: not a readable xlsx file ({error})") from None
    return found


def _hidden_rows(source: IO[bytes]) -> list[int]:
    numbers, rest = list[int](), b""
    while block := source.read(_BLOCK_BYTES):
        tags, _, rest = (rest + block).rpartition(b">")
        if b"hidden" in tags:
            numbers += map(int, _HIDDEN_ROW.findall(tags))
    return numbers


def _cell_text(value: object) -> str:
    """A stored number such as 1.234 gets a zero, since it is not in doubt as that text would be."""
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and numerals.unclear_mark(text) else text
