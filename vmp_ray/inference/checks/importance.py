"""Checks a fit against its own target by importance sampling, and corrects draws the same way.

Weights for the whole semi-modular posterior would need the unknown p(Y | shared). Stage one is
therefore weighted jointly, and stage two at fixed draws of the shared sites.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted, floored
from vmp_ray.inference.checks.pareto import smooth
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.numerics.budget import ROW
from vmp_ray.inference.problem import precision
from vmp_ray.inference.start.design import follows_psi
from vmp_ray.inference.start.gaussian import GaussianFitter

MAX_K = 0.7
MIN_EFFICIENCY = 0.5  # k ignores scale: above this, even a heavy tail holds little weight
MAX_SHIFT = 0.2  # sds
MAX_IMPOSSIBLE = 0.002
_CLEAR = 0.9  # an efficiency that more draws hardly ever bring down to doubt
_MANY_LATENTS = 50
_SMALL_VARIANCE = 0.05  # of the log weights, for each latent
_GROUPS = 16  # shared draws at which stage two is checked
_SPREADS = (1.0, 2.0, 5.0, 20.0) * 2  # of the random starts that look for another mode
_MIN_MODE_MASS = 0.05  # relative to the mass that the fit covers
_PROPOSALS = 8  # for each resampled draw, in each stage
_RESAMPLED_VALUES = 2**25  # in one pool of proposals

Verdict = Literal["good", "doubtful", "uninformative"]


class Check(NamedTuple):
    stage: int
    pareto_k: float
    efficiency: float  # effective sample size over the number of draws
    shift: float  # the largest change that weighting makes to a mean or sd, in sds
    impossible: float  # share of draws whose density is 0 or undefined
    verdict: Verdict


@lru_cache(maxsize=2)
def _fixed_noise(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((1, count, size), dtype=np.float32)


def check(fit: Fitted, psi: np.ndarray, most_rows: int = 4) -> list[Check]:
    """A check of each stage at one psi. The noise is fixed, so the verdict is repeatable."""
    evaluator, approximation = fit
    family = evaluator.family
    effort = evaluator.effort
    rows = int(np.clip(2**21 // (_GROUPS * ROW * family.size), 1, most_rows))
    count = effort.scored(_GROUPS * rows * ROW, seconds=0.1) // ROW * ROW
    noise = _fixed_noise(count, family.size)
    shared, log_weights = evaluator.stage_one(approximation, psi[None], noise)
    fitted = family.target.shared.size if family.grid else family.size
    checks = [_judge(1, shared, log_weights, fitted)]
    if family.grid:
        checks.append(
            _check_grid(evaluator, psi, shared[0, : min(count // ROW, _GROUPS)], noise[0])
        )
    elif family.target.has_two_stages:
        groups = math.gcd(count // ROW, _GROUPS)
        fixed = np.repeat(shared[:, :groups], count // groups, axis=1)
        local, log_weights = evaluator.stage_two(approximation, psi[None], fixed, noise)
        parts = local.reshape(groups, count // groups, -1), log_weights.reshape(groups, -1)
        checks.append(_judge(2, *parts, family.target.local.size))
    return checks


def quick_check(fit: Fitted, psi: np.ndarray) -> list[Check]:
    """As `check`, but a quarter of the draws settle it if their weights are nearly equal."""
    if fit.evaluator.is_light:
        checks = check(fit, psi, most_rows=1)
        if all(
            one.verdict == "good" and one.efficiency > _CLEAR and not one.impossible
            for one in checks
        ):
            return checks
    return check(fit, psi)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=("good", "uninformative", "doubtful").index)


def _check_grid(
    evaluator: Evaluator, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray
) -> Check:
    """The elements are independent, so each one at each shared draw is a group of its own."""
    rows = noise.reshape(-1, ROW, noise.shape[-1])
    parts = [evaluator.grid_weights(psi, *pair) for pair in zip(shared, rows, strict=False)]
    draws, log_weights = (np.hstack(part).swapaxes(0, 1) for part in zip(*parts, strict=True))
    pooled = _judge(2, draws, log_weights, draws.shape[-1])
    # Pooling would hide one element's error, such as the wrong mass in one of its modes.
    weights = special.softmax(np.nan_to_num(log_weights, nan=-1e30, neginf=-1e30), axis=1)
    excess = (weights - 1 / ROW).reshape(len(shared), -1, ROW, 1) / len(shared)
    by_draw = draws.reshape(len(shared), -1, ROW, draws.shape[-1])
    scores = (by_draw - by_draw.mean(axis=2, keepdims=True)) / by_draw.std(axis=(0, 2))[:, None]
    moved = np.abs(np.sum(excess * scores, axis=(0, 2)))
    noise_sd = np.sqrt(np.sum((excess * scores) ** 2, axis=(0, 2)))
    is_rough = pooled.efficiency < MIN_EFFICIENCY or np.any(moved > MAX_SHIFT + 3 * noise_sd)
    verdict = "doubtful" if is_rough else pooled.verdict
    return pooled._replace(shift=max(pooled.shift, float(moved.max())), verdict=verdict)


@np.errstate(all="ignore")
def _judge(stage: int, draws: np.ndarray, log_weights: np.ndarray, size: int) -> Check:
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
    shift = float(np.max(np.maximum(np.abs(mean), np.abs(np.log(sd)))))
    efficiency = float(effective / len(weights))

    degenerate = efficiency < (MIN_EFFICIENCY if k > MAX_K else MIN_EFFICIENCY / 5)
    moved = not shift < MAX_SHIFT + 3 * np.sqrt(max(1 / effective - 1 / len(weights), 0))
    verdict: Verdict = "doubtful" if degenerate or moved else "good"
    # Many latents add up errors that are each too small to matter, and any fit looks bad.
    if degenerate and size >= _MANY_LATENTS and np.var(logs) < _SMALL_VARIANCE * size:
        verdict = "uninformative"
    impossible = float(np.mean(~finite))
    if impossible > MAX_IMPOSSIBLE:
        verdict = "doubtful"
    return Check(stage, k, efficiency, shift, impossible, verdict)


def has_missed_mode(fit: Fitted, fitter: GaussianFitter, psi: np.ndarray) -> bool:
    """Whether a Gaussian from a random start finds real mass beyond all the fit's shared draws.

    Importance weights never see such a mode. This search may, but proves nothing if it does not.
    It is left out for a model that cannot afford so many fits.
    """
    evaluator, approximation = fit
    family, target = evaluator.family, evaluator.family.target
    if not follows_psi(fitter):
        return False
    noise = family.noise(np.random.default_rng(0), 1, _GROUPS * ROW)
    (shared,), log_weights = evaluator.stage_one(approximation, psi[None], noise)
    with precision(evaluator.x64):
        padded = (fitter.size - target.shared.size) * bool(target.is_cut(jnp.asarray(psi)))
        rivals = [
            fitter.fit(psi[None], seed, spread=spread) for seed, spread in enumerate(_SPREADS)
        ]
    constant = (fitter.size * np.log(2 * np.pi * np.e) - padded * np.log(2 * np.pi)) / 2
    least = floored(log_weights).mean() + np.log(_MIN_MODE_MASS) - constant
    low, high = shared.min(axis=0), shared.max(axis=0)
    return any(
        rival.elbo[0] > least and np.any((rival.shared.loc < low) | (rival.shared.loc > high))
        for rival in rivals
    )


def resample(
    fit: Fitted, psi: np.ndarray, count: int, rng: np.random.Generator, sites: Iterable[str]
) -> Draws:
    """Draws corrected by importance resampling. A shared draw may appear more than once."""
    size = max(_RESAMPLED_VALUES // (_PROPOSALS * fit.evaluator.family.size), ROW)
    pools = (_resample(fit, psi, min(size, count - done), rng) for done in range(0, count, size))
    return concatenate({site: draws[site] for site in sites} for draws in pools)


def _resample(fit: Fitted, psi: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
    evaluator, approximation = fit
    family = evaluator.family
    proposals = ROW * max(-(-_PROPOSALS * count // ROW), 64)
    noise = family.noise(rng, 1, proposals)
    shared, log_weights = evaluator.stage_one(approximation, psi[None], noise)
    # Evenly spaced picks repeat no draw unless its weight demands it.
    cumulative = np.cumsum(smooth(log_weights[0])[0])
    picks = np.searchsorted(cumulative[:-1], (np.arange(count) + rng.random()) / count)
    shared = shared[0, rng.permutation(picks)]
    local = shared[:, :0]
    if family.target.has_two_stages:
        each = _PROPOSALS
        if family.grid:
            each, proposals = 1, ROW * -(-count // ROW)
        repeated = np.resize(np.repeat(shared, each, axis=0), (proposals, shared.shape[1]))
        noise = family.noise(rng, 1, proposals)
        candidates, log_weights = (
            part[0, : count * each].reshape(count, each, *part.shape[2:])
            for part in evaluator.stage_two(approximation, psi[None], repeated[None], noise)
        )
        keys = np.nan_to_num(log_weights, nan=-np.inf) + rng.gumbel(size=log_weights.shape)
        local = candidates[np.arange(count), keys.argmax(axis=1)]
    return evaluator.constrain(psi, shared, local)
