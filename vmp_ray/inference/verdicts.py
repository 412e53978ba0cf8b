"""Every verdict on a fit, a reference or a choice, with its threshold. docs/method.md lists them.

Other modules measure, and reports show the words.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

Verdict = Literal["good", "doubtful", "uninformative"]
Correction = Literal["flow", "resampling", "chains"]  # the cheapest first
Mark = Literal[Verdict, "corrected"]  # of draws that were corrected if they needed it

# Importance weights
MAX_PARETO_K = 0.7  # Vehtari et al. (2024), who give a lower limit below 2,200 draws
MIN_EFFICIENCY = 0.5  # k ignores scale: above this, even a heavy tail holds little weight
LEAST_EFFICIENCY = 0.1  # whatever k is, since a fit that is too wide has bounded weights
MAX_SHIFT = 0.08  # sds: an error that may change a reported digit
_FAR = 0.2  # sds: an error that can be seen in a plot, and told from a short reference's noise
MAX_IMPOSSIBLE = 0.002  # share of draws with no density; fewer can be overflow in a far tail
_NOISE_SDS = 3  # that one of many elements' shifts must pass as well, or chance would raise doubts
CLEAR_EFFICIENCY = 0.9  # which more draws hardly ever bring down to doubt
_LATENTS_THAT_BLUR_WEIGHTS = 50  # errors too small to matter then add up to poor weights
_SMALL_VARIANCE = 0.05  # of the log weights, for each latent: a shift of about 0.2 sd in each

# Correcting draws
# A shift is left if it is within the worst marginal's noise, which is this over root n sds.
_DRAW_NOISE, _UNSEEN_SHIFT = 2.5, (0.03, 0.04)  # the limits hold from 7,000 and below 4,000 draws
_RESAMPLING_EFFICIENCY = 0.7  # below this, a few thousand weights can hide a heavy tail
SAMPLE_ESS, STUDY_ESS = 0.5, 0.25  # bulk ESS for each draw that is asked for. Tails need half.
_LEAST_CORRECTED_ESS = 1000  # the worst marginal's noise is then about MAX_SHIFT
_SETTLED_R_HAT = 1.05
_OUTSTANDING = 5  # times the weight of a typical draw from the pool
_MAX_MEMORY = 0.1  # a short chain's correlation with its start: the share of the error that is left

# Modes
MIN_MODE_MASS = 0.001  # leaving out a share p moves a marginal by up to root p sds
VALLEY_NATS = 1  # between two modes. Chains cross a shallower one unaided.
MANY_MODES = 4  # that hold mass. A search that finds so many has probably missed others.

# Chains
MAX_R_HAT, MIN_ESS = 1.01, 400  # Vehtari et al. (2021)
_MAX_DIVERGENT_SHARE = 0.001  # a handful in a usual reference, too few to move a quantile
_MAX_STUCK_SHARE = 0.01  # of the short chains; and of the long ones' moves, that may diverge
_FALSE_ALARMS = 1 / 500  # of the test that two samples agree

# Selection
LIKELIHOOD_DROP = 1.92  # half the 95% point of chi-squared with one degree of freedom
MAX_WAIC_VARIANCE = 0.4  # of a point's log density (Vehtari, Gelman and Gabry 2017)
MAX_CRITERION_NOISE = 0.5  # nats of Monte Carlo error: a quarter of LIKELIHOOD_DROP
EDGE = 0.01  # share of a range, about as near an end as the optimiser can tell

# Priors and claims
SENSITIVE = 0.05  # a local sensitivity from which Kallioinen et al. (2024) take notice
CONFLICT, STRONG_PRIOR, NEITHER = "prior-data conflict", "strong prior, weak data", "neither"
CLAIM_LEVELS, MAIN_LEVEL = (0.8, 0.9, 0.95, 0.975), 0.95
# By which a probability must miss a level to be on one side of it
_CLEAR_ERRORS, _CLEAR_MARGIN = 3, 0.001
SURPRISING = 0.01  # of simulated data sets that are as extreme, on one side, as the real one
MATTERS = 1.0  # of movement, in normal scores

# Simulation studies
CALIBRATION_ALARMS = 0.01  # the chance that any of a study's rank tests fails for a right posterior
COVERAGE = 0.9  # of the intervals that are counted

# Upstream draws
ROW_INFLATION = 2  # draws for each effective one, within which a row's chains need no more effort
_ROW_ESS = 48  # of the weights within a row, whose bias is then about 0.02 sd or less
FEW_ROWS_ERROR = _FAR

# Training
_DIVERGED_NATS = 20  # above the untrained loss, and one more for each latent: far beyond noise

MOSTLY = 0.85  # share of a region's values that must be doubtful for it to be named as a whole

# Each word holds from its threshold upwards.
_MOVEMENTS = ((MATTERS, "matters"), (0.25, "matters a little"), (0.0, "hardly matters"))
LARGE_GAP = "Large"
_GAPS = ((1.0, LARGE_GAP), (0.2, "Small"), (0.0, "Negligible"))  # in nats


class WeightSummary(NamedTuple):
    """What importance weights say of one stage of a fit."""

    pareto_k: float
    efficiency: float  # effective sample size over the number of draws
    shift: float  # the largest W1 distance by which weighting moves a marginal, in sds
    impossible: float  # share of draws whose density is 0 or undefined
    log_variance: float  # of the log weights
    latents: int  # values that each weight covers
    draws: int


class Mixing(NamedTuple):
    """What long chains say of their slowest values."""

    nested_r_hat: float
    bulk_ess: float
    tail_ess: float
    mean_ess: float  # without ranks, which hide how far a small, distant mode lies
    shift: float  # W1 between their first and second halves, in sds
    divergent: float  # share of their moves


def pareto_limit(draws: int) -> float:
    return min(1 - 1 / np.log10(draws), MAX_PARETO_K)


def of_weights(weights: WeightSummary) -> Verdict:
    least = MIN_EFFICIENCY if weights.pareto_k > pareto_limit(weights.draws) else LEAST_EFFICIENCY
    is_degenerate = weights.efficiency < least
    is_blurred = (
        weights.latents >= _LATENTS_THAT_BLUR_WEIGHTS
        and weights.log_variance < _SMALL_VARIANCE * weights.latents
    )
    if weights.impossible > MAX_IMPOSSIBLE:
        return "doubtful"
    if is_degenerate:
        return "uninformative" if is_blurred else "doubtful"
    if weights.shift < MAX_SHIFT:
        return "good"
    # Uneven weights move the worst of many marginals by chance alone.
    chance = _DRAW_NOISE * np.sqrt(max(1 / weights.efficiency - 1, 0) / weights.draws)
    return "uninformative" if weights.shift < chance else "doubtful"


def of_elements(pooled: WeightSummary, shifts: np.ndarray, shift_noise: np.ndarray) -> Verdict:
    """For independent elements. Pooling alone would hide one's error, such as a mode's mass."""
    has_moved = np.any(shifts > _FAR + _NOISE_SDS * shift_noise)
    return "doubtful" if has_moved or pooled.efficiency < MIN_EFFICIENCY else of_weights(pooled)


def unseen_shift(draws: int) -> float:
    return float(np.clip(_DRAW_NOISE / np.sqrt(draws), *_UNSEEN_SHIFT))


def correction_for(
    stage: int, efficiency: float, shift: float, impossible: float, draws: int
) -> Correction:
    """From one stage's weights, for so many draws."""
    if efficiency > CLEAR_EFFICIENCY and shift < unseen_shift(draws) and not impossible:
        return "flow"
    # Stage two's pick among a few proposals keeps part of an error, which marginals hardly show.
    least = _RESAMPLING_EFFICIENCY if stage == 1 else CLEAR_EFFICIENCY
    return "resampling" if efficiency > least and shift < _FAR and not impossible else "chains"


def is_sound(pareto_k: float, efficiency: float, draws: int) -> bool:
    """Whether the weights of a flow's draws can be used."""
    is_light = pareto_k <= pareto_limit(draws)
    return efficiency > (_RESAMPLING_EFFICIENCY if is_light else CLEAR_EFFICIENCY)


def stands_out(largest: Any) -> Any:
    """Of the largest weight, over the weighted mean of the weights. For arrays too."""
    return largest > _OUTSTANDING


def pool_problems(ess: float, aim: float, pareto_k: float, largest: float) -> list[str]:
    """A heavy tail of weights counts only if the largest stands out."""
    problems = _ess_problems("the pool's", ess, int(aim))
    if pareto_k > MAX_PARETO_K and stands_out(largest):
        problems.append(f"the pool's Pareto k is {pareto_k:.2f}")
    return problems


def diverges(mixing: Mixing) -> bool:
    return mixing.divergent > _MAX_STUCK_SHARE


def has_settled(mixing: Mixing) -> bool:
    """Whether the chains have forgotten their starts, and only need to be longer."""
    is_steady = mixing.shift <= _halves_noise(mixing)
    return mixing.nested_r_hat <= _SETTLED_R_HAT and is_steady and not diverges(mixing)


def is_well_mixed(mixing: Mixing, aim: float) -> bool:
    return (
        has_settled(mixing)
        and mixing.nested_r_hat <= MAX_R_HAT
        and mixing.bulk_ess >= aim
        and min(mixing.tail_ess, mixing.mean_ess) >= aim / 2
    )


def mixing_problems(mixing: Mixing, least_ess: int = _LEAST_CORRECTED_ESS) -> list[str]:
    """Chains that fall short of their aim may still be good enough."""
    problems = _r_hat_problems("nested R-hat", mixing.nested_r_hat)
    problems += _ess_problems("bulk", mixing.bulk_ess, least_ess)
    problems += _ess_problems("tail", mixing.tail_ess, MIN_ESS)
    if not mixing.shift <= max(_halves_noise(mixing), MAX_SHIFT):
        problems.append(f"their two halves differ by {mixing.shift:.2f} sd")
    if diverges(mixing):
        problems.append(f"{mixing.divergent:.0%} of their moves diverged")
    return problems


def brief_chain_problems(r_hat: float, divergent: float) -> list[str]:
    """Of one simulated data set's chains, whose errors average out over the study."""
    if not r_hat <= _SETTLED_R_HAT:
        return ["the chains did not mix"]
    return ["the chains diverged"] if divergent > _MAX_STUCK_SHARE else []


def row_chain_problems(inflation: float, states: int, divergent: float) -> list[str]:
    """Of every upstream row's chains together. Each kept so many states."""
    problems = []
    if not inflation <= min(3 * ROW_INFLATION, states / 2):
        problems.append(f"within a row, their autocorrelation time is {inflation:.0f} or more")
    if divergent > _MAX_STUCK_SHARE:
        problems.append(f"{divergent:.0%} of their moves diverged")
    return problems


def row_problems(ess: float) -> list[str]:
    return _ess_problems("each row's", ess, _ROW_ESS)


def mean_problems(mixing: Mixing, aim: float) -> list[str]:
    return _ess_problems("a mean's", mixing.mean_ess, int(min(aim / 2, _LEAST_CORRECTED_ESS)))


def _halves_noise(mixing: Mixing) -> float:
    return _samples_noise(mixing.bulk_ess / 2, mixing.bulk_ess / 2)


def _samples_noise(one: float, other: float, scalars: int = 1) -> float:
    """The W1 distance that chance seldom puts between two samples of these sizes, in any scalar."""
    return np.sqrt(2 * np.log(scalars / _FALSE_ALARMS) * (1 / one + 1 / other))


def _r_hat_problems(name: str, r_hat: float) -> list[str]:
    return [] if r_hat <= MAX_R_HAT else [f"{name} is {r_hat:.3f}, above {MAX_R_HAT}"]


def _ess_problems(part: str, ess: float, least: int) -> list[str]:
    return [] if ess >= least else [f"{part} ESS is {ess:.0f}, below {least}"]


def highest(corrections: Iterable[Correction]) -> Correction:
    return max(corrections, key=get_args(Correction).index)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=("good", "uninformative", "doubtful").index)


def is_far_from_reference(distance: Any, floor: Any, converged: Any) -> Any:
    """For numbers or columns. A reference that has not converged proves nothing."""
    return converged & (distance > floor + _FAR)


def overall(checked: Mark | None, *, is_far: bool, misses_mode: bool) -> Mark | None:
    """At one psi, from all the evidence. None if there is none."""
    return "doubtful" if is_far or misses_mode else checked


def long_chain_problems(
    r_hat: float, bulk_ess: float, tail_ess: float, divergences: int, transitions: int
) -> list[str]:
    problems = _r_hat_problems("R-hat", r_hat) + _ess_problems("bulk", bulk_ess, MIN_ESS)
    problems += _ess_problems("tail", tail_ess, MIN_ESS)
    if divergences > _MAX_DIVERGENT_SHARE * transitions:
        problems.append(f"{divergences} transitions diverged")
    return problems


def short_chain_problems(
    doubling_shift: float, stuck: float, chains: int, scalars: int
) -> list[str]:
    problems = []
    if not doubling_shift <= _samples_noise(chains, chains, scalars):
        problems.append(f"doubling the short chains moved their draws by {doubling_shift:.2f} sd")
    if stuck > _MAX_STUCK_SHARE:
        problems.append(f"{stuck:.0%} of the short chains are stuck")
    return problems


def memory_problems(correlation: float) -> list[str]:
    if correlation <= _MAX_MEMORY:
        return []
    return [f"the short chains still have a correlation of {correlation:.2f} with their starts"]


def diverged_loss(untrained: np.ndarray, latents: int) -> np.ndarray:
    """At each psi, the loss from which a fit is far worse than it began."""
    return untrained + _DIVERGED_NATS + latents


def has_diverged(loss: np.ndarray, limit: np.ndarray) -> bool:
    """At most values of psi, since a few extreme ones can be bad in a useful fit."""
    return bool(np.mean(~(loss < limit)) > 1 / 2)


def of_prior(to_prior: np.ndarray, to_likelihood: np.ndarray) -> tuple[int, str]:
    """From the local sensitivities of a site's elements: the gravest of them, and its diagnosis."""
    gravity = (to_prior >= SENSITIVE) * (1 + (to_likelihood >= SENSITIVE))
    worst = int(np.lexsort((to_prior, gravity))[-1])
    return worst, (NEITHER, STRONG_PRIOR, CONFLICT)[gravity[worst]]


def side_of_level(probability: Any, se: Any) -> Any:
    """1 if it is clearly above the main level, -1 if clearly below, and else 0. For columns too."""
    excess = probability - MAIN_LEVEL
    return np.sign(excess) * (np.abs(excess) > np.maximum(_CLEAR_ERRORS * se, _CLEAR_MARGIN))


def of_movement(size: float) -> str:
    return _word(size, _MOVEMENTS)


def of_gap(nats: float) -> str:
    return _word(nats, _GAPS)


def _word(size: float, scale: tuple[tuple[float, str], ...]) -> str:
    """An undefined size takes the gravest word."""
    return next((word for least, word in scale if not size < least), scale[-1][1])
