"""Cross-validation folds of one observed site.

A held-out problem has one more coordinate at the end of psi: the fold to leave out. One flow,
conditioned on it, then covers every fold at every psi.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

NO_FOLD = -1.0  # as the last coordinate of psi, it leaves nothing out
_MAX_LEAVE_ONE_OUT = 30  # points; each fold needs a preconditioner and a share of the training
_USUAL_FOLDS = 10  # the usual choice in K-fold cross-validation


def fold_count(points: int, requested: int | None) -> int:
    usual = points if points <= _MAX_LEAVE_ONE_OUT else _USUAL_FOLDS
    return min(requested or usual, points)


@dataclass(frozen=True)
class Folds:
    site: str
    count: int
    shape: tuple[int, ...]  # of the site's pointwise log density

    @property
    def is_leave_one_out(self) -> bool:
        return self.count == math.prod(self.shape)

    @cached_property
    def of_point(self) -> np.ndarray:
        """Each point's fold, in the site's shape. Folds of several points are a fixed shuffle."""
        order = np.arange(math.prod(self.shape))
        if not self.is_leave_one_out:
            order = np.random.default_rng(0).permutation(order)
        return (order % self.count).reshape(self.shape)

    def with_each(self, psi: np.ndarray) -> np.ndarray:
        """(folds, P + 1): one psi with each fold."""
        return np.column_stack([np.tile(psi, (self.count, 1)), np.arange(self.count)])
