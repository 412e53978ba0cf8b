"""Tunes HMC from all its chains together, as in ChEES-HMC (Hoffman, Radul and Sountsov 2021).

The step size follows dual averaging (Hoffman and Gelman 2014). The path's length climbs the change
in the estimator of the expected square (ChEES) by RMSProp. The constants are the papers', but for
a higher learning rate, since a good metric leaves little to learn and the warm-up is short.
"""

from typing import Any, NamedTuple

import numpy as np

from vmp_ray.inference.samplers.hmc import Path
from vmp_ray.inference.samplers.metric import Metric

_DELAY, _SHRINKAGE, _FORGETTING = 10, 0.05, 0.75  # t0, gamma and kappa of dual averaging
_LEARNING_RATE, _MEMORY = 0.1, 0.95
_MOST_STEPS = 256


class Tuning(NamedTuple):
    """In the metric's standard coordinates. The defaults suit a normal."""

    step_size: float = 0.5
    length: float = 2.0

    @property
    def steps(self) -> int:
        return int(np.clip(np.round(self.length / self.step_size), 1, _MOST_STEPS))


class DualAveraging:
    """Of one step size, or of an array of them."""

    def __init__(self, step_size: Any, aim: float) -> None:
        self.step_size = self.average = self._first = step_size
        self._aim, self._count, self._shortfall = aim, 0, 0.0

    def update(self, acceptance: Any) -> None:
        self._count += 1
        self._shortfall += (self._aim - acceptance - self._shortfall) / (self._count + _DELAY)
        self.step_size = self._first * np.exp(-self._shortfall * self._count**0.5 / _SHRINKAGE)
        self.average = self.average * (self.step_size / self.average) ** (self._count**-_FORGETTING)


class Tuner:
    """The length wanders where ChEES is flat, so a longer tuning takes smaller steps."""

    def __init__(
        self, first: Tuning, metric: Metric, acceptance: float, windows: float = 1
    ) -> None:
        self._rate = _LEARNING_RATE / np.sqrt(windows)
        self._step, self._length = DualAveraging(first.step_size, acceptance), first.length
        self._metric, self._square, self._weight = metric, 0.0, 0.0

    @property
    def current(self) -> Tuning:
        return Tuning(self._step.step_size, self._length)

    @property
    def final(self) -> Tuning:
        return Tuning(self._step.average, self._length)

    @np.errstate(all="ignore")
    def update(self, start: np.ndarray, path: Path) -> None:
        self._step.update(float(path.acceptance.mean()))
        weights, counts = path.acceptance, path.acceptance > 0
        centre = start.mean(axis=0)
        before, after = (self._metric.whiten(x[counts] - centre) for x in (start, path.end))
        change = np.sum(after**2 - before**2, axis=1)
        slopes = path.length[counts] * change * np.sum(after * path.momentum[counts], axis=1)
        if np.isfinite(slope := weights[counts] @ slopes / weights.sum()) and slope:
            self._square = _MEMORY * self._square + slope**2
            self._weight = _MEMORY * self._weight + 1
            length = self._length * np.exp(
                self._rate * slope / np.sqrt(self._square / self._weight)
            )
            self._length = float(min(length, _MOST_STEPS * self._step.average))
