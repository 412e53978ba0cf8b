"""The amortisation gap: how much higher a refit's ELBO is than the VMP's, stage by stage."""

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.numerics.budget import ROW, fitting

# Rows of draws: the most leave a good fit's ELBO a thousandth of a nat of noise.
_ROWS, _VALUES, _SECONDS = (8, 256), 2**23, 5


def paired_log_weights(vmp: Fitted, rival: Fitted, psi: np.ndarray, seed: int) -> np.ndarray:
    """(stages, 2, draws) on common noise, whose means are ELBOs. Both must train a stage two.

    Its ELBO includes E log p(Y | shared), which moves with the shared sites' distribution. Both
    fits are therefore scored on the same shared draws, the rival's.
    """
    family, fits = vmp.evaluator.family, (vmp, rival)
    count = vmp.evaluator.budget.scored(ROW * fitting(_VALUES, ROW * family.size, *_ROWS), _SECONDS)
    noise = family.noise(np.random.default_rng(seed), 1, count)
    (_, vmp_logs), (shared, rival_logs) = (e.stage_one(fit, psi[None], noise) for e, fit in fits)
    stages = [[vmp_logs, rival_logs]]
    if all(evaluator.family.local.is_trained for evaluator, _ in fits):
        stages.append([e.stage_two(fit, psi[None], shared, noise)[1] for e, fit in fits])
    return np.array(stages, dtype=float)[:, :, 0]


def mean_and_se(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, which counts seeds. One seed has no standard error."""
    count = len(values)
    with np.errstate(invalid="ignore"):
        spread = values.std(axis=0, ddof=1) if count > 1 else np.full(values.shape[1:], np.nan)
    return values.mean(axis=0), spread / np.sqrt(count)
