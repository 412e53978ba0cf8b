"""Sends a study to W&B through a process of its own.

W&B then cannot slow the study down, and its settings do not touch a caller's own W&B runs.
"""

import json
import netrc
import os
import queue
import shlex
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any, Self
from urllib.parse import urlparse

from vmp_ray.config.schema import Wandb
from vmp_ray.store.run_directory import RunDirectory

_PATIENCE_SECONDS = 180  # for W&B to catch up when a study ends
_INTERRUPTED_PATIENCE_SECONDS = 10


def choose_mode(requested: str) -> str:
    """Online if there is a key and offline if not, unless the sweep or WANDB_MODE says which."""
    if requested != "auto":
        return requested
    if (preset := os.environ.get("WANDB_MODE")) in ("offline", "dryrun", "disabled"):
        return preset.replace("dryrun", "offline")
    if os.environ.get("WANDB_API_KEY"):
        return "online"
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        if host in netrc.netrc(os.environ.get("NETRC")).hosts:
            return "online"
    return "offline"


class Tracker:
    def __init__(
        self, settings: Wandb, directory: RunDirectory, note: Callable[[str], None]
    ) -> None:
        self._settings, self._directory, self._note = settings, directory, note
        self._mode = choose_mode(settings.mode)
        self._messages = queue.SimpleQueue[str | None]()
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        if self._mode == "disabled":
            return self
        folder = self._directory.wandb_path
        folder.mkdir(exist_ok=True)
        environment = {
            "WANDB_MODE": self._mode,
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_SILENT": "true",
            "WANDB_DATA_DIR": str(folder / "data"),
            "WANDB_CACHE_DIR": str(folder / "cache"),
            "JAX_PLATFORMS": "cpu",
        }
        with (folder / "writer.log").open("a") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "vmp_ray.reporting.wandb_writer"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | environment,
                text=True,
                start_new_session=True,  # Ctrl-C reaches the driver, which closes the runs
            )
        threading.Thread(target=self._feed, args=[self._process.stdin], daemon=True).start()
        self._listener = threading.Thread(
            target=self._relay, args=[self._process.stdout], daemon=True
        )
        self._listener.start()
        self._send(
            "configure",
            folder=str(self._directory.path),
            group=self._directory.group,
            project=self._settings.project,
            entity=self._settings.entity,
            tags=self._settings.tags,
        )
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if not self._process:
            return
        self._messages.put(None)
        try:
            self._process.wait(_INTERRUPTED_PATIENCE_SECONDS if kind else _PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._listener.join(timeout=1)
        folder = self._directory.wandb_path
        if self._process.wait():
            self._note(f"W&B's copy may be incomplete; see {folder / 'writer.log'}")
        if not kind and any(folder.glob("offline-run-*")):
            self._note(
                f"W&B runs are offline. Upload: wandb sync {shlex.quote(str(folder))}/offline-run-*"
            )

    def begin(self, key: str, name: str, job_type: str, config: Mapping[str, Any]) -> None:
        self._send("begin", key=key, name=name, job_type=job_type, config=config)

    def log(self, key: str, row: Mapping[str, float]) -> None:
        self._send("log", key=key, row=row)

    def finish(self, key: str, status: str) -> None:
        self._send("finish", key=key, status=status)

    def summarise(self) -> None:
        """Log the run directory's tables and figures as the summary run."""
        self._send("summarise")

    def _send(self, action: str, **arguments: Any) -> None:
        if self._process:
            self._messages.put(json.dumps([action, arguments]) + "\n")

    def _feed(self, pipe: IO[str]) -> None:
        with suppress(OSError), pipe:
            while (message := self._messages.get()) is not None:
                pipe.write(message)
                pipe.flush()

    def _relay(self, pipe: IO[str]) -> None:
        with pipe:
            for line in pipe:
                self._note(line.rstrip())
