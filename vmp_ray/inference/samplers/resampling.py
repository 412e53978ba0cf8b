"""Sampling importance resampling, with Pareto-smoothed weights: stage one, then stage two."""

from collections.abc import Iterable

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.numerics.budget import ROW

_PROPOSALS = 8  # for each draw, so that an efficiency down to 1 in 8 repeats few
_LEAST_ROWS = 64  # of proposals, so that even one draw is picked by well-estimated weights
_POOL_VALUES = 2**25  # held at one time: 256 MB


def resample(
    fit: Fitted, psi: np.ndarray, count: int, rng: np.random.Generator, sites: Iterable[str]
) -> Draws:
    """Draws corrected by importance resampling. A shared draw may appear more than once."""
    size = max(_POOL_VALUES // (_PROPOSALS * fit.evaluator.family.size), ROW)
    return concatenate(
        _resample(fit, psi, min(size, count - done), rng, sites) for done in range(0, count, size)
    )


def _pool_size(each: int, count: int) -> int:
    """The number of proposals, in whole rows. With one each, there are no weights to estimate."""
    return ROW * max(-(-each * count // ROW), _LEAST_ROWS if each > 1 else 1)


def _resample(
    fit: Fitted, psi: np.ndarray, count: int, rng: np.random.Generator, sites: Iterable[str]
) -> Draws:
    evaluator, approximation = fit
    noise = evaluator.family.noise(rng, 1, _pool_size(_PROPOSALS, count))
    (shared,), (log_weights,) = evaluator.stage_one(approximation, psi[None], noise)
    shared = shared[picks(smooth(log_weights)[0], count, rng)]
    local = picked_local(fit, psi, shared, evaluator.family.local.proposals, rng)
    return evaluator.constrain(psi, shared, local, sites)


def picks(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, which repeats no draw unless its weight demands it."""
    levels = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], levels))


def coordinated_picks(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by order sampling (Ohlsson 1998). With one seed, like weights give like picks."""
    shifts = rng.random(len(weights))
    copies = np.floor(weights * (count + 5 * np.sqrt(count) + 20) + shifts).astype(int)
    owners = np.repeat(np.arange(len(weights)), copies)
    ranks = np.arange(len(owners)) - np.repeat(np.cumsum(copies) - copies, copies)
    keys = (ranks + 1 - shifts[owners]) / weights[owners]
    return rng.permutation(np.resize(owners[np.argsort(keys)], count))


def best_first(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by weight, without replacement."""
    keys = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    return np.argsort(-keys - rng.gumbel(size=len(keys)))[:count]


def picked_local(
    fit: Fitted, psi: np.ndarray, shared: np.ndarray, each: int, rng: np.random.Generator
) -> np.ndarray:
    """For each shared draw, one of so many local ones, by weight."""
    (evaluator, approximation), count = fit, len(shared)
    if not evaluator.family.target.has_two_stages:
        return shared[:, :0]
    proposals = _pool_size(each, count)
    repeated = np.resize(np.repeat(shared, each, axis=0), (proposals, shared.shape[1]))
    noise = evaluator.family.noise(rng, 1, proposals)
    candidates, log_weights = (
        part[0, : count * each].reshape(count, each, *part.shape[2:])
        for part in evaluator.stage_two(approximation, psi[None], repeated[None], noise)
    )
    keys = np.nan_to_num(log_weights, nan=-np.inf) + rng.gumbel(size=log_weights.shape)
    return candidates[np.arange(count), keys.argmax(axis=1)]
