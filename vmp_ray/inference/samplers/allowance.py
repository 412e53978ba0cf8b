"""What a correction may spend. It counts operations, so no result depends on a machine's speed."""

from collections.abc import Callable

from vmp_ray.inference.numerics.budget import GRADIENT_COST
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.process.heartbeat import beat

BUDGET = 120 * ONE_SECOND  # for each stage
STUDY_BUDGET = 1 / 4  # of that, at each value of a study, which may have hundreds
INFER_BUDGET = 1 / 10  # for new data, whose answer should come in seconds
# A count misses the overhead of small arrays and of loops. This allows 6 million gradients.
_LEAST_OPERATIONS = 1e5


def gradient_operations(scoring_operations: float) -> float:
    return max(GRADIENT_COST * scoring_operations, _LEAST_OPERATIONS)


class Allowance:
    def __init__(self, gradients: float, on_progress: Callable[[float], None]) -> None:
        """A budget of gradient evaluations. `on_progress` is told the share that has been spent."""
        self._whole = self.left = gradients
        self._on_progress = on_progress

    def spend(self, gradients: float) -> None:
        beat()
        self.left -= gradients
        self._on_progress(min(1 - self.left / self._whole, 1))
