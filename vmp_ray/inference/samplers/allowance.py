"""The budget of an answer. It counts evaluations, so no result depends on a machine's speed."""

from collections.abc import Callable

from vmp_ray.inference.numerics.budget import GRADIENT_COST
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.process.heartbeat import beat

_GRADIENTS, _OPERATIONS = 6e6, 120 * ONE_SECOND  # the usual budget ends at the first of these
STUDY_BUDGET = 1 / 4  # of that, at each value of a study, which may have hundreds
INFER_BUDGET = 1 / 10  # for new data, whose answer should come in seconds

Progress = Callable[[float], None]  # is told the share of a budget that has been spent


def usual_gradients(density_operations: float) -> float:
    return min(_GRADIENTS, _OPERATIONS / (GRADIENT_COST * density_operations))


class Allowance:
    def __init__(self, gradients: float, on_progress: Progress = lambda _: None) -> None:
        self._whole = self.left = gradients
        self._on_progress = on_progress

    @property
    def spent(self) -> float:
        return self._whole - self.left

    def spend(self, gradients: float) -> None:
        beat()
        self.left -= gradients
        self._on_progress(min(self.spent / self._whole, 1))
