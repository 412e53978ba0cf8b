"""Checks a fit against its own target by importance sampling.

Weights for the whole semi-modular posterior would need the unknown p(Y | shared). Stage one is
therefore weighted jointly, and stage two at fixed draws of the shared sites.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.local.interface import WeightedGroups
from vmp_ray.inference.numerics.budget import ROW, fitting
from vmp_ray.inference.verdicts import Verdict, WeightSummary

_GROUPS = 16  # shared draws at which stage two is checked
_ROWS = 4  # for each group: 4,096 draws in all, which estimate Pareto k to about 0.1
_VALUES, _SECONDS = 2**21, 0.1  # a large model gets fewer, since every `sample` has a check
_NO_WEIGHT = -1e30  # a log weight that is finite, as softmax needs


class Check(NamedTuple):
    """Of one stage. `WeightSummary` explains the measures."""

    stage: int
    pareto_k: float
    efficiency: float
    shift: float
    impossible: float
    verdict: Verdict


@lru_cache(maxsize=2)
def _fixed_noise(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((1, count, size), dtype=np.float32)


def check(fit: Fitted, psi: np.ndarray, most_rows: int = _ROWS) -> list[Check]:
    """A check of each stage at one psi. The noise is fixed, so the verdict is repeatable."""
    evaluator, approximation = fit
    family = evaluator.family
    rows = fitting(_VALUES, _GROUPS * ROW * family.size, 1, most_rows)
    count = evaluator.budget.scored(_GROUPS * rows * ROW, _SECONDS) // ROW * ROW
    noise = _fixed_noise(count, family.size)
    shared, log_weights = evaluator.stage_one(approximation, psi[None], noise)
    first = summarise(shared, log_weights, family.target.shared.size + family.local.fitted_size)
    checks = [_check(1, first, verdicts.of_weights(first))]
    groups = evaluator.groups_to_check(approximation, psi, shared[0], noise[0], _GROUPS)
    return [*checks, _check_stage_two(groups)] if groups else checks


def quick_check(fit: Fitted, psi: np.ndarray) -> list[Check]:
    """As `check`, but a quarter of the draws settle it if their weights are nearly equal."""
    if fit.evaluator.is_light:
        checks = check(fit, psi, most_rows=1)
        if all(verdicts.is_clearly_good(c.verdict, c.efficiency, c.impossible) for c in checks):
            return checks
    return check(fit, psi)


def _check(stage: int, found: WeightSummary, verdict: Verdict) -> Check:
    return Check(stage, found.pareto_k, found.efficiency, found.shift, found.impossible, verdict)


def _check_stage_two(groups: WeightedGroups) -> Check:
    draws, log_weights = groups
    shared_draws, elements, count, size = draws.shape
    pooled = summarise(draws.reshape(-1, count, size), log_weights.reshape(-1, count), size)
    if elements == 1:
        return _check(2, pooled, verdicts.of_weights(pooled))
    logs = np.nan_to_num(log_weights, nan=_NO_WEIGHT, neginf=_NO_WEIGHT)
    excess = (special.softmax(logs, axis=2) - 1 / count)[..., None] / shared_draws
    scores = (draws - draws.mean(axis=2, keepdims=True)) / draws.std(axis=(0, 2))[:, None]
    shifts = np.abs(np.sum(excess * scores, axis=(0, 2)))
    noise = np.sqrt(np.sum((excess * scores) ** 2, axis=(0, 2)))
    largest = pooled._replace(shift=max(pooled.shift, float(shifts.max())))
    return _check(2, largest, verdicts.of_elements(pooled, shifts, noise))


@np.errstate(all="ignore")
def summarise(draws: np.ndarray, log_weights: np.ndarray, latents: int) -> WeightSummary:
    """From (groups, n, d) draws. Each group has its own unknown normaliser."""
    finite = np.isfinite(log_weights)
    logs = np.where(finite, log_weights, -np.inf).astype(float)
    logs = special.log_softmax(logs, axis=1).ravel()
    weights, k = smooth(logs)
    effective = 1 / np.sum(weights**2)
    centred = draws - draws.mean(axis=1, keepdims=True)
    scores = (centred / centred.std(axis=1, keepdims=True)).reshape(len(weights), -1)
    mean = weights @ scores
    sd = np.sqrt(weights @ (scores - mean) ** 2)
    return WeightSummary(
        pareto_k=k,
        efficiency=float(effective / len(weights)),
        shift=float(np.max(np.maximum(np.abs(mean), np.abs(np.log(sd))))),
        shift_noise=float(np.sqrt(max(1 / effective - 1 / len(weights), 0))),
        impossible=float(np.mean(~finite)),
        log_variance=float(np.var(logs)),
        latents=latents,
    )
