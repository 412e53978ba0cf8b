"""The last two checkpoints of each unfinished fit."""

from pathlib import Path

from vmp_ray.store import files
from vmp_ray.store.files import Record


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _paths(self, key: str) -> list[Path]:
        """The oldest first. A pattern for each key would have to be compiled."""
        return sorted(x for x in self._folder.glob("*.npz") if x.name.startswith(f"{key}."))

    def put(self, key: str, record: Record) -> None:
        path = self._folder / f"{key}.{record.meta['step']:09d}.npz"
        files.write_record(path, record)
        for old in self._paths(key)[:-2]:
            old.unlink()

    def latest(self, key: str) -> tuple[Record | None, int]:
        """The newest one that is whole, and how many newer, damaged ones were removed."""
        paths = self._paths(key)
        for damaged, path in enumerate(reversed(paths)):
            if files.is_whole(path):
                return files.read_record(path), damaged
            path.unlink()
        return None, len(paths)

    def discard(self, key: str) -> None:
        for path in self._paths(key):
            path.unlink()
