"""Limits on input, and the memory that bounds data and draws. docs/input.md lists them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from vmp_ray.errors import InputError

MB = 10**6
SWEEP_BYTES = 1 * MB
SOURCE_BYTES = 50 * MB
NESTING = 64
COMPARED_VALUES = 100_000
UNITS = 1_000_000
CELLS = 1_000_000

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves blank: the files of a group's limit and of its use, and the
# prefix of its statistics.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def check_size(path: Path, limit: int) -> None:
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path} has {size / MB:,.1f} MB, and the limit is {limit // MB:,} MB")


def check_memory(needed: float, task: str, remedy: str) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"{task} needs about {_amount(needed)} of memory, and {_amount(available)} "
            f"is available. {remedy}"
        )


def check_reading(path: Path, needed: float) -> None:
    remedy = "Keep only the rows and columns that the model needs, or use a larger machine"
    check_memory(needed, f"reading {path}", remedy)


def available_memory() -> int:
    """The bytes that this process could still take, within any container's or job's limit."""
    return min([psutil.virtual_memory().available + psutil.swap_memory().free, *_cgroup_room()])


def _cgroup_room() -> Iterator[int]:
    """What is left in this process's control group, and in each group above it."""
    lines = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else []
    for _, controller, name in (line.split(":", 2) for line in lines):
        if controller not in _CGROUP_FILES:
            continue
        *files, prefix = _CGROUP_FILES[controller]
        group = Path(name.lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # it is not mounted here, or its limit is "max"
                limit, used = (int((folder / file).read_text()) for file in files)
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cache = (counts.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield max(limit - used + sum(map(int, cache)), 0)


def _amount(size: float) -> str:
    if size >= 1000 * MB:
        return f"{size / 1000 / MB:,.1f} GB"
    return f"{size / MB:,.0f} MB" if size >= MB else f"{size / 1000:,.0f} kB"
