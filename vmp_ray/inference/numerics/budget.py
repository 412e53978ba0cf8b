"""How many draws a model can afford. Small models take the usual numbers everywhere."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from vmp_ray.inference.numerics.compiling import fast_jit, loop_jit
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.numerics.programs import in_turn

ROW = 64  # draws that share one evaluation of psi, unless the model is costly
FLOW_OPERATIONS = 500  # roughly, for each value that passes through a flow
GRADIENT_COST = 3  # in evaluations of the density
_COSTLY = ONE_SECOND / 6000  # a density this slow makes the usual 4,096 draws take most of a second
_COSTLY_ROW = 8
_HEAVY = 1e5  # operations of a density, from which a usual fit repays slower compiling
_ELEMENTS_TOGETHER = 8e6  # over a batch of draws, whose arrays then stay in the processor's cache


def fitting(values: int, each: int, least: int, most: int) -> int:
    """How many things of `each` values fit in an array of `values`, kept between two counts."""
    return int(np.clip(values // each, least, most))


class DrawBudget(NamedTuple):
    """The operations that each draw takes, and so the draws that a time allows."""

    density: float = 0.0  # to score it in stage one
    drawing: float = 0.0  # to draw every site
    elements: float = 0.0  # of the model's own arrays, however costly its products

    @property
    def is_costly(self) -> bool:
        return self.density > _COSTLY

    @property
    def is_heavy(self) -> bool:
        return self.density > _HEAVY

    @property
    def row(self) -> int:
        """Counts of scored draws are multiples of it."""
        return _COSTLY_ROW if self.is_costly else ROW

    def scored(self, usual: int, seconds: float, least: int = ROW) -> int:
        """The usual number of draws, or as many as can be scored in about that time."""
        return self._within(usual, seconds * ONE_SECOND / max(self.density, 1), least)

    def drawn(self, usual: int, seconds: float, least: int = ROW) -> int:
        return self._within(usual, seconds * ONE_SECOND / max(self.drawing, 1), least)

    def _within(self, usual: int, affordable: float, least: int) -> int:
        return int(min(usual, max(affordable // self.row * self.row, least)))

    def jit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return fast_jit(function, is_heavy=self.is_heavy)

    def loop_jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        return loop_jit(function, is_heavy=self.is_heavy, **options)

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Over the first axis of every argument. Costly rows take turns, to bound the memory."""
        if not self.is_costly:
            return jax.vmap(function)
        return partial(in_turn, function)

    def together(self, count: int) -> int:
        """How many of these draws the model should score at once, with no remainder to compile."""
        most = fitting(int(_ELEMENTS_TOGETHER), max(int(self.elements), 1), 1, count)
        return next(size for size in range(most, 0, -1) if count % size == 0)

    def map_model(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For the model's density, in batches: a product is quicker for many draws at once."""

        def mapped(*arrays: Any) -> Any:
            count = len(arrays[0])
            size = self.together(count)
            if size == count:
                return jax.vmap(function)(*arrays)
            if size == 1:
                return in_turn(function, *arrays)
            batches = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[1:]), arrays)
            results = in_turn(jax.vmap(function), *batches)
            return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)

        return mapped
