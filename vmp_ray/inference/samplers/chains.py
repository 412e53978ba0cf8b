"""Runs chains in rounds that double, until they pass or their allowance ends."""

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.samplers import convergence
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.hamiltonian import CHAINS
from vmp_ray.inference.samplers.walkers import USUAL_LEAPS, Walkers
from vmp_ray.inference.verdicts import Mixing

STARTS = 16  # of stage one's chains, which share them as nested R-hat needs
LEAST_DRAWS = 4096  # fewer could not be judged
_TUNINGS, _TUNING_STATES = 12, 2  # before each round
_JUDGED = 16  # values, the slowest, by their centre and again by their spread
_SHORT_TUNINGS, _FIRST_MOVES = 8, 2
_TUNED_STATES = _TUNINGS * _TUNING_STATES
# The gradients of a first round, if the flow is fair
LONG_COST = USUAL_LEAPS * (CHAINS * _TUNED_STATES + LEAST_DRAWS)
SHORT_COST = USUAL_LEAPS * (CHAINS * _SHORT_TUNINGS + 2 * _FIRST_MOVES * LEAST_DRAWS)


def long_chains(walkers: Walkers, count: int, allowance: Allowance) -> tuple[np.ndarray, Mixing]:
    """So many draws, and how well they mixed. Few chains keep fewer rather than cut their paths."""
    chains = len(walkers.position)
    least, wanted = (-(-max(count, LEAST_DRAWS) // own) for own in (CHAINS, chains))
    walkers.confine(_TUNED_STATES + least)
    earlier = walkers.tune(_TUNINGS, _TUNING_STATES)[:, _TUNED_STATES // 2 :]
    states = int(np.clip(allowance.left / walkers.cost(1), least, wanted))
    share = earlier.shape[1] / states
    while True:
        kept = walkers.advance(states)
        mixing = _mixing(earlier, kept, share)
        is_last = 2 * walkers.cost(_TUNED_STATES + states) > allowance.left
        if is_last or verdicts.is_well_mixed(mixing, chains * states):
            return kept.reshape(chains * states, -1), mixing
        earlier, share = kept, 1 / 2
        walkers.double()
        walkers.confine(_TUNED_STATES + states)
        walkers.tune(_TUNINGS, _TUNING_STATES)


@np.errstate(all="ignore")
def _mixing(earlier: np.ndarray, kept: np.ndarray, share: float) -> Mixing:
    centred = kept - kept.mean(axis=(0, 1))
    slowness = (x.mean(axis=1).var(axis=0) / x.var(axis=(0, 1)) for x in (centred, abs(centred)))
    slowest = np.unique([np.argsort(own)[-_JUDGED:] for own in slowness])
    before, after = (x[..., slowest].reshape(-1, len(slowest)) for x in (earlier, kept))
    return Mixing(
        convergence.nested_r_hat(kept[..., slowest], STARTS),
        *convergence.bulk_and_tail_ess(kept[..., slowest]),
        convergence.largest_shift(before, after),
        share,
    )


@np.errstate(all="ignore")
def short_chains(walkers: Walkers, allowance: Allowance) -> tuple[np.ndarray, list[str]]:
    """One draw from each chain, once it has forgotten the independent noise that it began at."""
    first, states = walkers.position.copy(), _FIRST_MOVES
    walkers.confine(2 * states)
    walkers.tune(_SHORT_TUNINGS, 1)
    walkers.advance(states)
    while True:
        halfway, values = walkers.position.copy(), walkers.advance(states)[:, -1]
        last = walkers.position
        memory = np.abs(np.mean(first * (last - last.mean(axis=0)), axis=0) / last.std(axis=0))
        problems = convergence.doubling_problems(halfway, last, first)
        problems += verdicts.memory_problems(memory.max())
        if not problems or 2 * walkers.cost(states) > allowance.left:
            return values, problems
        walkers.double()
