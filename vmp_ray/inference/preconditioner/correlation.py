"""One matrix of correlations for a preconditioner too large to have one at each psi."""

import numpy as np
from scipy import linalg

from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.newton import Gaussians

MAX_CORRELATED_SIZE = 2100  # latents: the matrix then takes 35 MB, and every draw reads it
_BUDGET = 60 * ONE_SECOND
_NUDGE = 0.05  # sds, for the curvature: large enough for float32
# The structured flow learns sparse dependence itself, and lets it follow psi.
_LEAST_NEIGHBOURS, _NEIGHBOURLY = 16, 0.003  # for each value; the partial correlation of one
_TRUSTED = (1.0, 0.999, 0.99, 0.9, 0.5, 0.0)  # shares of the curvature that are tried
_SCORING_SEEDS = range(1, 9)


def mixing_for(
    fitter: GaussianFitter, first: Gaussians, psi: np.ndarray, seed: int
) -> np.ndarray | None:
    """A unit lower triangular matrix for the shared values, if they are densely correlated."""
    size = fitter.shared_size
    is_affordable = size <= MAX_CORRELATED_SIZE and size * fitter.step_cost <= _BUDGET
    if fitter.dense or fitter.is_budgeted or not is_affordable:  # quadrature's gradient is rough
        return None
    sd, precision = first.conditional_sd[0, :size], _precision(fitter, first, psi, seed)
    if np.sum(np.abs(precision) > _NEIGHBOURLY) <= _LEAST_NEIGHBOURS * size:
        return None
    # Far from a Gaussian, all of the curvature may give a worse fit than part of it, or none.
    roots = {share: _root(share * precision + (1 - share) * np.eye(size)) for share in _TRUSTED}
    elbos = {n: _elbo(fitter, first, psi, root) for n, root in roots.items() if root is not None}
    if not (best := max(elbos, key=elbos.__getitem__, default=0)):
        return None
    factor = sd[:, None] * linalg.solve_triangular(roots[best], np.eye(size), lower=True)
    return factor / np.diagonal(factor)


def begun_with(
    fitter: GaussianFitter, first: Gaussians, mixing: np.ndarray | None, psi: np.ndarray, seed: int
) -> GaussianFitter:
    """A fitter that starts from the first Gaussian, and that fits what comes before the mixing."""
    if mixing is None:
        return fitter.begun_at(first)
    loc, mixed = first.loc.copy(), fitter.mixed(mixing)
    loc[0, : len(mixing)] = linalg.solve_triangular(mixing, loc[0, : len(mixing)], lower=True)
    return mixed.begun_at(mixed.improved(first._replace(loc=loc), psi[None], seed)[0])


def _precision(fitter: GaussianFitter, first: Gaussians, psi: np.ndarray, seed: int) -> np.ndarray:
    """The mean curvature over the Gaussian's draws, in its sds."""
    noise, score, size = fitter.noise(seed), fitter.score(psi[None]), fitter.shared_size
    draws, (sd,) = first.draws(noise, noise[:, :0]), first.conditional_sd

    def slope(nudged: int) -> np.ndarray:
        nudge = _NUDGE * sd * (np.arange(len(sd)) == nudged)
        return (sd * score(draws + nudge, np.zeros(1, int))[1][0].mean(axis=0))[:size]

    curvature = (slope(-1) - np.array(list(map(slope, range(size))))) / _NUDGE
    return np.nan_to_num((curvature + curvature.T) / 2, posinf=0, neginf=0)


def _root(precision: np.ndarray) -> np.ndarray | None:
    """The inverse of the covariance's Cholesky factor, if there is one."""
    try:
        return np.linalg.cholesky(precision[::-1, ::-1]).T[::-1, ::-1]
    except np.linalg.LinAlgError:
        return None


def _elbo(fitter: GaussianFitter, first: Gaussians, psi: np.ndarray, root: np.ndarray) -> float:
    values = []
    for noise in map(fitter.noise, _SCORING_SEEDS):
        shared = noise[:, : len(root)]
        shared[:] = linalg.solve_triangular(root, shared.T, lower=True).T
        values.append(
            fitter.score(psi[None])(first.draws(noise, noise[:, :0]), np.zeros(1, int))[0]
        )
    return float(np.nan_to_num(np.mean(values) - np.log(np.diagonal(root)).sum(), nan=-np.inf))
