"""One data set's posterior at every value of psi, from runs at a few of them, as in a pool.

It asks for a run at the value with the least effective sample size, until all have enough. It then
asks for more only where a claim's probability is too near a level to say which side it is on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.posterior.pool import solve_mbar
from vmp_ray.inference.preconditioner.newton import Gaussians
from vmp_ray.inference.simulation.programs import DRAWS
from vmp_ray.inference.simulation.runs import Run

_RUNS_AT_A_VALUE = 4  # that may be made to reach its effective sample size
_CLOSER_RUNS = 2  # near the levels, for each time that a data set occurred
_UNDECIDED = 2.5  # standard errors from a level
_MOST_VALUES = 2**24  # that one data set's draws may hold
_NOTICED = 0.01  # of a value's weight, from which a run's problem is that value's too
FEW_DRAWS = "too few draws were effective"
UNDEFINED = "a claim was undefined at some draws"


class Outputs(NamedTuple):
    """A run's whole draws, for one kind of value."""

    holds: np.ndarray  # (draws, claims), and NaN where undefined
    scalars: np.ndarray  # (draws, scalars)
    problem: str


class Anchor(NamedTuple):
    value: int
    run: Run  # without its values
    log_densities: np.ndarray  # (values, draws)
    outputs: dict[int, Outputs]  # by kind

    @property
    def size(self) -> int:
        parts = (x.holds.size + x.scalars.size for x in self.outputs.values())
        return self.log_densities.size + sum(parts)


class Wanted(NamedTuple):
    value: int
    runs: int
    nearest: Gaussians | None
    effort: int


class Estimates(NamedTuple):
    """Each has a first axis of values, and is NaN where the fit failed."""

    probability: np.ndarray  # of each claim
    se: np.ndarray
    mean: np.ndarray  # of each scalar
    below: np.ndarray  # the share of the posterior that lies below the truth
    up_to: np.ndarray  # or at it
    problems: list[str]
    has_failed: np.ndarray


class Curve:
    def __init__(self, kinds: np.ndarray, claims: int, levels: Sequence[float], times: int) -> None:
        """`kinds` is that of `Programs`. The data set occurred so many times."""
        self._kinds, self._levels = kinds, np.array(levels)
        self._closer = _CLOSER_RUNS * times
        self._anchors: list[Anchor] = []
        self._failures: dict[int, str] = {}
        self._normalisers: dict[int, float] = {}
        self._weights = np.zeros((len(kinds), 0))
        self._ess, self._is_covered = np.zeros(len(kinds)), np.zeros(len(kinds), bool)
        self._probability, self._se = np.full((2, len(kinds), claims), np.nan)

    def fail(self, value: int, reason: str) -> None:
        self._failures[value] = reason

    @np.errstate(all="ignore")
    def add(self, anchors: Sequence[Anchor]) -> None:
        self._anchors += anchors
        logs = np.concatenate([x.log_densities for x in self._anchors], axis=1)
        self._weights = weights = special.softmax(logs - self._log_mixture(logs), axis=1)
        inflation = np.repeat([x.run.inflation for x in self._anchors], DRAWS)
        squares = weights**2
        self._ess = np.nan_to_num(1 / (squares @ inflation))
        self._is_covered = self._ess >= verdicts.MIN_ESS
        largest = weights.max(axis=1) / squares.sum(axis=1)
        for value in np.flatnonzero(self._is_covered & verdicts.stands_out(largest)):
            if value not in self._normalisers:  # at an anchor, the weights are bounded
                pareto_k = smooth(np.log(weights[value]), changes=False)[1]
                self._is_covered[value] = pareto_k <= verdicts.MAX_PARETO_K
        for kind in np.unique(self._kinds):
            rows = self._kinds == kind
            holds = np.concatenate([x.outputs[kind].holds for x in self._anchors]) == 1
            self._probability[rows] = share = weights[rows] @ holds
            inside, whole = squares[rows] @ (holds * inflation[:, None]), 1 / self._ess[rows, None]
            variance = inside * (1 - share) ** 2 + (whole - inside) * share**2
            self._se[rows] = np.sqrt(variance.clip(0) + whole**2)

    def _log_mixture(self, logs: np.ndarray) -> np.ndarray:
        owners = np.repeat([x.value for x in self._anchors], DRAWS)
        values, counts = np.unique(owners, return_counts=True)
        for value in values:
            if value not in self._normalisers:
                self._normalisers[value] = self._first_normaliser(logs, owners, value)
        guess = np.array([self._normalisers[value] for value in values])
        normalisers, mixture, _ = solve_mbar(logs[values], counts, guess)
        self._normalisers = dict(zip(values.tolist(), normalisers, strict=True))
        return mixture

    def _first_normaliser(self, logs: np.ndarray, owners: np.ndarray, value: int) -> float:
        """Importance sampling errs low from the others and high from it, so this takes both."""
        if not self._normalisers:
            return 0.0
        old = [logs[other] - x for other, x in self._normalisers.items()]
        ratios, is_own = logs[value] - np.max(old, axis=0), owners == value
        low, high = ratios[~is_own].max(), ratios[is_own].min()
        return float(np.nan_to_num((low + high) / 2, posinf=0, neginf=0))

    def wanted(self, first: int) -> Wanted | None:
        """The next runs, if any. The first is at that value."""
        made = np.bincount([x.value for x in self._anchors], minlength=len(self._kinds))
        is_open = np.ones(len(made), bool)
        is_open[[*self._failures, *(x.value for x in self._anchors if x.run.problem)]] = False
        if not self._anchors and is_open[first]:
            return self._at(first, 1)
        if (is_short := is_open & ~self._is_covered & (made < _RUNS_AT_A_VALUE)).any():
            return self._at(int(np.where(is_short, self._ess, np.inf).argmin()), 1)
        if not self._anchors:
            return None
        room = _MOST_VALUES // self._anchors[0].size - len(self._anchors)
        scores = np.abs(self._probability[..., None] - self._levels) / self._se[..., None]
        nearest = np.where(is_open, np.nan_to_num(scores, nan=np.inf).min((1, 2), initial=9), 9)
        if (runs := min(self._closer, room, len(self._anchors))) < 1 or nearest.min() > _UNDECIDED:
            return None
        self._closer -= runs
        return self._at(int(nearest.argmin()), runs)

    def _shares(self) -> np.ndarray:
        """(values, anchors)"""
        return self._weights.reshape(len(self._kinds), -1, DRAWS).sum(axis=2)

    def _at(self, value: int, runs: int) -> Wanted:
        if not self._anchors:
            return Wanted(value, runs, None, 0)
        near = self._anchors[np.nan_to_num(self._shares()[value]).argmax()].run
        return Wanted(value, runs, near.gaussians, max(near.effort - 1, 0))

    @np.errstate(all="ignore")
    def estimates(self, truth: np.ndarray) -> Estimates:
        """`truth` has each scalar's true value."""
        count = len(self._kinds)
        mean, below, up_to = np.full((3, count, len(truth)), np.nan)
        for kind in np.unique(self._kinds) if self._anchors else ():
            rows = self._kinds == kind
            scalars = np.concatenate([x.outputs[kind].scalars for x in self._anchors])
            weights, is_defined = self._weights[rows], np.isfinite(scalars)
            is_spoilt = weights @ ~is_defined > verdicts.MAX_IMPOSSIBLE
            parts = np.where(is_defined, scalars, 0), scalars < truth, scalars <= truth
            for found, part in zip((mean, below, up_to), parts, strict=True):
                found[rows] = np.where(is_spoilt | np.isnan(truth), np.nan, weights @ part)
        has_failed = np.isin(np.arange(count), list(self._failures)) | (self._ess == 0)
        figures = self._probability.copy(), self._se, mean, below, up_to
        for part in figures:
            part[has_failed] = np.nan
        shares = self._shares() if self._anchors else np.zeros((count, 0))
        problems = [self._problem(value, shares[value]) for value in range(count)]
        return Estimates(*figures, problems, has_failed)

    def _problem(self, value: int, shares: np.ndarray) -> str:
        if value in self._failures:
            return self._failures[value]
        weight: dict[str, float] = {}
        for anchor, share in zip(self._anchors, shares, strict=True):
            if problem := anchor.run.problem or anchor.outputs[self._kinds[value]].problem:
                weight[problem] = weight.get(problem, 0) + share
        if sum(weight.values()) > _NOTICED:
            return max(weight, key=weight.__getitem__)
        return "" if self._is_covered[value] else FEW_DRAWS
