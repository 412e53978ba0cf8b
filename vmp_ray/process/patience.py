"""Stops a model that never returns while it is first tried, before any worker has it."""

import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from vmp_ray.errors import FitError, located


class _Stalled(BaseException):
    """The checks catch any `Exception` of the model's, and try something else."""


def stall_reason(seconds: float) -> str:
    return (
        f"it made no progress for {seconds:g} s, and was stopped. If the model is only slow, "
        "raise resources.stall_seconds"
    )


@contextmanager
def within(seconds: float, paths: Collection[str]) -> Iterator[None]:
    """It leaves a caller's own alarm alone, and only the main thread can have one."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and hasattr(signal, "SIGALRM") and signal.getsignal(signal.SIGALRM) == 0):
        yield
        return

    def stop(*_: Any) -> None:
        raise _Stalled

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    except _Stalled as error:
        where, _ = located(error, paths, quote=True)
        place = f", at {where}" if where else ""
        raise FitError(f"checking the model{place}: {stall_reason(seconds)}") from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
