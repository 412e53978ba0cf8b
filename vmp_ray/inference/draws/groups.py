"""Independent groups of draws, such as chains, whose spread gives a Monte Carlo error."""

from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    """If the weights rest on estimated parameters, the last two fields add those ones' error."""

    of_draw: np.ndarray
    slopes: np.ndarray | None = None  # (parameters, draws), of the log weights
    shifts: np.ndarray | None = None  # (parameters, groups): each group's part of their error

    def take(self, draws: np.ndarray) -> "Groups":
        slopes = None if self.slopes is None else self.slopes[:, draws]
        return Groups(self.of_draw[draws], slopes, self.shifts)

    def error(self, excess: np.ndarray) -> float:
        """Of a weighted mean, from each draw's weight times its distance from that mean."""
        if self.slopes is None or self.shifts is None:
            totals = np.bincount(self.of_draw, excess)
        else:
            totals = np.bincount(self.of_draw, excess, self.shifts.shape[1])
            totals += self.slopes @ excess @ self.shifts
        return float(np.sqrt(len(totals) * totals.var(ddof=1)))
