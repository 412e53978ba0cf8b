"""How the posterior moves as one hyperparameter crosses its range and the others stay put."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.scalars import Draws, as_matrix, varies
from vmp_ray.inference.draws.sketch import LEVELS
from vmp_ray.inference.model.refusals import function_failure
from vmp_ray.inference.problem import precision
from vmp_ray.inference.psi.domain import Warp

STOPS = 13  # values along each hyperparameter
_Q5, _Q95 = 2, 47  # the levels 0.05 and 0.95

Function = Callable[[Draws], Any]


class Curves(NamedTuple):
    """Along one hyperparameter: (stops, scalars) summaries, and (scalars,) movements."""

    shapes: dict[str, tuple[int, ...]]  # of the sites and functions that the scalars belong to
    mean: np.ndarray
    sd: np.ndarray
    q5: np.ndarray
    q95: np.ndarray
    movement: np.ndarray  # the largest W1 distance between two stops, over the sd at the centre


def line(warp: Warp, centre: np.ndarray, axis: int) -> np.ndarray:
    """(stops, P) values of psi that differ from the centre on one axis, from end to end."""
    psi = np.tile(centre, (STOPS, 1))
    psi[:, axis] = warp.spread(np.linspace(0, 1, STOPS)[:, None])[:, axis]
    return psi


def per_draw(name: str, function: Function, draws: Draws) -> np.ndarray:
    count = len(next(iter(draws.values())))
    try:
        values = np.asarray(function(draws), dtype=float)
    except Exception as error:
        raise InputError(function_failure(f"the function '{name}'", function, error)) from None
    if values.shape[:1] != (count,):
        raise InputError(
            f"the function '{name}' must give a value for each of the {count} draws, along its "
            f"first axis, but gave shape {values.shape}"
        )
    return values


@np.errstate(all="ignore")
def curves(
    fit: Fitted,
    centre: np.ndarray,
    axis: int,
    sites: tuple[str, ...],
    functions: Mapping[str, Function],
) -> Curves:
    evaluator, approximation = fit
    count = int(np.clip(2**22 // evaluator.family.size, 512, 4096))
    count = evaluator.effort.drawn(count, seconds=1)
    noise = evaluator.family.even_noise(count)  # the same at every stop, so curves are smooth
    summaries = []
    for psi in (centre, *line(approximation.start.warp, centre, axis)):
        draws = evaluator.sample(approximation, psi, noise, None if functions else sites)
        with precision(evaluator.x64):
            values = {name: per_draw(name, function, draws) for name, function in functions.items()}
        values |= {site: draws[site] for site in sites}
        matrix = as_matrix(values, values).astype(float)
        summaries.append([matrix.mean(0), matrix.std(0), *np.quantile(matrix, LEVELS, axis=0)])
    (_, centre_sd, *_), stops = summaries[0], np.array(summaries[1:])
    quantiles = stops[:, 2:]
    furthest = np.max([np.abs(quantiles - one).mean(axis=1).max(axis=0) for one in quantiles], 0)
    return Curves(
        {name: array.shape[1:] for name, array in values.items()},
        *(stops[:, 0], stops[:, 1], quantiles[:, _Q5], quantiles[:, _Q95]),
        np.where(varies(centre_sd, stops[:, 0], 0), furthest / centre_sd, np.nan),
    )
