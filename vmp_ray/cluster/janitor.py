"""Clears up after the embedded Ray, even if the driver is killed. Ray's agents would outlive it."""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

MARK = "VMP_RAY_SCRATCH"  # in the environment of the processes that belong to a scratch folder
_SWEEPS = 20  # a tenth of a second apart, for processes that were starting as others were killed


@contextmanager
def watching(scratch: Path) -> Iterator[None]:
    line = [sys.executable, "-P", "-m", __name__, str(scratch)]
    with subprocess.Popen(line, stdin=subprocess.PIPE, start_new_session=True) as janitor:
        try:
            yield
        finally:
            janitor.communicate(b"\n")


def _belongs(process: psutil.Process, scratch: str) -> bool:
    """A process that Ray has retitled loses its environment, but has its log in the folder."""
    folder = Path(scratch).resolve()
    with suppress(psutil.Error, OSError):
        if "".join(process.cmdline()).startswith("ray::"):
            return any(Path(file.path).is_relative_to(folder) for file in process.open_files())
        return bool(process.environ().get(MARK) == scratch)
    return False


def _kill_marked(scratch: str) -> bool:
    """Says whether there were any."""
    marked = [process for process in psutil.process_iter() if _belongs(process, scratch)]
    for process in marked:
        with suppress(psutil.Error):
            process.kill()
    return bool(marked)


def _clear_up(scratch: str) -> None:
    sys.stdin.readline()  # it returns when the driver is done, or dead
    for _ in range(_SWEEPS):
        if not _kill_marked(scratch):
            break
        time.sleep(0.1)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _clear_up(sys.argv[1])
