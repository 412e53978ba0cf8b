"""Reads a user's text file."""

import codecs
from pathlib import Path

from vmp_ray.errors import InputError


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with a byte-order mark."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8. Save the file as UTF-8"
        ) from None
