"""Looks for a mode that a fit has missed, which no importance weight can show."""

from typing import Literal

import jax.numpy as jnp
import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted, floored
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.start.design import follows_psi
from vmp_ray.inference.start.gaussian import GaussianFitter
from vmp_ray.inference.verdicts import EQUAL_MODE_NATS, MIN_MODE_MASS

SPREADS = (1.0, 2.0, 5.0, 20.0) * 2  # of the random starts, in unconstrained units
_DRAWS = 1024  # whose extremes are about 3 sds out

Missed = Literal["relabelled", "different"]


def missed_mode(fit: Fitted, fitter: GaussianFitter, psi: np.ndarray) -> Missed | None:
    """Whether a Gaussian from a random start finds real mass beyond all the fit's shared draws.

    Finding none proves nothing. The search is left out for a model that cannot afford it.
    """
    evaluator, approximation = fit
    family, target = evaluator.family, evaluator.family.target
    if not follows_psi(fitter):
        return None
    noise = family.noise(np.random.default_rng(0), 1, _DRAWS)
    (shared,), log_weights = evaluator.stage_one(approximation, psi[None], noise)
    with precision(evaluator.x64):
        padded = (fitter.size - target.shared.size) * bool(target.is_cut(jnp.asarray(psi)))
        rivals = [fitter.fit(psi[None], seed, spread=spread) for seed, spread in enumerate(SPREADS)]
    constant = (fitter.size * np.log(2 * np.pi * np.e) - padded * np.log(2 * np.pi)) / 2
    own = floored(log_weights).mean() - constant
    low, high = shared.min(axis=0), shared.max(axis=0)
    are_relabelled = [
        abs(rival.elbo[0] - own) < EQUAL_MODE_NATS and _has_swapped(rival.shared.loc[0], low, high)
        for rival in rivals
        if rival.elbo[0] > own + np.log(MIN_MODE_MASS)
        and np.any((rival.shared.loc < low) | (rival.shared.loc > high))
    ]
    if not are_relabelled:
        return None
    return "relabelled" if all(are_relabelled) else "different"


def _has_swapped(centre: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether two or more values have left their own ranges for one another's."""
    moved = (centre < low) | (centre > high)
    lies_in = (low[moved] <= centre[moved, None]) & (centre[moved, None] <= high[moved])
    return bool(np.sum(lies_in.any(axis=0) & lies_in.any(axis=1)) >= 2)
