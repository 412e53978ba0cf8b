"""Turns on JAX's persistent compilation cache, in the processes that are ours alone."""

import hashlib
import os
import platform
from contextlib import suppress
from pathlib import Path

import filelock

_MAX_BYTES = 10**9  # with a limit, JAX also locks the folder while it writes
_MIN_SECONDS = 0.2  # of a compilation that is worth keeping


def use_compile_cache() -> None:
    """Before JAX is imported. The user's own settings win, and an unusable folder is skipped."""
    is_refused = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false")
    if is_refused or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # the latter if there is no home
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        folder = caches / "vmp-ray" / f"jax-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # programs hold the user's data
        _remove_cut_entries(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_MIN_SECONDS))


def _processor() -> str:
    """Machines that share a home folder may not be able to run one another's programs."""
    features = ""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12]


def _remove_cut_entries(folder: Path) -> None:
    """JAX writes an entry and then its time, and never repairs one that a kill cut short."""
    with filelock.FileLock(folder / ".lockfile", timeout=2):
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()
