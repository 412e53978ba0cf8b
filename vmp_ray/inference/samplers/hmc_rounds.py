"""Runs HMC in rounds that each cost twice the last, until it converges or its allowance ends.

Stage one has long chains, which are judged by nested R-hat and effective sample sizes. Stage two
has one short chain for each shared draw.
"""

import math

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.samplers import convergence
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.hmc import CHAINS
from vmp_ray.inference.samplers.hmc_tuning import USUAL_LEAPFROG_STEPS, TunedChains
from vmp_ray.inference.verdicts import Mixing

STARTS = 16  # of stage one's chains, which share them as nested R-hat needs
LEAST_DRAWS = 4096  # fewer could not be judged
_TUNINGS, _TUNING_STATES = 12, 2  # before each round
_JUDGED = 16  # of the values that mix slowest in their centre, and as many in their spread
_SHORT_TUNINGS, _FIRST_MOVES = 8, 2
_TUNED_STATES = _TUNINGS * _TUNING_STATES
# The gradients that a first round takes, if the flow is a fair fit
LONG_COST = USUAL_LEAPFROG_STEPS * (CHAINS * _TUNED_STATES + LEAST_DRAWS)
SHORT_COST = USUAL_LEAPFROG_STEPS * (CHAINS * _SHORT_TUNINGS + 2 * _FIRST_MOVES * LEAST_DRAWS)


def long_chains(hmc: TunedChains, count: int, allowance: Allowance) -> tuple[np.ndarray, Mixing]:
    """About `count` draws, and how well they mixed.

    If the allowance is short, a small number of chains keep fewer draws and their full paths.
    """
    chains = len(hmc.position)
    draws = max(count, LEAST_DRAWS)
    least, wanted = math.ceil(draws / CHAINS), math.ceil(draws / chains)  # states of each chain
    hmc.limit_paths(_TUNED_STATES + least)
    earlier = hmc.tune(_TUNINGS, _TUNING_STATES)[:, _TUNED_STATES // 2 :]
    states = int(np.clip(allowance.left / hmc.cost(1), least, wanted))
    share = earlier.shape[1] / states
    while True:
        kept = hmc.advance(states)
        mixing = _mixing(earlier, kept, share)
        is_last = 2 * hmc.cost(_TUNED_STATES + states) > allowance.left
        if is_last or verdicts.is_well_mixed(mixing, chains * states):
            return kept.reshape(chains * states, -1), mixing
        earlier, share = kept, 1 / 2
        hmc.double_effort()
        hmc.limit_paths(_TUNED_STATES + states)
        hmc.tune(_TUNINGS, _TUNING_STATES)


@np.errstate(all="ignore")
def _mixing(earlier: np.ndarray, kept: np.ndarray, share: float) -> Mixing:
    centred = kept - kept.mean(axis=(0, 1))
    slowness = (x.mean(axis=1).var(axis=0) / x.var(axis=(0, 1)) for x in (centred, abs(centred)))
    slowest = np.unique([np.argsort(ratios)[-_JUDGED:] for ratios in slowness])
    before, after = (x[..., slowest].reshape(-1, len(slowest)) for x in (earlier, kept))
    return Mixing(
        convergence.nested_r_hat(kept[..., slowest], STARTS),
        *convergence.bulk_and_tail_ess(kept[..., slowest]),
        convergence.largest_shift(before, after),
        share,
    )


@np.errstate(all="ignore")
def short_chains(hmc: TunedChains, allowance: Allowance) -> tuple[np.ndarray, list[str]]:
    """One draw from each chain, once it has forgotten the independent noise that it began at."""
    first, states = hmc.position.copy(), _FIRST_MOVES
    hmc.limit_paths(2 * states)
    hmc.tune(_SHORT_TUNINGS, 1)
    hmc.advance(states)
    while True:
        halfway, values = hmc.position.copy(), hmc.advance(states)[:, -1]
        last = hmc.position
        memory = np.abs(np.mean(first * (last - last.mean(axis=0)), axis=0) / last.std(axis=0))
        problems = convergence.doubling_problems(halfway, last, first)
        problems += verdicts.memory_problems(memory.max())
        if not problems or 2 * hmc.cost(states) > allowance.left:
            return values, problems
        hmc.double_effort()
