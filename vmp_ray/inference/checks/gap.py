"""The amortisation gap: how much higher a refit's ELBO is than the VMP's, stage by stage."""

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.numerics.budget import ROW

_ELBO_DRAWS = 256 * ROW


def paired_elbos(vmp: Fitted, vp: Fitted, psi: np.ndarray, seed: int) -> np.ndarray:
    """(stages, 2): each stage's ELBO under the VMP and under the VP, on common noise.

    Stage two's ELBO includes E log p(Y | shared), which moves with the shared sites'
    distribution. Both fits are therefore scored on the same shared draws, the VP's. With a
    grid, stage two is not fitted, and so has no gap.
    """
    family = vmp.evaluator.family
    count = ROW * int(np.clip(2**23 // (ROW * family.size), 8, _ELBO_DRAWS // ROW))
    count = vmp.evaluator.effort.scored(count, seconds=5)
    noise = family.noise(np.random.default_rng(seed), 1, count)
    first = [fit.evaluator.stage_one(fit.approximation, psi[None], noise) for fit in (vmp, vp)]
    stages = [[log_weights for _, log_weights in first]]
    if family.has_local_flows and vp.evaluator.family.has_local_flows:
        shared = first[1][0]
        stages.append(
            [
                fit.evaluator.stage_two(fit.approximation, psi[None], shared, noise)[1]
                for fit in (vmp, vp)
            ]
        )
    return np.mean(stages, axis=(2, 3), dtype=float)


def mean_and_se(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, which counts seeds. One seed has no standard error."""
    count = len(values)
    with np.errstate(invalid="ignore"):
        spread = values.std(axis=0, ddof=1) if count > 1 else np.full(values.shape[1:], np.nan)
    return values.mean(axis=0), spread / np.sqrt(count)


def break_even(fixed_seconds: float, seconds_each: float, rival_seconds_each: float) -> float:
    """The fewest values of psi at which one fit and its sampling cost less than the rival."""
    saving = rival_seconds_each - seconds_each
    return float(np.floor(fixed_seconds / saving) + 1) if saving > 0 else np.inf
