"""Reads a user's text file, in whatever encoding it was saved."""

import codecs
from pathlib import Path

import numpy as np

from vmp_ray import limits
from vmp_ray.errors import InputError, note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts with UTF-16's mark, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The five bytes that Windows-1252 leaves out become private-use characters, so no two bytes merge.
_WINDOWS_1252 = {
    n: bytes([n]).decode("cp1252", "ignore") or chr(0xE000 + n) for n in range(0x80, 0xA0)
}


def read_text(path: Path, limit: int) -> str:
    """The file's text, with plain line ends."""
    try:
        limits.check_size(path, limit)
        # NumPy's large pages fill several times faster, but it cannot read a pipe.
        content = memoryview(
            np.fromfile(path, np.uint8).data if path.is_file() else path.read_bytes()
        )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = _decoded(content, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check its ending, or save it as UTF-8")
    del content
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(content: memoryview, path: Path) -> str:
    head = bytes(content[:400])
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = (head[start::2].count(0) for start in (0, 1))
    if not encoding and max(even, odd) > len(head) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return str(content, encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = bytes(content[: error.start]).count(b"\n") + 1
        if encoding:
            raise InputError(f"{path}, line {line}: this is not valid {encoding.upper()}") from None
    # Numbers are the same in every code page. A name that is misread matches nothing, and says so.
    note(f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252")
    return str(content, "latin-1").translate(_WINDOWS_1252)
