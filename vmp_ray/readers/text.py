"""Reads a user's text file, in whatever encoding it was saved."""

import codecs
import io
from pathlib import Path
from typing import BinaryIO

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
_DECODING_COPIES = 3.5  # of a file, beside its bytes; benchmarks/speed/reading.py measures it
_BLOCK_BYTES = 2**22  # large enough to hide Python's time, and small beside a large file


def read_text(path: Path, limit: int | None = None) -> str:
    """The file's text, with plain line ends."""
    return b"".join(read_blocks(path, limit)).decode()


def read_blocks(path: Path, limit: int | None = None) -> list[bytes]:
    """The same in UTF-8, as blocks of whole lines. Most large files need no decoding for that."""
    try:
        if limit:
            limits.check_size(path, limit)
        limits.check_reading(path, 2 * (size := path.stat().st_size))
        with path.open("rb") as file:
            blocks = _blocks(file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not all(x.isascii() and b"\0" not in x and b"\x1a" not in x for x in blocks):
        limits.check_reading(path, _DECODING_COPIES * size)
        text = _decoded(b"".join(blocks), path).lstrip("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise InputError(f"{path} is not a text file. Check its ending, or save it as UTF-8")
        blocks = _blocks(io.BytesIO(text.encode()))
    return [part for block in blocks for part in _with_plain_ends(block)]


def _with_plain_ends(block: bytes) -> list[bytes]:
    if b"\r" not in block:
        return [block]
    plain = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _blocks(io.BytesIO(plain))  # if it had no line feed, it was the whole file


def _blocks(file: BinaryIO) -> list[bytes]:
    return list(iter(lambda: file.read(_BLOCK_BYTES) + file.readline(), b""))


def _decoded(content: bytes, path: Path) -> str:
    head = content[:400]
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = (head[start::2].count(0) for start in (0, 1))
    if not encoding and max(even, odd) > len(head) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return str(content, encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if encoding:
            raise InputError(f"{path}, line {line}: this is not valid {encoding.upper()}") from None
    # Numbers are the same in every code page. A name that is misread matches nothing, and says so.
    note(f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252")
    return str(content, "latin-1").translate(_WINDOWS_1252)
