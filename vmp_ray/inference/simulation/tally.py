"""Sums over simulated data sets. They add up across blocks, so nothing grows with their number."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference.simulation import ranks
from vmp_ray.inference.simulation.curves import Estimates
from vmp_ray.inference.verdicts import COVERAGE


class Tally(NamedTuple):
    size: np.ndarray  # the number of data sets
    known: np.ndarray  # (scalars,): in how many its truth is known
    true: np.ndarray  # (claims,): in how many the claim is true. It is NaN if that is not known.
    failed: np.ndarray  # (values,)
    doubtful: np.ndarray
    passed: np.ndarray  # (values, claims, levels)
    unsure: np.ndarray  # the variance of that count, from the error of each fit
    errors: np.ndarray  # (values, scalars, 4): the sums of the powers 0, 1, 2 and 4 of the error
    covered: np.ndarray  # (values, scalars)
    ranks: np.ndarray  # (values, scalars, bins)

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(np.add, self, other))


@np.errstate(all="ignore")
def tally_of(
    found: Estimates,
    truth: np.ndarray,
    is_true: np.ndarray,
    times: int,
    levels: Sequence[float],
    rng: np.random.Generator,
) -> Tally:
    """Of a data set that occurred so many times, with these true scalars and claims."""
    excess = found.probability[..., None] - levels
    chance = np.nan_to_num(special.ndtr(excess / found.se[..., None]))
    error = (found.mean - truth)[..., None]
    tail, ties = (1 - COVERAGE) / 2, rng.random((times, 1, len(truth)))
    return Tally(
        size=np.array(times),
        known=times * ~np.isnan(truth),
        true=times * is_true,
        failed=times * found.has_failed,
        doubtful=times * (np.array(found.problems, bool) & ~found.has_failed),
        passed=times * (excess > 0),
        unsure=times**2 * chance * (1 - chance),
        errors=times * np.where(np.isfinite(error), error ** np.array([0, 1, 2, 4]), 0),
        covered=times * ((found.up_to > tail) & (found.below < 1 - tail)),
        ranks=ranks.histogram(found.below + ties * (found.up_to - found.below)),
    )


def share_and_error(hits: np.ndarray, count: int, unsure: np.ndarray | float = 0.0) -> np.ndarray:
    """Along a new last axis. As in Wilson's interval, a share of 0 or 1 has an error too."""
    variance = hits * (count - hits) / count + 1 / 4 + unsure
    return np.stack([hits / count, np.sqrt(variance) / count], axis=-1)


@np.errstate(all="ignore")
def bias_and_rmse(errors: np.ndarray) -> np.ndarray:
    """Each followed by its standard error, along the last axis (Morris et al. 2019)."""
    count, (first, second, fourth) = errors[..., 0], np.moveaxis(errors, -1, 0)[1:] / errors[..., 0]
    bias_se = np.sqrt((second - first**2).clip(0) / (count - 1))
    rmse_se = np.sqrt((fourth - second**2).clip(0) / (count - 1) / (4 * second))
    return np.stack([first, bias_se, np.sqrt(second), rmse_se], axis=-1)
