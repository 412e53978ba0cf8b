"""Finds the modes that a fit misses at one psi, which no importance weight can show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from vmp_ray.inference.approximation.evaluator import Fitted, floored
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Mixture, Modes, mixture_at
from vmp_ray.inference.verdicts import MIN_MODE_MASS

_DRAWS, _SECONDS = 1024, 0.1  # their extremes are about 3 sds out; a costly model gets fewer


class Missed(NamedTuple):
    mixture: Mixture  # of every mode that holds mass there
    share: float  # of that mass, which lies beyond the fit's shared draws


def missed_modes(
    fit: Fitted, fitter: GaussianFitter, modes: Modes, psi: np.ndarray
) -> Missed | None:
    """Of those that the search found."""
    evaluator, approximation = fit
    with precision(evaluator.x64):
        mixture = mixture_at(modes, fitter, psi)
        is_cut = bool(evaluator.family.target.is_cut(jnp.asarray(psi)))
    if not mixture:
        return None
    count = evaluator.budget.scored(_DRAWS, _SECONDS)
    noise = evaluator.family.noise(np.random.default_rng(0), 1, count)
    (shared,), log_weights = evaluator.stage_one(approximation, psi[None], noise)
    if not np.isfinite(shared).all():
        return Missed(mixture, 1.0)
    is_beyond = lies_beyond(shared, mixture, fitter)
    if not is_beyond.all():
        return Missed(mixture, float(mixture.shares[is_beyond].sum())) if is_beyond.any() else None
    # The flow has left all the Gaussians, so its own ELBO says whether it has found more mass.
    padded = fitter.size - fitter.shared_size if is_cut else 0
    constant = (fitter.size * np.log(2 * np.pi * np.e) - padded * np.log(2 * np.pi)) / 2
    flow_elbo = np.nan_to_num(floored(log_weights).mean(), nan=-np.inf)
    share = float(special.expit(mixture.elbo + constant - flow_elbo))
    covers_all = mixture.can_jump and 1 - share < MIN_MODE_MASS
    return Missed(mixture._replace(can_jump=covers_all), share) if share > MIN_MODE_MASS else None


def lies_beyond(draws: np.ndarray, mixture: Mixture, fitter: GaussianFitter) -> np.ndarray:
    """For each mode, whether its centre is beyond all these draws of the shared values."""
    centres = mixture.fits.loc[:, : draws.shape[1]]
    is_beyond = _is_beyond(draws, centres)
    if fitter.dense:  # correlation can hide a gap from every marginal
        directions = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[2].T
        is_beyond |= _is_beyond(draws @ directions, centres @ directions)
    return is_beyond


def _is_beyond(draws: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.any((centres < draws.min(axis=0)) | (centres > draws.max(axis=0)), axis=1)
