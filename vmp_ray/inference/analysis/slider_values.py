"""The values of psi that the report's sliders can reach. Nothing between them is interpolated."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from vmp_ray.inference.psi.domain import Point, Warp

_MOST_VALUES = 17  # on one slider: enough for the curves to seem to move smoothly
_TABULATED = 2001  # points at which the warp is inverted, far finer than a slider's values
_LINE_SHARE = 0.35  # of the budget; the rest is for combinations of values
_EVEN_SHARE = 0.4  # of a position that is linear in psi; the warp alone is sparse at the top


def _slider_values(warp: Warp, axis: int, count: int, given: Sequence[float]) -> list[float]:
    """About `count` values from end to end, with the given ones in place of their neighbours."""
    shares = np.linspace(0, 1, _TABULATED)
    values = warp.spread(shares[:, None])[:, axis]
    linear = (values - values[0]) / (values[-1] - values[0])
    position, even = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * linear, np.linspace(0, 1, count)
    taken = np.interp(given, values, position)
    free = [at for at in even[1:-1] if np.all(np.abs(taken - at) > 0.5 / (count - 1))]
    spaced = np.interp(even, position, values)
    inner = [
        _rounded(value, np.diff(spaced)[np.searchsorted(spaced, value) - 1])
        for value in np.interp(free, position, values)
    ]
    return sorted({float(values[0]), *inner, *given, float(values[-1])})


def _rounded(value: float, step: float) -> float:
    """To the fewest digits that move it by under a tenth of the step."""
    return round(float(value), -math.floor(math.log10(step / 5))) + 0.0


def slider_line(warp: Warp, anchor: Point, axis: int) -> list[Point]:
    """From end to end of one axis, through the anchor."""
    values = _slider_values(warp, axis, _MOST_VALUES, [anchor[axis]])
    return [(*anchor[:axis], value, *anchor[axis + 1 :]) for value in values]


def reachable(warp: Warp, anchors: Sequence[Point], budget: int) -> list[Point]:
    """The anchors, fine lines along each axis through the first few, and coarser combinations."""
    axes = range(len(warp.low))
    lines = [[psi for axis in axes for psi in slider_line(warp, one, axis)] for one in anchors]
    lines = lines[: max(int(_LINE_SHARE * budget / len(lines[0])), 1)]
    points = dict.fromkeys(itertools.chain(anchors, *lines))
    return list(points | dict.fromkeys(_crossed(warp, anchors, budget - len(points))))


def _crossed(warp: Warp, anchors: Sequence[Point], budget: int) -> Iterable[Point]:
    """The finest that fits. If it can, it holds every anchor, so that sliders alone lead there."""
    for held in (anchors, anchors[:1]):
        for count in range(_MOST_VALUES, 2, -1):
            values = [
                _slider_values(warp, axis, count, given)
                for axis, given in enumerate(zip(*held, strict=True))
            ]
            if math.prod(map(len, values)) <= budget:
                return itertools.product(*values)
    return ()
