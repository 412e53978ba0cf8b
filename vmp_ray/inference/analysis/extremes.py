"""Searches the whole region of psi for the worst case, which one axis at a time can hide."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from vmp_ray.inference.psi.domain import Point

_SCATTERED = 16  # starts, besides the two corners at which every axis is low, or high
_MOST_SWEEPS = 3


def climb(
    score: Callable[[Point], float],
    centre: Point,
    options: Sequence[Sequence[float]],
    least_gain: float,
    starts: Iterable[Point] = (),
) -> Point:
    """The highest point that it finds, trying each axis's options in turn from the best start.

    An axis leaves the centre only if that gains so much, which keeps the answer short.
    """

    @cache
    def net(psi: Point) -> float:
        moved = np.sum(np.array(psi) != centre)
        return float(np.nan_to_num(score(psi), nan=-np.inf) - least_gain * moved)

    rng = np.random.default_rng(0)
    corners = [tuple(end(values) for values in options) for end in (min, max)]
    scattered = [tuple(float(rng.choice(values)) for values in options) for _ in range(_SCATTERED)]
    best = max([centre, *starts, *corners, *scattered], key=net)
    for _ in range(_MOST_SWEEPS):
        before = best
        for axis, values in enumerate(options):
            others = ((*best[:axis], value, *best[axis + 1 :]) for value in (centre[axis], *values))
            best = max([best, *others], key=net)
        if best == before:
            break
    return best
