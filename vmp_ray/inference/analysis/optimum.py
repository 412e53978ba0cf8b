"""Maximises a criterion over a box of psi, by its gradient through the flow.

The work is done in shares: 0 to 1 across the box, along each warped axis.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from vmp_ray.errors import FitError
from vmp_ray.inference.analysis.scorer import SIDE_BY_SIDE, Scorer, repeated
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.psi.domain import Box
from vmp_ray.inference.verdicts import LIKELIHOOD_DROP

_SCREENED = 48  # values of psi from which the starts are picked
_APART = 0.2  # of an axis, between starts, so that they can reach different peaks
# The climb is Rprop (Riedmiller and Braun 1993), with its usual factors. It can cross a whole axis.
_CLIMB_STEPS, _FIRST_STEP, _LONGEST_STEP, _SHORTER, _LONGER = 20, 0.04, 0.15, 0.5, 1.2
_SHIFT_STEPS = 5  # between updates of the noise's shifts, which are costly and change slowly
_LEAST_TRIAL = 0.02  # of an axis: a shorter trial step would move few draws to another cell
_DIFFERENCE = 1e-6  # of an axis, for the warp's slope
_POLISH_UNIT = 0.02  # of an axis: the polish's first step, about where the climb leaves off
_POLISHED = {"gtol": 0.01, "ftol": 1e-4}  # relative to the first slope; finer would chase noise
_UNDEFINED = 1e6  # a loss from which L-BFGS-B backs off, where NaN would stop it
_PROFILE_VALUES = 13  # as many as a sensitivity curve has
_NEAR = np.array([0.005, 0.015, 0.04])  # shares from the optimum, added to each profile
_LEAST_MARGIN = 0.1  # of the criterion's sampling error: see `_profile`
_RIVAL_LEAD = 1 / 20  # of the margin, by which a profile's point must beat the optimum to be tried
# Each use has its own noise, so that no value is judged on the noise that picked it.
_SCREEN_SEED, _CLIMB_SEED, _CLIMBED_SEEDS, _POLISH_SEEDS = 0, 1, range(2, 4), range(4, 6)
_RIVAL_SEEDS, _FINAL_SEEDS = range(6, 10), range(1000, 1008)


class Profile(NamedTuple):
    """The criterion along one hyperparameter, with the others at the optimum."""

    psi: np.ndarray
    value: np.ndarray
    margin: np.ndarray  # how far below the optimum a value may be and still be as good
    as_good: np.ndarray
    region: tuple[float, float]  # the stretch around the optimum that is as good


class Optimum(NamedTuple):
    psi: np.ndarray
    value: float
    se: float
    noise_se: float  # the Monte Carlo part of it
    estimates: np.ndarray  # of its terms, on noise that the optimiser never saw
    profiles: dict[int, Profile]  # by axis, for those that were free


class Selector:
    def __init__(self, scorer: Scorer, approximation: Approximation, box: Box) -> None:
        self._scorer, self._fit, self._box = scorer, approximation, box
        self._estimator = scorer.estimator
        self._free = np.flatnonzero(box.high > box.low)

    def climbed(self) -> np.ndarray:
        """The best psi, without the profiles and the errors that take most of the time."""
        return self._psi(self._peak())

    def _peak(self) -> np.ndarray:
        if not self._free.size:
            return np.zeros(len(self._box.low))
        return self._polish(self._climb(self._starts()))

    def optimum(self) -> Optimum:
        share = self._peak()
        profiles = self._profiles(share)
        # A profile crosses the whole range, so it can reveal a higher peak than the one climbed.
        rivals = [rival for _, better in profiles.values() for rival in better]
        if rivals and (winner := self._best_of([share, *rivals], _RIVAL_SEEDS)) is not share:
            share = self._polish(winner)
            profiles = self._profiles(share)
        psi = self._psi(share)
        (estimates,) = self._scorer.estimates(self._fit, psi[None], _FINAL_SEEDS)
        curves = {axis: profile for axis, (profile, _) in profiles.items()}
        return Optimum(psi, *self.value_of(estimates), estimates, curves)

    def value_of(self, estimates: np.ndarray) -> tuple[float, float, float]:
        """With its whole error, and the Monte Carlo part of that."""
        terms, noise_se = self._estimator.pool(estimates), _noise_se(estimates)
        se = float(np.hypot(noise_se, self._points_se(terms)))
        return self._estimator.sign * float(terms.sum()), se, noise_se

    def _psi(self, share: np.ndarray) -> np.ndarray:
        return self._box.spread(self._fit.preconditioner.warp, share)

    def _points_se(self, terms: np.ndarray) -> float:
        """The error of a sum over data points, as an estimate for other data."""
        has_points = self._estimator.uncertainty == "points" and len(terms) > 1
        return float(np.sqrt(len(terms) * terms.var(ddof=1))) if has_points else 0.0

    def _slopes(self, shares: np.ndarray, noise: np.ndarray, shifts: np.ndarray) -> Any:
        """Values, and gradients in the shares."""
        values, slopes = self._scorer.slopes(self._fit, self._psi(shares), noise, shifts)
        up, down = np.minimum(shares + _DIFFERENCE, 1), np.maximum(shares - _DIFFERENCE, 0)
        stretch = (self._psi(up) - self._psi(down)) / (up - down)
        return values.astype(float), np.nan_to_num(slopes * stretch, posinf=0, neginf=0)

    def _directions(self, shares: np.ndarray, step: np.ndarray, *rows: np.ndarray) -> np.ndarray:
        """Uphill along each axis: by the gradient, or else by a trial step on common noise."""
        if self._scorer.has_slopes:
            return np.sign(self._slopes(shares, *rows)[1])

        def value(at: np.ndarray) -> np.ndarray:
            return self._scorer.terms(self._fit, self._psi(at), *rows).sum(axis=1)

        here, directions = value(shares), np.zeros(shares.shape)
        for axis in self._free:
            inward, moved = np.where(shares[:, axis] < 0.5, 1, -1), shares.copy()
            moved[:, axis] += inward * np.maximum(step[:, axis] / 2, _LEAST_TRIAL)
            directions[:, axis] = inward * np.sign(np.nan_to_num(value(moved) - here))
        return directions

    def _starts(self) -> np.ndarray:
        """The best of a spread of values, kept apart."""
        shares = np.zeros((_SCREENED, len(self._box.low)))
        shares[:, self._free] = qmc.Halton(len(self._free), seed=0).random(_SCREENED)
        psi, noise = self._psi(shares), self._scorer.noise(_SCREEN_SEED)[0]
        common = np.broadcast_to(noise, (_SCREENED, *noise.shape))
        values = self._scorer.terms(self._fit, psi, common, self._scorer.shifts(self._fit, psi))
        values = np.nan_to_num(values.sum(axis=1), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        if not np.isfinite(values).any():
            raise FitError("the criterion is not finite at any hyperparameter value that was tried")
        starts = []
        for _ in range(SIDE_BY_SIDE):
            starts.append(shares[values.argmax()])
            values[np.abs(shares - starts[-1]).max(axis=1) < _APART] = -np.inf
        return np.array(starts)

    def _climb(self, shares: np.ndarray) -> np.ndarray:
        """Resilient gradient ascent from all the starts at once. Gives the best end point."""
        step, last = np.full(shares.shape, _FIRST_STEP), np.zeros(shares.shape)
        noise = self._scorer.noise(_CLIMB_SEED)
        for index in range(_CLIMB_STEPS):
            if index % _SHIFT_STEPS == 0:
                shifts = self._scorer.shifts(self._fit, self._psi(shares))
            direction = self._directions(shares, step, noise, shifts)
            step = np.minimum(
                step * np.where(direction * last < 0, _SHORTER, _LONGER), _LONGEST_STEP
            )
            shares, last = np.clip(shares + step * direction, 0, 1), direction
        return self._best_of(list(shares), _CLIMBED_SEEDS)

    def _best_of(self, shares: list[np.ndarray], seeds: range) -> np.ndarray:
        estimates = self._scorer.estimates(self._fit, self._psi(np.array(shares)), seeds)
        values = [self._estimator.pool(at_share).sum() for at_share in estimates]
        return shares[np.argmax(np.nan_to_num(values, nan=-np.inf))]

    def _polish(self, share: np.ndarray) -> np.ndarray:
        """L-BFGS-B on fixed noise, pooled over several estimates."""
        # Rough terms do not repay finding their peak precisely.
        if self._estimator.rough_terms or not self._scorer.has_slopes:
            return share
        noises = [self._scorer.noise(seed) for seed in _POLISH_SEEDS]
        (shifts,) = repeated(self._scorer.shifts(self._fit, self._psi(share)[None]))
        reach = _POLISH_UNIT

        def evaluate(moved: np.ndarray) -> tuple[float, np.ndarray]:
            shares = np.tile(np.clip(share + reach * moved, 0, 1), (SIDE_BY_SIDE, 1))
            parts = [self._slopes(shares, noise, shifts) for noise in noises]
            values, slopes = (np.concatenate(part) for part in zip(*parts, strict=True))
            return -values.mean(), -reach * slopes.mean(axis=0)

        origin = np.zeros_like(share)
        base, slope = evaluate(origin)
        scale = np.linalg.norm(slope)  # the criterion's own units may be tiny or huge
        if not (np.isfinite(base) and scale > 0):
            return share

        def scaled(moved: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = evaluate(moved) if moved.any() else (base, slope)
            loss = np.nan_to_num((value - base) / scale, nan=_UNDEFINED, posinf=_UNDEFINED)
            return float(loss), gradient / scale

        bounds = optimize.Bounds(-share / reach, (1 - share) / reach)
        options = {"maxfun": 2 * (len(self._free) + 2), **_POLISHED}  # two for each direction
        found = optimize.minimize(
            scaled, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return np.clip(share + reach * found.x, 0, 1).round(9)

    def _profiles(self, share: np.ndarray) -> dict[int, tuple[Profile, np.ndarray]]:
        """By axis: the profile, and the shares of its best two points if they beat the centre."""
        return {int(axis): self._profile(share, int(axis)) for axis in self._free}

    @np.errstate(invalid="ignore")
    def _profile(self, share: np.ndarray, axis: int) -> tuple[Profile, np.ndarray]:
        near = share[axis] + np.concatenate([-_NEAR, [0], _NEAR])
        positions = np.unique(np.clip(np.append(np.linspace(0, 1, _PROFILE_VALUES), near), 0, 1))
        centre = int(np.argmin(abs(positions - share[axis])))
        shares = np.tile(share, (len(positions), 1))
        shares[:, axis] = positions
        estimates = self._scorer.estimates(self._fit, self._psi(shares), _POLISH_SEEDS[:1])
        terms = np.array([self._estimator.pool(at_value) for at_value in estimates])
        drop = terms[centre].sum() - terms.sum(axis=1)
        noise = 2 * np.array([_noise_se(at_value - estimates[centre]) for at_value in estimates])
        margin = np.hypot(noise, [self._points_se(at_value - terms[centre]) for at_value in terms])
        # Next to the optimum a difference and its error shrink together, so there is a floor.
        margin = np.maximum(margin, _LEAST_MARGIN * self._points_se(terms[centre]))
        if self._estimator.uncertainty == "likelihood":
            margin = np.full(len(positions), LIKELIHOOD_DROP)
        as_good = drop <= margin
        ends = np.tile(share, (2, 1))
        ends[:, axis] = [_boundary(positions, drop - margin, centre, side) for side in (-1, 1)]
        low, high = self._psi(ends)[:, axis].tolist()
        value = self._estimator.sign * terms.sum(axis=1)
        rivals = [n for n in np.argsort(drop)[:2] if -drop[n] > _RIVAL_LEAD * margin[n]]
        profile = Profile(self._psi(shares)[:, axis], value, margin, as_good, (low, high))
        return profile, shares[rivals]


def _noise_se(estimates: np.ndarray) -> float:
    return float(estimates.sum(axis=1).std(ddof=1) / np.sqrt(len(estimates)))


def _boundary(positions: np.ndarray, excess: np.ndarray, centre: int, side: int) -> float:
    """Where the excess first turns positive, going from the centre to one side."""
    inner = centre
    while 0 <= (outer := inner + side) < len(positions):
        if not excess[outer] <= 0:
            part = np.nan_to_num(excess[inner] / (excess[inner] - excess[outer]))
            return float(positions[inner] + part * (positions[outer] - positions[inner]))
        inner = outer
    return float(positions[inner])
