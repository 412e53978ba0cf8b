"""Wasserstein distances between samples, in the reference's standard deviations."""

from typing import NamedTuple

import numpy as np
import ot

from vmp_ray.errors import FitError

JOINT_DRAWS = 1000  # a side; exact transport costs about the cube of this


class Distances(NamedTuple):
    marginal: np.ndarray  # W1 of each scalar; NaN for one that is constant
    joint: float  # W2 of all the scalars together


def _distances(first: np.ndarray, second: np.ndarray, sd: np.ndarray) -> Distances:
    varies = sd > 0
    marginal = np.full(len(sd), np.nan)
    first, second = first[:, varies] / sd[varies], second[:, varies] / sd[varies]
    marginal[varies] = ot.wasserstein_1d(first, second, p=1)
    # Draws from a chain are taken far apart, so that they are nearly independent.
    kept = np.linspace(0, len(first) - 1, min(len(first), JOINT_DRAWS)).astype(int)
    centre = second.mean(axis=0)
    cost = ot.dist(first[kept] - centre, second[kept] - centre)
    squared, log = ot.emd2([], [], cost, numItermax=10_000_000, log=True)
    if log["warning"]:
        raise FitError(f"optimal transport did not converge: {log['warning']}")
    return Distances(marginal, float(np.sqrt(squared)))


class Yardstick:
    """Measures samples against reference chains, and the chains against one another.

    The chains are split into two independent halves. The distance between the halves is the
    noise floor. A sample is measured against a half, at the same size, so the two compare.
    """

    def __init__(self, chains: np.ndarray) -> None:
        """`chains` is (chains, draws, scalars), with at least two chains."""
        pairs, size = len(chains) // 2, chains.shape[-1]
        self._halves = [chains[side::2][:pairs].reshape(-1, size).astype(float) for side in (0, 1)]
        pooled = np.concatenate(self._halves)
        sd = pooled.std(axis=0)
        self._sd = np.where(sd > 1e-12 * np.abs(pooled).max(axis=0), sd, 0.0)
        self.draws = len(self._halves[0])

    def floor(self) -> Distances:
        return _distances(self._halves[0], self._halves[1], self._sd)

    def distances(self, sample: np.ndarray) -> Distances:
        """The mean of the distances from `self.draws` draws to each half."""
        first, second = (_distances(sample, half, self._sd) for half in self._halves)
        return Distances((first.marginal + second.marginal) / 2, (first.joint + second.joint) / 2)
