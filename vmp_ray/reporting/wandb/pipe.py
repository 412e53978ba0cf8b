"""The driver's end of the process that talks to W&B. No wait on it is unbounded."""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_CLOSING_SECONDS = 5


class Refused(Exception):
    """The writer raised an error, and can go on."""


class Silent(Exception):
    """The writer has died or stalled."""


class WriterProcess:
    def __init__(self, mode: str, folder: Path, settings: Mapping[str, str] | None = None) -> None:
        folder.mkdir(exist_ok=True)
        environment = {
            "WANDB_MODE": mode,
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_SILENT": "true",
            "WANDB_DIR": str(folder.parent),
            "WANDB_DATA_DIR": str(folder / "data"),
            "WANDB_CACHE_DIR": str(folder / "cache"),
            "JAX_PLATFORMS": "cpu",
        }
        inherited = {
            k: v for k, v in os.environ.items() if k not in ("RAY_AUTH_TOKEN", "WANDB_SERVICE")
        }
        with (folder / "writer.log").open("a") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "vmp_ray.reporting.wandb.writer", str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=folder,  # a job's own may be removed under it
                env=inherited | dict(settings or {}) | environment,
                text=True,
                start_new_session=True,  # Ctrl-C reaches the driver, which closes the runs
            )
        self._replies = queue.SimpleQueue[str]()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._replies.put(line)
        self._replies.put("")

    def ask(self, message: str, seconds: float, is_late: Callable[[], bool] = lambda: False) -> Any:
        """Send a JSON line, and wait until the writer has acted on it."""
        assert self._process.stdin
        with suppress(OSError, ValueError):  # the listener notices that it has died
            self._process.stdin.write(message + "\n")
            self._process.stdin.flush()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not is_late():
            with suppress(queue.Empty):
                if not (line := self._replies.get(timeout=0.2)):
                    raise Silent("its process ended")
                reply = json.loads(line)
                if "error" in reply:
                    raise Refused(reply["error"])
                return reply["result"]
        raise Silent("it did not answer in time")

    def close(self) -> None:
        assert self._process.stdin
        with suppress(OSError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(_CLOSING_SECONDS)
        self.kill()

    def kill(self) -> None:
        if self._process.poll() is None:
            kill_with_children(self._process.pid)
        self._process.wait()


def kill_with_children(pid: int) -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [*parent.children(recursive=True), parent]:
            with suppress(psutil.Error):
                process.kill()


def message(action: str, **arguments: Any) -> str:
    return json.dumps([action, arguments])
