"""How many draws a model can afford. Small models take the usual numbers everywhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from vmp_ray.inference.numerics.operations import SECOND

ROW = 64  # draws that share one evaluation of psi, unless the model is costly
FLOW_WORK = 500  # for each value that passes through a flow
_COSTLY = SECOND / 6000


class Effort(NamedTuple):
    """The work for each draw, as `work_of` counts it."""

    density: float = 0.0  # to score it in stage one
    drawing: float = 0.0  # to draw every site

    @property
    def is_costly(self) -> bool:
        return self.density > _COSTLY

    @property
    def row(self) -> int:
        """Counts of scored draws are multiples of it."""
        return ROW // 8 if self.is_costly else ROW

    def scored(self, usual: int, seconds: float, least: int = ROW) -> int:
        """The usual number of draws, or as many as can be scored in about that time."""
        return self._within(usual, seconds * SECOND / max(self.density, 1), least)

    def drawn(self, usual: int, seconds: float, least: int = ROW) -> int:
        return self._within(usual, seconds * SECOND / max(self.drawing, 1), least)

    def _within(self, usual: int, affordable: float, least: int) -> int:
        return min(usual, int(np.clip(affordable // self.row * self.row, least, 2**62)))

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Over the first axis of every argument. Costly rows take turns, to bound the memory."""
        if not self.is_costly:
            return jax.vmap(function)
        return lambda *arrays: jax.lax.map(lambda row: function(*row), arrays)
