"""A progress bar for a long Python call, in a terminal or a notebook. Elsewhere there is none."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm  # its one line of text needs no widgets in a notebook, as Rich's would

from vmp_ray.inference.settings import MOST_STEPS
from vmp_ray.inference.training.recipes import Recipe, TrainingReport

_QUIET_SECONDS, _TICK_SECONDS = 1.0, 0.25  # before it appears, and between redrawings
_FORMAT = "{desc} |{bar:20}| {elapsed}"
_current = ContextVar[Any]("bar", default=None)


def is_in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def is_watched() -> bool:
    return is_in_notebook() or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def working(text: str) -> Iterator[None]:
    """Work within other work takes over its bar."""
    if _current.get() is not None or not is_watched():
        show(text, 0)
        yield
        return
    options = {"delay": _QUIET_SECONDS, "miniters": 0, "bar_format": _FORMAT}
    with tqdm(desc=text, total=1, leave=False, **options) as bar:
        ended, token = threading.Event(), _current.set(bar)

        def tick() -> None:  # compiling reports no progress, so the clock shows that it goes on
            while not ended.wait(_TICK_SECONDS):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
            _current.reset(token)


def show(text: str, share: float) -> None:
    if (bar := _current.get()) is not None:
        bar.desc, bar.n = text, min(share, 1)


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds > 1.6 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


def step_text(step: int, steps: int | None) -> str:
    return f"step {step} of {steps}" if steps else f"step {step}"


def show_training(label: str, recipe: Recipe, report: TrainingReport) -> None:
    steps = recipe.train.steps
    text = f"{label}: {step_text(report.step, steps)}, loss {report.objective:.3f}"
    show(text, report.step / (steps or MOST_STEPS))
