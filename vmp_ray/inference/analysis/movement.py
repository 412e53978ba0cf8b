"""How the posterior moves as one hyperparameter crosses its range and the others stay put."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from vmp_ray.inference.approximation.evaluator import Evaluator
from vmp_ray.inference.draws.scalars import Draws, as_matrix, varies
from vmp_ray.inference.draws.sketch import LEVELS, quantiles_of
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.psi.domain import Point, Warp

_LINE_VALUES = 13  # values along each hyperparameter; every third or fourth includes both ends
# At each value. The most keep a mean's noise near 0.02 sd, and large models get fewer.
_DRAWS, _VALUES, _SECONDS = (512, 4096), 2**22, 1
UNIT = "z"  # of a movement: the normal scores of the posterior at the centre
_SCORES = special.ndtri(LEVELS)

Function = Callable[[Draws], Any]


class Curves(NamedTuple):
    """Along one hyperparameter: (values, scalars) summaries, and (scalars,) movements."""

    shapes: dict[str, tuple[int, ...]]  # of the sites and functions that the scalars belong to
    mean: np.ndarray
    sd: np.ndarray
    q5: np.ndarray
    q95: np.ndarray
    movement: np.ndarray  # the largest W1 distance between two values, in UNIT


@np.errstate(all="ignore")
def scored(quantiles: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """(..., levels, scalars) quantiles, on the scale that makes the centre's standard normal.

    Unlike an sd, this scale exists for any posterior, and heavy tails do not stretch it. It goes
    on straight beyond the centre's outer quantiles. If those are equal, as for a rare event, `sd`
    gives its slope. A constant has no scale, and gets NaN.
    """
    inner = np.empty(quantiles.shape)
    for column, knots in enumerate(centre.T):
        values = quantiles[..., column]
        # From both sides, so that an atom gets the middle of its scores.
        upper, lower = np.interp(values, knots, _SCORES), -np.interp(-values, -knots[::-1], _SCORES)
        inner[..., column] = (upper + lower) / 2
    spread = (centre[-1] - centre[0]) / np.ptp(_SCORES)
    is_spread = varies(spread, centre, 0)
    slope = np.select([is_spread, varies(sd, centre, 0)], [spread, sd], np.nan)
    return inner * is_spread + (quantiles - np.clip(quantiles, centre[0], centre[-1])) / slope


def distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """W1, between scored quantiles."""
    return np.abs(one - other).mean(axis=-2)


def unrolled(draws: Draws, centre: Draws, angles: Collection[str]) -> Draws:
    """With each angle's circle cut opposite its mean at the centre, and not at pi."""
    draws = dict(draws)
    for site in draws.keys() & set(angles):
        cut = stats.circmean(centre[site], np.pi, -np.pi, axis=0) - np.pi
        draws[site] = cut + (draws[site] - cut) % (2 * np.pi)
    return draws


def line(warp: Warp, centre: Point, axis: int) -> list[Point]:
    """Values of psi that differ from the centre on one axis, from end to end."""
    values = warp.spread(np.linspace(0, 1, _LINE_VALUES)[:, None])[:, axis].tolist()
    return [(*centre[:axis], value, *centre[axis + 1 :]) for value in values]


@np.errstate(all="ignore")
def curves(
    evaluator: Evaluator,
    draw: Callable[[Point, int, tuple[str, ...]], Draws],
    centre: Point,
    points: Iterable[Point],
    sites: tuple[str, ...],
    functions: Mapping[str, Function],
    angles: Collection[str] = (),
) -> Curves:
    """`draw` gives so many draws of the given sites, or of them all."""
    count = evaluator.budget.drawn(fitting(_VALUES, evaluator.family.size, *_DRAWS), _SECONDS)
    means, sds, sketches = [], [], []
    at_centre: Draws = {}
    for psi in (centre, *points):
        draws = draw(psi, count, () if functions else sites)
        with precision(evaluator.x64):
            values = {name: function(draws) for name, function in functions.items()}
        values |= {site: draws[site] for site in sites}
        at_centre = at_centre or values
        matrix = as_matrix(unrolled(values, at_centre, angles), values).astype(float)
        means.append(matrix.mean(axis=0))
        sds.append(matrix.std(axis=0))
        sketches.append(quantiles_of(matrix, LEVELS))
    mean, sd, quantiles = (np.array(x[1:]) for x in (means, sds, sketches))
    scores = scored(quantiles, sketches[0], np.max(sds, axis=0))
    return Curves(
        shapes={name: array.shape[1:] for name, array in values.items()},
        mean=mean,
        sd=sd,
        q5=quantiles[:, np.isclose(LEVELS, 0.05).argmax()],
        q95=quantiles[:, np.isclose(LEVELS, 0.95).argmax()],
        movement=np.max([distance(scores, one).max(axis=0) for one in scores], axis=0),
    )
