"""A pool whose draws are reweighted within each upstream row, and never across rows.

An anchor's offsets are (rows, draws, d + 1), with each draw's row last. All have the same rows.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.posterior.pool import Anchor, solve_mbar
from vmp_ray.inference.psi.domain import Point

Densities = Callable[[Point], np.ndarray]


class Reweighted(NamedTuple):
    weights: np.ndarray  # each row's have the same sum
    ess: float
    row_ess: float  # the harmonic mean. Weights within a row have a bias of about its inverse.
    pareto_k: float
    largest: float

    def problems(self, aim: float) -> list[str]:
        problems = verdicts.pool_problems(self.ess, aim, self.pareto_k, self.largest)
        return problems + verdicts.row_problems(self.row_ess)


class RowPool:
    """As `Pool`, with a normaliser for each row of each anchor."""

    def __init__(
        self, anchors: Sequence[Anchor], densities: Sequence[Densities], first_guess: np.ndarray
    ) -> None:
        self.anchors, self._densities = tuple(anchors), tuple(densities)
        self.rows = len(anchors[0].offsets)
        counts = np.array([anchor.offsets.shape[1] for anchor in anchors])
        self._owners = np.repeat(np.arange(len(anchors)), counts)
        self._inflation = (self.rows * counts / [anchor.ess for anchor in anchors])[self._owners]
        logs = np.stack([self._log_densities(anchor.psi) for anchor in anchors], axis=1)
        guesses = np.broadcast_to(first_guess, logs.shape[:2])
        solved = [solve_mbar(x, counts, guess)[:2] for x, guess in zip(logs, guesses, strict=True)]
        self.log_normalisers, self._log_mixture = map(np.array, zip(*solved, strict=True))
        self.at = lru_cache(maxsize=1)(self._at)
        self.kept: dict[str, Any] = {}

    @np.errstate(invalid="ignore")
    def with_anchor(self, anchor: Anchor, densities: Densities) -> "RowPool":
        """Importance sampling errs low from the pool and high from the anchor, so it takes both."""
        low = special.logsumexp(self._log_densities(anchor.psi) - self._log_mixture, axis=1)
        here, *old = (densities(x.psi).reshape(self.rows, -1) for x in (anchor, *self.anchors))
        mixture = np.max(old - self.log_normalisers.T[..., None], axis=0)
        high = np.log(here.shape[1]) - special.logsumexp(mixture - here, axis=1)
        guess = np.nan_to_num((low + high) / 2, posinf=0, neginf=0)
        guesses = np.column_stack([self.log_normalisers, guess])
        return RowPool((*self.anchors, anchor), (*self._densities, densities), guesses)

    def _log_densities(self, psi: Point) -> np.ndarray:
        return np.hstack([density(psi).reshape(self.rows, -1) for density in self._densities])

    @cached_property
    def values(self) -> np.ndarray:
        """Each row's draws lie together."""
        parts = [anchor.centre + anchor.offsets for anchor in self.anchors]
        return np.concatenate(parts, axis=1).reshape(-1, parts[0].shape[-1])

    @property
    def size(self) -> int:
        return sum(anchor.offsets.size for anchor in self.anchors)

    @np.errstate(all="ignore")
    def _at(self, psi: Point) -> Reweighted:
        if (is_here := np.array([anchor.psi == psi for anchor in self.anchors])).any():
            own = is_here[self._owners] / self._inflation  # which needs no weights, and has no bias
            weights = np.tile(own / own.sum() / self.rows, self.rows)
            return Reweighted(weights, self.rows * own.sum(), np.inf, 0.0, 1.0)
        shares = special.softmax(self._log_densities(psi) - self._log_mixture, axis=1)
        weights = shares.ravel() / self.rows
        if np.isnan(weights).any():  # some row has no draw that is possible here
            return Reweighted(weights, 0.0, 0.0, np.inf, np.inf)
        row_ess = float(1 / np.mean(shares**2 @ self._inflation))
        pareto_k = smooth(np.log(weights), changes=False)[1]
        largest = weights.max() / (weights @ weights)
        return Reweighted(weights, self.rows * row_ess, row_ess, pareto_k, largest)
