"""Reads a user's text file, in whatever encoding it was saved."""

import codecs
import logging
import re
from pathlib import Path

from vmp_ray import limits
from vmp_ray.errors import InputError

note = logging.getLogger("vmp_ray").warning  # says on standard error how a file was understood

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


def read_text(path: Path, limit: int = limits.TEXT_BYTES) -> str:
    """The file's text, with plain line ends."""
    try:
        limits.check_size(path, limit)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = _decoded(content, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check its ending, or save it as UTF-8")
    return re.sub(r"\r{1,2}\n|\r", "\n", text)


def _decoded(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if not encoding and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"{path}, line {line}: this is not valid {encoding.upper()}") from None
    # Numbers are the same in every code page. A name that is misread matches nothing, and says so.
    note(f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252")
    return content.decode("latin-1").translate(_WINDOWS_1252)
