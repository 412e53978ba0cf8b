"""Lets long work say that it is getting somewhere. Only a worker listens."""

from collections.abc import Callable

listeners: list[Callable[[float], None]] = []


def beat(quiet_seconds: float = 0.0) -> None:
    """A step has ended. The next may rightly take so long, if it cannot be divided."""
    for listener in listeners:
        listener(quiet_seconds)
