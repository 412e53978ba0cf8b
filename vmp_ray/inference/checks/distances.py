"""Wasserstein distances between samples."""

from typing import NamedTuple

import numpy as np
import ot

from vmp_ray.errors import FitError
from vmp_ray.inference.draws.scalars import evenly_spaced, varies

JOINT_DRAWS = 1000  # a side; exact transport costs about the cube of this
_COLUMNS = 256  # scalars that are sorted at one time
_ITERATIONS = 10**7  # POT's own limit stops 1,000 draws short of the optimum


class Distances(NamedTuple):
    """In the reference's standard deviations."""

    marginal: np.ndarray  # W1 of each scalar; NaN for one that is constant
    joint: float  # W2 of all the scalars together


def halves(chains: np.ndarray) -> list[np.ndarray]:
    """The pooled draws of two independent sets of (chains, draws, ...) chains."""
    return [np.concatenate(chains[side::2][: len(chains) // 2]) for side in (0, 1)]


def transport_cost(first: np.ndarray, second: np.ndarray, metric: str) -> float:
    """The least mean cost of matching (draws, d) samples of one size."""
    # Draws from a chain are taken far apart, so that they are nearly independent.
    first, second = (x[evenly_spaced(len(x), JOINT_DRAWS)].astype(float) for x in (first, second))
    centre = second.mean(axis=0)
    cost = ot.dist(first - centre, second - centre, metric)
    total, log = ot.emd2([], [], cost, numItermax=_ITERATIONS, log=True)
    if log["warning"]:
        raise FitError(f"optimal transport did not converge: {log['warning']}")
    return float(total)


def _distances(first: np.ndarray, second: np.ndarray, sd: np.ndarray) -> Distances:
    moving = np.flatnonzero(sd > 0)
    marginal = np.full(len(sd), np.nan)
    for columns in np.array_split(moving, len(moving) // _COLUMNS + 1):
        marginal[columns] = ot.wasserstein_1d(
            *(x[:, columns] / sd[columns] for x in (first, second))
        )
    kept = evenly_spaced(len(first), JOINT_DRAWS)
    scaled = [x[kept][:, moving] / sd[moving] for x in (first, second)]
    return Distances(marginal, float(np.sqrt(transport_cost(scaled[0], scaled[1], "sqeuclidean"))))


class Yardstick:
    """Measures samples against reference chains, and the chains against one another.

    The chains are split into two independent halves. The distance between the halves is the
    noise floor. A sample is measured against a half, at the same size, so the two compare.
    """

    def __init__(self, chains: np.ndarray) -> None:
        """`chains` is (chains, draws, scalars), with at least two chains."""
        self._halves = halves(chains)
        sd = chains.std(axis=(0, 1), dtype=float)
        self._sd = np.where(varies(sd, chains, (0, 1)), sd, 0.0)
        self.draws = len(self._halves[0])

    def floor(self) -> Distances:
        return _distances(self._halves[0], self._halves[1], self._sd)

    def distances(self, sample: np.ndarray) -> Distances:
        """The mean of the distances from `self.draws` draws to each half."""
        first, second = (_distances(sample, half, self._sd) for half in self._halves)
        return Distances((first.marginal + second.marginal) / 2, (first.joint + second.joint) / 2)
