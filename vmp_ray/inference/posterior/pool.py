"""The pool: chains' draws at a few values of psi, the anchors, which serve every value near them.

All the draws count as draws from the anchors' mixture. Its normalisers solve the equations of the
multistate Bennett acceptance ratio, or MBAR (Shirts and Chodera 2008; Buta and Doss 2011).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.groups import Groups
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.tuning import Tuning

MOST_VALUES = 2**25  # of all the draws together: 128 MB in a run directory
_NEWTON_STEPS, _SOLVED = 50, 0.01  # draws, by which an anchor's share may miss its count
_LEAST_OVERLAP = 1e-3  # draws. Nothing ties together the normalisers of anchors that share fewer.


class Anchor(NamedTuple):
    psi: Point
    centre: np.ndarray  # (d,)
    offsets: np.ndarray  # (states, chains, d), in single precision
    ess: float  # the least of any value
    tuning: Tuning
    is_in_noise: bool  # whether its chains moved in the flow's noise
    gradients: float  # that they took

    @property
    def values(self) -> np.ndarray:
        return self.centre + self.offsets.reshape(-1, len(self.centre))


class Reweighted(NamedTuple):
    weights: np.ndarray  # that sum to 1
    groups: Groups
    ess: float  # allowing for autocorrelation, and for the error of the normalisers
    pareto_k: float
    largest: float  # weight, over the weighted mean of the weights. At an anchor they are bounded.

    def problems(self, aim: float) -> list[str]:
        return verdicts.pool_problems(self.ess, aim, self.pareto_k, self.largest)


class Pool:
    """It is never changed. `densities` gives each anchor's draws their log densities at any psi."""

    def __init__(
        self,
        anchors: Sequence[Anchor],
        densities: Sequence[Callable[[Point], np.ndarray]],
        first_guess: np.ndarray,
    ) -> None:
        self.anchors, self._densities = tuple(anchors), tuple(densities)
        self._counts = np.array([anchor.offsets[..., 0].size for anchor in anchors])
        self._inflation = np.maximum(self._counts / [anchor.ess for anchor in anchors], 1)
        self._owners = np.repeat(np.arange(len(anchors)), self._counts)
        logs = np.array([self._log_densities(anchor.psi) for anchor in anchors])
        self.log_normalisers, self._log_mixture, self._shares = solve_mbar(
            logs, self._counts, first_guess
        )
        self.at = lru_cache(maxsize=1)(self._at)
        self.kept: dict[str, Any] = {}  # whatever its users work out from its draws, by name

    @np.errstate(invalid="ignore")
    def with_anchor(self, anchor: Anchor, densities: Callable[[Point], np.ndarray]) -> "Pool":
        """Importance sampling errs low from the pool and high from the anchor, so it takes both."""
        low = special.logsumexp(self._log_densities(anchor.psi) - self._log_mixture)
        old = np.array([densities(other.psi) for other in self.anchors])
        shares = self._counts / self._counts.sum()
        mixture = special.logsumexp(old + (np.log(shares) - self.log_normalisers)[:, None], axis=0)
        here = densities(anchor.psi)
        high = np.log(len(here)) - special.logsumexp(mixture - here)
        guess = np.append(self.log_normalisers, np.nan_to_num((low + high) / 2, posinf=0, neginf=0))
        return Pool((*self.anchors, anchor), (*self._densities, densities), guess)

    def _log_densities(self, psi: Point) -> np.ndarray:
        return np.concatenate([density(psi) for density in self._densities])

    @cached_property
    def values(self) -> np.ndarray:
        return np.vstack([anchor.values for anchor in self.anchors])

    @property
    def size(self) -> int:
        return sum(anchor.offsets.size for anchor in self.anchors)

    def nearest(self, weights: np.ndarray) -> Anchor:
        return self.anchors[np.bincount(self._owners, weights).argmax()]

    def log_weights(self, psi: Point) -> np.ndarray:
        return self._log_densities(psi) - self._log_mixture

    def _at(self, psi: Point) -> Reweighted:
        weights, pareto_k = smooth(self.log_weights(psi), changes=False)
        variance = np.bincount(self._owners, weights**2) @ self._inflation
        # The worst case of any quantity, if the anchors' normalisers are off by their error.
        means = self._shares @ weights
        spread = (self._shares * weights) @ self._shares.T - np.outer(means, means)
        variance += np.linalg.eigvals(spread @ self._covariance).real.max().clip(0)
        ess, here = float(1 / variance), np.array([anchor.psi == psi for anchor in self.anchors])
        if not here.any():
            return Reweighted(
                weights, self.groups, ess, pareto_k, weights.max() / (weights @ weights)
            )
        # An anchor that hardly overlaps the others is better alone, since it needs no normaliser.
        if (alone := float(np.sum((self._counts / self._inflation)[here]))) <= ess:
            return Reweighted(weights, self.groups, ess, pareto_k, 1.0)
        weights = (here / self._inflation)[self._owners] / alone
        return Reweighted(weights, Groups(self.groups.of_draw), alone, pareto_k, 1.0)

    @cached_property
    def _inverse_curvature(self) -> np.ndarray:
        return np.linalg.inv(_curvature(self._shares))

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the log normalisers, up to a shift of them all."""
        return (self._inverse_curvature - np.diag(1 / self._counts)) * self._inflation.mean()

    @cached_property
    def groups(self) -> Groups:
        """A group has one chain of each anchor."""
        chains = self.anchors[0].offsets.shape[1]
        by_chain = self._shares.reshape(len(self.anchors), -1, chains).sum(axis=1)
        shifts = self._inverse_curvature @ (by_chain - self._counts[:, None] / chains)
        return Groups(np.arange(len(self._owners)) % chains, self._shares, shifts)


def _curvature(shares: np.ndarray) -> np.ndarray:
    return np.diag(shares.sum(axis=1) + _LEAST_OVERLAP) - shares @ shares.T


def solve_mbar(
    logs: np.ndarray, counts: np.ndarray, normalisers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (anchors, draws) log densities, by Newton's method with step halving.

    It gives the log normalisers, the mixture's log density, and each anchor's share of each draw.
    """

    def mixed(normalisers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = logs + (np.log(counts) - normalisers)[:, None]
        shares = np.exp(parts - (largest := parts.max(axis=0)))
        return largest + np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)

    (mixture, shares), damping = mixed(normalisers), 1.0
    for _ in range(_NEWTON_STEPS):
        if np.abs(excess := shares.sum(axis=1) - counts).max() < _SOLVED:
            break
        step = damping * np.linalg.solve(_curvature(shares), excess)
        tried = mixed(normalisers + step)
        if np.sum(tried[0] - mixture) + counts @ step < 0:
            normalisers, (mixture, shares), damping = normalisers + step, tried, min(2 * damping, 1)
        else:
            damping /= 4
    return normalisers, mixture, shares
