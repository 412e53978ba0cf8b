"""ledger.json: what each file of a run held when it was written, so that damage is noticed.

A file is struck from the ledger before it changes and entered afterwards. So a kill leaves it
unlisted, and never wrongly listed.
"""

import hashlib
import itertools
import json
import zipfile
from codecs import BOM_UTF8
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path, PurePosixPath

import filelock
import yaml

from vmp_ray.errors import InputError, note
from vmp_ray.store import files
from vmp_ray.store.keys import digest
from vmp_ray.sweep.validation import parse_sweep

LEDGER = "ledger.json"
DAMAGE = (OSError, TypeError, ValueError, EOFError, KeyError, zipfile.BadZipFile, yaml.YAMLError)
_REPLACED = "replaced"  # the folder for files that may hold a user's edits
_NAMED_FILES = 6  # in one message


class DamageError(InputError):
    """A stored file cannot be used."""


@dataclass(frozen=True)
class _Entries:
    """By path within the run."""

    checksums: dict[str, str] = field(default_factory=dict)
    copies: dict[str, str] = field(default_factory=dict)  # the whole text of small inputs


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / LEDGER
        self._last_read: tuple[object, _Entries | None] = None, None
        self.in_memory: dict[str, str] = {}  # rebuilt files that could not be written

    @property
    def stamp(self) -> object:
        """Changes whenever the ledger does."""
        with suppress(OSError):
            found = self._path.stat()
            return found.st_ino, found.st_mtime_ns, found.st_size
        return None

    @property
    def _stored(self) -> _Entries | None:
        if (stamp := self.stamp) != self._last_read[0]:
            self._last_read = stamp, _entries_in(self._path)
        return self._last_read[1]

    @property
    def _entries(self) -> _Entries:
        return self._stored or _Entries()

    @property
    def is_kept(self) -> bool:
        """Whether the run has a ledger, and that is undamaged."""
        return self._stored is not None

    @property
    def copies(self) -> Mapping[str, str]:
        return self._entries.copies

    @property
    def names(self) -> list[str]:
        return [*self._entries.copies, *self._entries.checksums]

    def lists(self, name: str) -> bool:
        return name in self._entries.checksums or name in self._entries.copies

    def is_damaged(self, name: str) -> bool:
        """Whether it is listed, and is missing or no longer says what it did."""
        entries = self._entries
        if name in entries.copies:
            return not self.says(name, entries.copies[name])
        return name in entries.checksums and self._checksum(name) != entries.checksums[name]

    def says(self, name: str, text: str) -> bool:
        """Whether the file has this content, however it is laid out."""
        try:
            content = (self._folder / name).read_bytes()
        except OSError:
            return False
        if content == text.encode():  # as usual, which saves parsing both
            return True
        found = _checksum_of(name, content)
        return found is not None and found == _checksum_of(name, text.encode())

    def _checksum(self, name: str) -> str | None:
        with suppress(OSError):
            path = self._folder / name
            is_archive = name.endswith(".npz")
            return _archive_checksum(path) if is_archive else _checksum_of(name, path.read_bytes())
        return None

    def read(self, name: str) -> bytes:
        """What was written to this file, as far as that is known."""
        if (text := self.in_memory.get(name, self.copies.get(name))) is not None:
            return text.encode()
        if self.is_damaged(name):
            raise ValueError("it is not as it was written")
        return (self._folder / name).read_bytes()

    def begin(self) -> None:
        """Until then, nothing is entered."""
        if not self.is_kept:
            self.set_aside([LEDGER])
            self._save(_Entries())

    def enter(self, names: Iterable[str]) -> None:
        """Take these files as they are, unless they are listed already."""
        unlisted = [name for name in names if not self.lists(name)] if self.is_kept else []
        self._change(added={name: found for name in unlisted if (found := self._checksum(name))})

    def strike(self, names: Iterable[str]) -> None:
        self._change(struck=set(filter(self.lists, names)))

    def write(
        self, texts: Mapping[str, str], *, copied: Collection[str] = (), removed: Iterable[str] = ()
    ) -> None:
        """Nothing changes until all are on disk. Then the `removed` go, and the first comes last.

        A file that already says the same is left as it is, with any comments that it has gained.
        Whatever is overwritten or removed is set aside, unless it is known to be as it was written.
        """
        removed = list(removed)
        same = {name for name, text in texts.items() if self.says(name, text)}
        changed = [name for name in texts if name not in same or name in removed]
        with ExitStack() as staged:
            for name in changed:
                partial = staged.enter_context(files.atomic(self._folder / name))
                partial.write_bytes(texts[name].encode())
            lost = [name for name in dict.fromkeys([*removed, *changed]) if name not in same]
            foreign = [name for name in lost if not self._is_vouched_for(name)]
            self.strike([*removed, *changed, *filter(self.is_damaged, same)])
            self.set_aside(foreign)
            for name in removed:
                (self._folder / name).unlink(missing_ok=True)
        copies = {name: (self._folder / name).read_text("utf-8-sig") for name in copied}
        self._change(copies={n: text for n, text in copies.items() if self.copies.get(n) != text})
        self.enter(texts)

    @contextmanager
    def rewriting(self, name: str) -> Iterator[None]:
        """For a file that is written by other means."""
        path = self._folder / name
        foreign = path.read_bytes() if path.is_file() and not self._is_vouched_for(name) else None
        yield
        self.strike([name])
        self.enter([name])
        if foreign is not None and _checksum_of(name, foreign) != self._checksum(name):
            place = self._place_for(name)
            place.write_bytes(foreign)
            self._say_kept([place])

    def _is_vouched_for(self, name: str) -> bool:
        return self.lists(name) and not self.is_damaged(name)

    def set_aside(self, names: Iterable[str]) -> None:
        found = [name for name in names if (self._folder / name).exists()]
        self._say_kept([(self._folder / name).rename(self._place_for(name)) for name in found])

    def _place_for(self, name: str) -> Path:
        first = self._folder / _REPLACED / name
        first.parent.mkdir(parents=True, exist_ok=True)
        later = (first.with_stem(f"{first.stem}-{number}") for number in itertools.count(2))
        return next(path for path in itertools.chain([first], later) if not path.exists())

    def _say_kept(self, places: list[Path]) -> None:
        if places:
            names = first_few(place.relative_to(self._folder).as_posix() for place in places)
            note(f"{self._folder}: what was replaced may hold edits, so it is kept as {names}.")

    def _change(
        self,
        struck: Collection[str] = (),
        added: Mapping[str, str] | None = None,
        copies: Mapping[str, str] | None = None,
    ) -> None:
        if not (self.is_kept and (struck or added or copies)):
            return
        with filelock.FileLock(self._folder / ".lock.ledger"):  # a loaded study adds units too
            entries = _entries_in(self._path) or _Entries()
            for name in struck:
                entries.checksums.pop(name, None)
                entries.copies.pop(name, None)
            for name in copies or ():
                entries.checksums.pop(name, None)
            entries.checksums.update(added or {})
            self._save(replace(entries, copies={**entries.copies, **(copies or {})}))

    def _save(self, entries: _Entries) -> None:
        plain = asdict(entries)
        files.write_json(self._path, plain | {"checksum": digest(plain)})
        self._last_read = self.stamp, entries


def _entries_in(path: Path) -> _Entries | None:
    with suppress(*DAMAGE):
        plain = dict(json.loads(path.read_bytes()))
        if plain.pop("checksum") == digest(plain):
            entries = _Entries(**plain)
            names = map(PurePosixPath, [*entries.checksums, *entries.copies])
            if not any(name.is_absolute() or ".." in name.parts for name in names):
                return entries
    return None


def _checksum_of(name: str, content: bytes) -> str | None:
    """Of what a text says. Line ends never count, nor does the layout of JSON or of a sweep."""
    try:
        if name.endswith(".json"):
            return digest(json.loads(content))
        if name.endswith(".yaml"):
            return digest(repr(parse_sweep(dict(yaml.safe_load(content))).as_plain()))
    except DAMAGE:
        return None
    return hashlib.sha256(content.removeprefix(BOM_UTF8).replace(b"\r\n", b"\n")).hexdigest()[:16]


def _archive_checksum(path: Path) -> str | None:
    if not files.is_whole(path):
        return None
    with zipfile.ZipFile(path) as archive:
        return digest({part.filename: [part.CRC, part.file_size] for part in archive.infolist()})


def first_few(names: Iterable[str]) -> str:
    names = list(names)
    rest = len(names) - _NAMED_FILES
    return ", ".join(names[:_NAMED_FILES]) + (f" and {rest} more" if rest > 0 else "")


@contextmanager
def opening(path: Path) -> Iterator[Path]:
    """Whatever goes wrong in reading it is reported as damage to this file."""
    try:
        yield path
    except DamageError:
        raise
    except DAMAGE as error:
        reason = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        if isinstance(error, TypeError | KeyError):
            reason = "it does not have the form that it was written in"
        raise damage(path, reason.rstrip(".")) from None


def damage(path: Path | str, reason: str) -> DamageError:
    return DamageError(
        f"{path} is missing or damaged: {reason}. Put it back from a copy, or run the original "
        "sweep into this directory again, which restores it and reuses all the work that is stored"
    )


def found_damaged(names: list[str] | dict[str, str]) -> str:
    return f"{first_few(names)} {'was' if len(names) == 1 else 'were'} found missing or damaged"
