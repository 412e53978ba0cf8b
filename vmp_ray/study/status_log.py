"""Keeps the run directory's account of how far a study has come, for `vmp-ray status`."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from vmp_ray.errors import without_secrets
from vmp_ray.store.matrix_directory import MatrixDirectory
from vmp_ray.store.results import Phase, StageCount, Status
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.backlog import Member

_WRITE_SECONDS = 0.25  # between writes, while the study runs
_KEPT_LOSSES = 100  # more than anyone reads, and the file stays small


class StatusLog:
    def __init__(
        self,
        members: Sequence[Member],
        directory: RunDirectory | MatrixDirectory,
        totals: Counter[str],
        remaining: Counter[str],
    ) -> None:
        self._members, self._directory = members, directory
        self._stages = {
            kind: StageCount(done=total - remaining[kind], failed=0, total=total)
            for kind, total in totals.items()
            if total
        }
        self._running: dict[str, str] = {}  # by label: how far it is
        self._losses: list[str] = []
        self._written, self._is_stale = 0.0, False

    def __enter__(self) -> Self:
        self._write()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._running.clear()
        if error is None:
            if not any(member.failure_lines() for member in self._members):
                for stage in self._stages.values():  # units that followed a search may be shared
                    stage.total = stage.done
            self._write("finished")
            return
        with suppress(OSError):  # a full disk may be the very error
            if isinstance(error, Exception):
                self._write("failed", str(error))
            else:
                self._write("interrupted")

    def running(self, label: str, detail: str = "") -> None:
        self._running[label] = detail
        self._is_stale = True

    def tick(self) -> None:
        if self._is_stale and time.time() - self._written > _WRITE_SECONDS:
            self._write()

    def lost(self, label: str, reason: str) -> None:
        self._running.pop(label, None)
        self._losses = [*self._losses[1 - _KEPT_LOSSES :], f"{label}: {reason}"]
        self._is_stale = True

    def ended(self, label: str, kind: str, *, failed: bool) -> None:
        self._running.pop(label, None)
        stage = self._stages.setdefault(kind, StageCount(done=0, failed=0, total=None))
        if failed:
            stage.failed += 1
        else:
            stage.done += 1
        stage.total = max(stage.total or 0, stage.done + stage.failed)  # results can call for more
        self._is_stale = True

    def _write(self, phase: Phase = "running", error: str = "") -> None:
        self._written, self._is_stale = time.time(), False
        status = Status(
            phase=phase,
            error=without_secrets(error),
            time=self._written,
            stages=self._stages,
            running=self._running,
            retried=self._losses,
            failures=[line for member in self._members for line in member.failure_lines()],
        )
        self._directory.write_status(status)
