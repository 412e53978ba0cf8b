"""Makes SIGINT and SIGTERM end a command cleanly, wherever they land."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

_IMPORT_SECONDS = 12  # for which an import may put an interrupt off
_LEAVING_SECONDS = 26  # after an interrupt, whatever has stalled


def raise_on_signals() -> None:
    """As KeyboardInterrupt."""
    first: list[float] = []

    def interrupt(_: int, frame: FrameType | None) -> None:
        if not first:
            first.append(time.monotonic())
            _later(_LEAVING_SECONDS, lambda: os._exit(130))
        # An exception in the start-up of a compiled module, such as JAX's, aborts the process.
        if _is_importing(frame) and time.monotonic() - first[0] < _IMPORT_SECONDS:
            _signal_again()
        else:
            raise KeyboardInterrupt

    sys.unraisablehook = _on_unraisable
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)


def _is_importing(frame: FrameType | None) -> bool:
    return any(
        "importlib._bootstrap" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame)
    )


def _on_unraisable(swallowed: Any) -> None:
    """Python drops an interrupt that lands in a finaliser, such as JAX's hook on the collector."""
    if issubclass(swallowed.exc_type, KeyboardInterrupt):
        _signal_again()
    else:
        sys.__unraisablehook__(swallowed)


def _signal_again() -> None:
    _later(0.05, lambda: os.kill(os.getpid(), signal.SIGINT))


def _later(seconds: float, action: Callable[[], object]) -> None:
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
