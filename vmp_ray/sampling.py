"""The options of `sample`, and what it says of a correction while it works."""

import logging
import math
import time
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from vmp_ray.errors import InputError, note, suggest
from vmp_ray.inference.verdicts import Rung
from vmp_ray.reporting.terminal.bar import is_watched, show

_METHODS = ("auto", "vmp", "vp", "nuts")
_QUIET_SECONDS = 10  # between lines of progress


class Options(NamedTuple):
    method: str
    resample: bool
    extrapolate: bool
    sites: str | Sequence[str] | None
    correction_budget: Any

    def check(self) -> None:
        if self.method not in _METHODS:
            raise InputError(f"unknown method '{self.method}'. {suggest(self.method, _METHODS)}")
        if self.resample and self.method == "nuts":
            raise InputError("resample corrects a flow's draws, so it does not go with nuts")
        if (budget := self.correction_budget) is None:
            return
        if isinstance(budget, bool) or not (
            isinstance(budget, Real) and 0 < float(budget) < math.inf
        ):
            raise InputError(f"the correction budget must be a positive number, not {budget!r}")
        if self.method != "auto" or self.resample:
            raise InputError("a correction budget goes with the method auto, and without resample")


class SlowProgress:
    """A quick correction prints nothing."""

    def __init__(self, where: str) -> None:
        self._where, self._last = where, time.monotonic()

    def __call__(self, spent: float) -> None:
        text = f"Correcting the draws at {self._where}: {spent:.0%} of the budget is spent."
        if is_watched():
            show(text, spent)
        elif time.monotonic() - self._last > _QUIET_SECONDS:
            self._last = time.monotonic()
            note(text)


def announce(rung: Rung, where: str) -> None:
    if rung == "flow":
        logging.getLogger("vmp_ray").info(f"Note: at {where}, the draws are the flow's own.")
    else:
        note(f"Note: at {where}, the flow's draws are corrected by {rung}.")
