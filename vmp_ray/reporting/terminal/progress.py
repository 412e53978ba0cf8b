"""A run's progress: live bars in a terminal, one in a notebook, and plain lines otherwise."""

import sys
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Self

import rich.console
import rich.progress

from vmp_ray.reporting.terminal.bar import is_in_notebook, is_watched, show, step_text, working

_LINE_SECONDS = 15  # between plain lines about one running fit


def plural(kind: str) -> str:
    return "diagnoses" if kind == "diagnosis" else f"{kind}s"


class Progress:
    def __init__(self) -> None:
        self._console = rich.console.Console(
            stderr=True, markup=False, highlight=False, emoji=False
        )
        self._bars = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TextColumn("{task.fields[detail]}", markup=False),
            rich.progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._live, self._stack = sys.stderr.isatty(), ExitStack()
        self._tasks: dict[str, rich.progress.TaskID] = {}
        self._totals: Mapping[str, int] = {}
        self._done: Counter[str] = Counter()
        self._last_line: dict[str, float] = {}
        self._began = self._last_of_any = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def note(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def expect(self, totals: Mapping[str, int]) -> None:
        self._totals = totals
        work = ", ".join(f"{n} {kind if n == 1 else plural(kind)}" for kind, n in totals.items())
        self.note(f"To do: {work}. Each worker compiles before its first step.")
        if self._live:
            for kind, count in totals.items():
                self._tasks[kind] = self._bars.add_task(plural(kind), total=count, detail="")
            self._stack.enter_context(self._bars)
        elif is_in_notebook():
            self._stack.enter_context(working("Starting the workers"))

    def update(self, label: str, step: int, steps: int | None, objective: float) -> None:
        detail, now = f"loss {objective:.3f}", time.monotonic()
        if self._live:
            if label not in self._tasks:
                self._tasks[label] = self._bars.add_task(f"  {label}", total=steps, detail="")
            self._bars.update(self._tasks[label], completed=step, detail=detail)
        elif is_in_notebook():
            show(f"{label}: {step_text(step, steps)}, {detail}", self._share)
        elif step and now - self._last_line.setdefault(label, now) > _LINE_SECONDS:
            self._last_line[label] = now
            self.line(f"{label}: {step_text(step, steps)}, {detail}")

    def ended(
        self, label: str, kind: str, status: str, detail: str, *, is_minor: bool = False
    ) -> None:
        """Among plain lines, a minor unit gets one only if there has been none for a while."""
        self._done[kind] += 1
        if label in self._tasks:
            self._bars.remove_task(self._tasks.pop(label))
        if kind in self._tasks:
            self._bars.advance(self._tasks[kind])
        show(f"{label}: {status}", self._share)
        is_due = not is_minor or time.monotonic() - self._last_of_any > _LINE_SECONDS
        if (is_due and not is_watched()) or status in ("failed", "diverged"):
            done, total = self._done[kind], self._totals.get(kind, 0)  # corrections come unplanned
            count = f"{kind} {done}/{total}" if done <= total else f"{kind} {done}"
            detail = "`vmp-ray status` says why" if status == "failed" else detail
            self.line(f"{label}: {status}{', ' + detail if detail else ''} ({count})")

    @property
    def _share(self) -> float:
        return self._done.total() / max(sum(self._totals.values()), 1)

    def line(self, text: str) -> None:
        self._last_of_any = time.monotonic()
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        self.note(f"[{minutes:2d}:{seconds:02d}] {text}")
