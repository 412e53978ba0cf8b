"""Sends a study to W&B through a process of its own.

W&B then cannot slow the study down, and its settings do not touch a caller's own W&B runs.
Each run's messages are kept until it is finished, so that they can be replayed offline.
"""

import math
import os
import queue
import shlex
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

import plotly.graph_objects as go

from vmp_ray.errors import FitError, InputError
from vmp_ray.reporting.wandb.metrics import cell_summary, crossed_config, matrix_summary, summary_of
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.pipe import Refused, Silent, WriterProcess, message
from vmp_ray.store.matrix_directory import MatrixDirectory
from vmp_ray.store.results import Outcome
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.matrix import CELL, MatrixOutcome
from vmp_ray.sweep.matrix import Cell, Crossing
from vmp_ray.sweep.schema import Wandb

ANSWER_SECONDS = 30.0  # for the server, to start or finish a run
_LOCAL_SECONDS = 300  # for work that needs no server
_CATCH_UP_SECONDS = 90  # for the server, once the study has ended
_INTERRUPTED_SECONDS = 3, 15  # for the server, and in all
_RESTARTS = 3  # of the writer; one that fails so often will go on failing
_SUMMARY = "summary"


def viewing_command(directory: RunDirectory | MatrixDirectory) -> str | None:
    """W&B's own dashboard for the terminal, which needs no account."""
    has_runs = any(directory.wandb_path.glob("*run-*"))
    return f"wandb leet {shlex.quote(str(directory.wandb_path))}" if has_runs else None


def _project(settings: Wandb, environment: Mapping[str, str]) -> str:
    """W&B's own setting counts unless the sweep has changed ours."""
    if settings.project != Wandb().project:
        return settings.project
    return {**os.environ, **environment}.get("WANDB_PROJECT") or settings.project


def create_dashboard(directory: RunDirectory | MatrixDirectory) -> str:
    """Save the study's workspace in W&B, and give its address."""
    settings = directory.outline().sweep.wandb  # refuses what is not a run directory
    if (mode := choose_mode("auto")).name != "online":
        command = viewing_command(directory)
        raise InputError(
            f"a workspace is saved on W&B's server, but W&B is {mode.name}, since {mode.reason}."
            + (f" With no account, view this run in the terminal: {command}" if command else "")
        )
    writer = WriterProcess("online", directory.wandb_path, mode.environment)
    try:
        project = _project(settings, mode.environment or {})
        request = message("dashboard", folder=str(directory.path), project=project)
        return str(writer.ask(request, 2 * ANSWER_SECONDS))
    except (Refused, Silent) as error:
        raise FitError(f"W&B did not save the dashboard: {error}") from None
    finally:
        writer.kill()


class Tracker:
    def __init__(
        self,
        settings: Wandb,
        directory: RunDirectory | MatrixDirectory,
        note: Callable[[str], None],
    ) -> None:
        self._settings, self._directory, self._note = settings, directory, note
        self._mode, self._environment = "undecided", dict[str, str]()
        self._is_decided = threading.Event()
        self._messages = queue.SimpleQueue[tuple[str, str, str] | None]()
        self._unfinished: dict[str, list[str]] = {}  # each run's messages
        self._writer: WriterProcess | None = None
        self._online_until, self._restarts, self._has_warned = math.inf, 0, False
        self._courier = threading.Thread(target=self._deliver_all, daemon=True)

    def __enter__(self) -> Self:
        self._courier.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        is_interrupted = kind is KeyboardInterrupt
        online, in_all = _INTERRUPTED_SECONDS if is_interrupted else (_CATCH_UP_SECONDS, None)
        self._online_until = time.monotonic() + online
        self._messages.put(None)
        try:
            self._courier.join(in_all)
        finally:
            if self._courier.is_alive():
                self._warn("it had not caught up")
            self._mode = "disabled"
            if self._writer:
                self._writer.kill()
        folder = self._directory.wandb_path
        if any(folder.glob("offline-run-*")):
            self._note(
                f"W&B runs are offline. Upload: wandb sync {shlex.quote(str(folder))}/offline-run-*"
            )
        if command := viewing_command(self._directory):
            self._note(f"View the runs in the terminal, with no account: {command}")

    def begin(self, key: str, name: str, job_type: str, config: Mapping[str, Any]) -> None:
        self._send("begin", key, name=name, job_type=job_type, config=config)

    def log(self, key: str, row: Mapping[str, float]) -> None:
        self._send("log", key, row=row)

    def finish(self, key: str, status: str) -> None:
        self._send("finish", key, status=status)

    @property
    def is_logging(self) -> bool:
        self._is_decided.wait()
        return self._mode != "disabled"

    def summarise(self, outcome: Outcome, figures: Mapping[str, go.Figure]) -> None:
        """Log the tables and figures as the summary run."""
        if self.is_logging:
            self._whole_run(
                _SUMMARY, _SUMMARY, outcome.sweep.as_plain(), summary_of(outcome, figures)
            )

    def summarise_cell(self, cell: Cell, crossing: Crossing, outcome: Outcome) -> None:
        if self.is_logging:
            config = outcome.sweep.as_plain() | crossed_config(crossing.row(cell))
            self._whole_run(cell.label, CELL, config, cell_summary(outcome))

    def summarise_matrix(self, matrix: MatrixOutcome, figures: Mapping[str, go.Figure]) -> None:
        if self.is_logging:
            config = crossed_config({x: matrix.crossing.column(x) for x in matrix.crossing.values})
            self._whole_run(_SUMMARY, _SUMMARY, config, matrix_summary(matrix, figures))

    def _whole_run(
        self, name: str, job_type: str, config: Mapping[str, Any], summary: Mapping[str, Any]
    ) -> None:
        self.begin(name, name, job_type, config)
        self._send("summarise", name, **summary)
        self.finish(name, "failed" if summary["remarks"]["failures"] else "finished")

    def _send(self, action: str, key: str, **arguments: Any) -> None:
        self._messages.put((action, key, message(action, key=key, **arguments)))

    def _deliver_all(self) -> None:
        try:
            mode = choose_mode(self._settings.mode)
            self._mode, self._environment = mode.name, mode.environment or {}
            self._note(str(mode))
        finally:
            self._is_decided.set()
        self._restart()
        while entry := self._messages.get():
            action, key, text = entry
            self._unfinished.setdefault(key, []).append(text)
            if not self._deliver(text, is_local=action == "summarise"):
                self._restart()
            if action == "finish":
                del self._unfinished[key]
        if self._writer:
            self._writer.close()

    def _deliver(self, text: str, *, is_local: bool) -> bool:
        """Says whether the writer is fit to go on."""
        if self._mode == "disabled" or not self._writer:
            return True
        is_online = self._mode == "online"
        seconds = ANSWER_SECONDS if is_online and not is_local else _LOCAL_SECONDS
        try:
            remark = self._writer.ask(
                text, seconds, lambda: is_online and time.monotonic() > self._online_until
            )
        except (Refused, Silent) as error:
            if self._mode != "online":
                self._warn(str(error))
                return isinstance(error, Refused)
            self._note(f"W&B cannot be used ({error}), so logging goes on offline.")
            self._mode = "offline"
            return False
        if remark:
            self._note(remark)
        return True

    def _restart(self) -> None:
        """Start a writer, and replay the unfinished runs to it."""
        settings, directory = self._settings, self._directory
        while self._mode != "disabled":
            if self._writer:
                self._writer.kill()
            self._restarts += 1
            try:
                self._writer = WriterProcess(self._mode, directory.wandb_path, self._environment)
            except OSError as error:
                self._warn(str(error))
                break
            shared = {
                "project": _project(settings, self._environment),
                "entity": settings.entity,
                "tags": settings.tags or None,  # even an empty list would hide WANDB_TAGS
            }
            first = message(
                "configure", folder=str(directory.path), group=directory.group, **shared
            )
            replay = (text for texts in self._unfinished.values() for text in texts)
            if all(self._deliver(text, is_local=True) for text in (first, *replay)):
                return
            if self._restarts > _RESTARTS:
                break
        self._mode = "disabled"

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            log = self._directory.wandb_path / "writer.log"
            self._note(f"W&B's copy may be incomplete ({reason}); see {log}")
        self._has_warned = True
