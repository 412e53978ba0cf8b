"""Angles that have been unwrapped onto the line, where each mode has a copy every 2 pi."""

import math

import numpy as np

from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.newton import Gaussians

_TURN = 2 * math.pi
_ROUNDING = 1e-3  # of the change in density that one radian makes


def periodic_values(fitter: GaussianFitter, fit: Gaussians, psi: np.ndarray) -> np.ndarray:
    """Which values belong to a site that a whole turn leaves as it was. Its prior must be flat."""
    target, noise = fitter.target, fitter.noise(0)
    layouts = target.shared, target.local
    owners = np.concatenate([np.repeat(list(part.shapes), part.sizes) for part in layouts])
    owners, draws = owners[: fitter.size], fit.draws(noise, noise[:, :0])

    def change(shift: np.ndarray) -> float:
        score, first = fitter.score(psi[None]), np.zeros(1, int)
        with np.errstate(invalid="ignore"):
            return np.median(np.abs(score(draws + shift, first)[0] - score(draws, first)[0])).item()

    flat = (name for name in dict.fromkeys(owners) if target.outline[name].is_flat)
    turning = [n for n in flat if change(_TURN * (owners == n)) < _ROUNDING * change(owners == n)]
    return np.isin(owners, turning)


def nearest_copy(fit: Gaussians, other: Gaussians, is_periodic: np.ndarray) -> Gaussians:
    turns = np.where(is_periodic, np.round((other.loc - fit.loc) / _TURN), 0)
    return fit._replace(loc=fit.loc + _TURN * turns)


def spans_copies(fit: Gaussians, is_periodic: np.ndarray) -> bool:
    """Such a Gaussian counts the same mass several times, and is no mode."""
    return bool(np.any(fit.marginal_sd[:, is_periodic] > _TURN / 2))
