"""Whether reference chains can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.scalars import as_matrix, varies
from vmp_ray.inference.mcmc.nuts import Chain
from vmp_ray.inference.model.target import Target

_MOST_ASSESSED = 160  # scalars; among many more, some R-hat fails by chance
_BLOM_OFFSET = 3 / 8  # of ranks, as Vehtari et al. (2021) give it


class Convergence(NamedTuple):
    r_hat: float  # the largest over scalars
    ess: float  # the smallest
    divergences: int
    doubling_shift: float  # W1, in sds, that the second half of the short chains added
    problems: tuple[str, ...]  # empty if converged


def assessed_sites(target: Target, wanted: Sequence[str]) -> Sequence[str]:
    """Every latent, unless there are so many that some would fail by chance."""
    return target.latents if target.shared.size + target.local.size <= _MOST_ASSESSED else wanted


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    pooled = chains.reshape(-1, chains.shape[-1])
    ranks = stats.rankdata(pooled, axis=0)
    return special.ndtri((ranks - _BLOM_OFFSET) / (len(pooled) + 1 - 2 * _BLOM_OFFSET)).reshape(
        chains.shape
    )


@np.errstate(all="ignore")
def r_hat_and_ess(values: np.ndarray) -> tuple[float, float]:
    """The worst rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), chains first."""
    bulk = _normal_scores(values)
    folded = _normal_scores(np.abs(values - np.median(values, axis=(0, 1))))
    r_hat = float(np.max([split_gelman_rubin(bulk), split_gelman_rubin(folded)]))
    # Antithetic chains can have a negative estimate, which means an ESS above their length.
    sizes, total = effective_sample_size(bulk), values.shape[0] * values.shape[1]
    return r_hat, float(np.min(np.where(sizes < 0, total, sizes)))


@np.errstate(all="ignore")
def assess(chains: Sequence[Chain], sites: Sequence[str]) -> Convergence:
    values = np.stack([as_matrix(chain.draws, sites) for chain in chains])
    r_hat, ess = r_hat_and_ess(values[..., varies(np.ptp(values, axis=(0, 1)), values, (0, 1))])
    divergences = sum(chain.divergences for chain in chains)
    transitions = sum(chain.transitions for chain in chains)
    problems = verdicts.long_chain_problems(r_hat, ess, divergences, transitions)

    halfway = np.concatenate([chain.inner_halfway for chain in chains])
    final = np.concatenate([chain.inner_final for chain in chains])
    shift = np.nan
    if final.size:
        moved = np.abs(np.sort(final, axis=0) - np.sort(halfway, axis=0)).mean(axis=0)
        shift = float(np.max(moved / final.std(axis=0)))
        stuck = float(np.mean(np.all(final == halfway, axis=1)))
        problems += verdicts.short_chain_problems(shift, stuck, len(final))
    return Convergence(r_hat, ess, divergences, shift, tuple(problems))
