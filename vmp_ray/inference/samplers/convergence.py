"""MCMC diagnostics: split R-hat, nested R-hat, and bulk and tail effective sample sizes.

The chains' values are arrays of (chains, draws, scalars).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.scalars import as_matrix, varies
from vmp_ray.inference.draws.sketch import LEVELS, quantiles_of
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.samplers.nuts import Chain

STARTS = 8  # of the long chains, which share them as nested R-hat needs
_JUDGED = 6  # of the values that mix slowest in their centre, and as many in their spread
_MOST_ASSESSED = 160  # scalars; among many more, some R-hat fails by chance
_TAILS = 0.05, 0.95
_BLOM_OFFSET = 3 / 8  # of ranks, as Vehtari et al. (2021) give it


class Convergence(NamedTuple):
    r_hat: float  # the largest over scalars
    ess: float  # the smallest, of the bulk
    divergences: int
    doubling_shift: float  # W1, in sds, that the second half of the short chains added
    problems: tuple[str, ...]  # empty if converged


def assessed_sites(target: Target, wanted: Sequence[str]) -> Sequence[str]:
    """Every latent, unless there are so many that some would fail by chance."""
    return (
        target.outline.latents
        if target.shared.size + target.local.size <= _MOST_ASSESSED
        else wanted
    )


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    pooled = chains.reshape(-1, chains.shape[-1])
    ranks = stats.rankdata(pooled, axis=0)
    return special.ndtri((ranks - _BLOM_OFFSET) / (len(pooled) + 1 - 2 * _BLOM_OFFSET)).reshape(
        chains.shape
    )


def _r_hat(values: np.ndarray) -> float:
    """The worst rank-normalised split R-hat (Vehtari et al. 2021)."""
    folded = np.abs(values - np.median(values, axis=(0, 1)))
    return float(np.max([split_gelman_rubin(_normal_scores(x)) for x in (values, folded)]))


@np.errstate(all="ignore")
def nested_r_hat(values: np.ndarray, groups: int) -> float:
    """Nested R-hat (Margossian et al. 2024) on ranks. Each group of chains shares a start."""
    scores = _normal_scores(values).reshape(groups, -1, *values.shape[1:])
    means = scores.mean(axis=2)
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    if means.shape[1] > 1:
        within += means.var(axis=1, ddof=1)
    between = means.mean(axis=1).var(axis=0, ddof=1)
    return float(np.sqrt(1 + np.max(between / within.mean(axis=0))))


@np.errstate(all="ignore")
def _least_ess(values: np.ndarray) -> float:
    # Antithetic chains can have a negative estimate, which means an ESS above their length.
    sizes, total = effective_sample_size(values), values.shape[0] * values.shape[1]
    return float(np.min(np.where(sizes < 0, total, sizes), initial=np.inf))


@np.errstate(all="ignore")
def bulk_and_tail_ess(values: np.ndarray) -> tuple[float, float]:
    """The smallest bulk and tail ESS of any scalar, from split chains (Vehtari et al. 2021)."""
    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]])
    tails = np.concatenate([split <= x for x in np.quantile(split, _TAILS, axis=(0, 1))], axis=-1)
    is_mixed = tails.any(axis=(0, 1)) & ~tails.all(axis=(0, 1))  # a discrete value's may not be
    return _least_ess(_normal_scores(split)), _least_ess(tails[..., is_mixed].astype(float))


@np.errstate(all="ignore")
def largest_shift(before: np.ndarray, after: np.ndarray) -> float:
    """The W1 distance between two samples of (draws, scalars), in sds, of the worst scalar."""
    gaps = quantiles_of(after, LEVELS) - quantiles_of(before, LEVELS)
    return float(np.max(np.abs(gaps).mean(axis=0) / after.std(axis=0)))


@np.errstate(all="ignore")
def mixing(states: np.ndarray, divergent: float) -> verdicts.Mixing:
    """From (states, chains, d) values."""
    centred = states - states.mean(axis=(0, 1))
    slowness = (x.mean(axis=0).var(axis=0) / x.var(axis=(0, 1)) for x in (centred, abs(centred)))
    judged = states[..., np.unique([np.argsort(ratios)[-_JUDGED:] for ratios in slowness])]
    halves, chains = np.array_split(judged.reshape(-1, judged.shape[-1]), 2), judged.swapaxes(0, 1)
    r_hat, (bulk, tail) = nested_r_hat(chains, STARTS), bulk_and_tail_ess(chains)
    return verdicts.Mixing(r_hat, bulk, tail, _least_ess(chains), largest_shift(*halves), divergent)


def doubling_problems(
    halfway: np.ndarray, final: np.ndarray, start: np.ndarray | None = None
) -> list[str]:
    """Compares short chains at their end and halfway.

    A chain is stuck if it has not moved since its start or, if that is not given, since halfway.
    """
    stuck = float(np.mean(np.all(final == (halfway if start is None else start), axis=1)))
    return verdicts.short_chain_problems(largest_shift(halfway, final), stuck, *final.shape)


@np.errstate(all="ignore")
def assess(chains: Sequence[Chain], sites: Sequence[str]) -> Convergence:
    values = np.stack([as_matrix(chain.draws, sites) for chain in chains])
    values = values[..., varies(np.ptp(values, axis=(0, 1)), values, (0, 1))]
    r_hat, (ess, tail_ess) = _r_hat(values), bulk_and_tail_ess(values)
    divergences = sum(chain.divergences for chain in chains)
    transitions = sum(chain.transitions for chain in chains)
    problems = verdicts.long_chain_problems(r_hat, ess, tail_ess, divergences, transitions)

    halfway = np.concatenate([chain.inner_halfway for chain in chains])
    final = np.concatenate([chain.inner_final for chain in chains])
    shift = np.nan
    if final.size:
        shift = largest_shift(halfway, final)
        problems += doubling_problems(halfway, final)
    return Convergence(r_hat, ess, divergences, shift, tuple(problems))
