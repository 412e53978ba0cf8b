"""Looks for a mode that a fit has missed, which no importance weight can show."""

import jax.numpy as jnp
import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted, floored
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.start.design import follows_psi
from vmp_ray.inference.start.gaussian import GaussianFitter
from vmp_ray.inference.verdicts import MIN_MODE_MASS

SPREADS = (1.0, 2.0, 5.0, 20.0) * 2  # of the random starts, in unconstrained units
_DRAWS = 1024  # whose extremes are about 3 sds out


def has_missed_mode(fit: Fitted, fitter: GaussianFitter, psi: np.ndarray) -> bool:
    """Whether a Gaussian from a random start finds real mass beyond all the fit's shared draws.

    Finding none proves nothing. The search is left out for a model that cannot afford it.
    """
    evaluator, approximation = fit
    family, target = evaluator.family, evaluator.family.target
    if not follows_psi(fitter):
        return False
    noise = family.noise(np.random.default_rng(0), 1, _DRAWS)
    (shared,), log_weights = evaluator.stage_one(approximation, psi[None], noise)
    with precision(evaluator.x64):
        padded = (fitter.size - target.shared.size) * bool(target.is_cut(jnp.asarray(psi)))
        rivals = [fitter.fit(psi[None], seed, spread=spread) for seed, spread in enumerate(SPREADS)]
    constant = (fitter.size * np.log(2 * np.pi * np.e) - padded * np.log(2 * np.pi)) / 2
    least = floored(log_weights).mean() + np.log(MIN_MODE_MASS) - constant
    low, high = shared.min(axis=0), shared.max(axis=0)
    return any(
        rival.elbo[0] > least and np.any((rival.shared.loc < low) | (rival.shared.loc > high))
        for rival in rivals
    )
