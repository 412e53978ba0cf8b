"""Every verdict on a fit, a reference or a choice, with its threshold. docs/method.md lists them.

Other modules measure, and reports show the words.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

Verdict = Literal["good", "doubtful", "uninformative"]
Rung = Literal["flow", "resampling", "chains"]  # the ways to right draws, the cheapest first

# Importance weights
MAX_PARETO_K = 0.7  # Vehtari et al. (2024)
MIN_EFFICIENCY = 0.5  # k ignores scale: above this, even a heavy tail holds little weight
LEAST_EFFICIENCY = 0.1  # whatever k is, since a fit that is too wide has bounded weights
MAX_SHIFT = 0.2  # sds: an error that can be seen in a plot, and may change a reported digit
MAX_IMPOSSIBLE = 0.002  # share of draws with no density; fewer can be overflow in a far tail
_NOISE_SDS = 3  # that a shift must pass as well, so that chance seldom raises a doubt
_CLEAR_EFFICIENCY = 0.9  # which more draws hardly ever bring down to doubt
_LATENTS_THAT_BLUR_WEIGHTS = 50  # errors too small to matter then add up to poor weights
_SMALL_VARIANCE = 0.05  # of the log weights, for each latent: a shift of about MAX_SHIFT in each

# Correcting draws
_UNSEEN_SHIFT = 0.04  # sds: about the noise of 4,000 exact draws
_RESAMPLING_EFFICIENCY = 0.7  # below this, a few thousand weights can hide a heavy tail
_MAX_MEMORY = 0.1  # a short chain's correlation with its start: the share of the error that is left

# Modes
MIN_MODE_MASS = 0.05  # relative to the fit's; enough to move the end of a 90% interval
EQUAL_MODE_NATS = 1  # of a mirror image, whose Gaussian fits a little worse than a flow

# Chains
MAX_R_HAT, MIN_ESS = 1.01, 400  # Vehtari et al. (2021)
_MAX_DIVERGENT_SHARE = 0.001  # a handful in a usual reference, too few to move a quantile
_MAX_STUCK_SHARE = 0.01  # of the short chains, for the same reason
# Two independent normal samples of n are 1.8 / sqrt(n) apart, give or take 0.7 / sqrt(n).
_DOUBLING_NOISE = 5

# Selection
LIKELIHOOD_DROP = 1.92  # half the 95% point of chi-squared with one degree of freedom
MAX_WAIC_VARIANCE = 0.4  # of a point's log density (Vehtari, Gelman and Gabry 2017)
MAX_CRITERION_NOISE = 0.5  # nats of Monte Carlo error: a quarter of LIKELIHOOD_DROP
EDGE = 0.01  # share of a range, about as near an end as the optimiser can tell

# Training
_DIVERGED_NATS = 20  # above the untrained loss, and one more for each latent: far beyond noise

MOSTLY = 0.85  # share of a region's values that must be doubtful for it to be named as a whole

# Each word holds from its threshold upwards.
_MOVEMENTS = ((1.0, "matters"), (0.25, "matters a little"), (0.0, "hardly matters"))  # in sds
LARGE_GAP = "Large"
_GAPS = ((1.0, LARGE_GAP), (0.2, "Small"), (0.0, "Negligible"))  # in nats


class WeightSummary(NamedTuple):
    """What importance weights say of one stage of a fit."""

    pareto_k: float
    efficiency: float  # effective sample size over the number of draws
    shift: float  # the largest change that weighting makes to a mean or sd, in sds
    shift_noise: float  # the sd that such a change has by chance
    impossible: float  # share of draws whose density is 0 or undefined
    log_variance: float  # of the log weights
    latents: int  # values that each weight covers


def of_weights(weights: WeightSummary) -> Verdict:
    least = MIN_EFFICIENCY if weights.pareto_k > MAX_PARETO_K else LEAST_EFFICIENCY
    is_degenerate = weights.efficiency < least
    is_blurred = (
        weights.latents >= _LATENTS_THAT_BLUR_WEIGHTS
        and weights.log_variance < _SMALL_VARIANCE * weights.latents
    )
    if weights.impossible > MAX_IMPOSSIBLE:
        return "doubtful"
    if is_degenerate:
        return "uninformative" if is_blurred else "doubtful"
    return "good" if weights.shift < MAX_SHIFT + _NOISE_SDS * weights.shift_noise else "doubtful"


def of_elements(pooled: WeightSummary, shifts: np.ndarray, shift_noise: np.ndarray) -> Verdict:
    """For independent elements. Pooling alone would hide one's error, such as a mode's mass."""
    has_moved = np.any(shifts > MAX_SHIFT + _NOISE_SDS * shift_noise)
    return "doubtful" if has_moved or pooled.efficiency < MIN_EFFICIENCY else of_weights(pooled)


def is_clearly_good(verdict: Verdict, efficiency: float, impossible: float) -> bool:
    """Whether a check on few draws needs no second one on more."""
    return verdict == "good" and efficiency > _CLEAR_EFFICIENCY and not impossible


def rung_for(pareto_k: float, efficiency: float, shift: float, impossible: float) -> Rung:
    """From one stage's weights. Where their tail is heavy, the shift is too low an estimate."""
    if efficiency > _CLEAR_EFFICIENCY and shift < _UNSEEN_SHIFT and not impossible:
        return "flow"
    is_sound = pareto_k <= MAX_PARETO_K and efficiency > _RESAMPLING_EFFICIENCY
    is_sound &= shift < MAX_SHIFT  # a pick among a few proposals keeps about a fifth of it
    return "resampling" if is_sound and not impossible else "chains"


def highest(rungs: Iterable[Rung]) -> Rung:
    return max(rungs, key=get_args(Rung).index)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=("good", "uninformative", "doubtful").index)


def is_far_from_reference(distance: Any, floor: Any, converged: Any) -> Any:
    """For numbers or columns. A reference that has not converged proves nothing."""
    return converged & (distance > floor + MAX_SHIFT)


def overall(checked: Verdict | None, *, is_far: bool, misses_mode: bool) -> Verdict | None:
    """At one psi, from all the evidence. None if there is none."""
    return "doubtful" if is_far or misses_mode else checked


def long_chain_problems(r_hat: float, ess: float, divergences: int, transitions: int) -> list[str]:
    problems = []
    if not r_hat <= MAX_R_HAT:
        problems.append(f"R-hat is {r_hat:.3f}, above {MAX_R_HAT}")
    if not ess >= MIN_ESS:
        problems.append(f"ESS is {ess:.0f}, below {MIN_ESS}")
    if divergences > _MAX_DIVERGENT_SHARE * transitions:
        problems.append(f"{divergences} transitions diverged")
    return problems


def short_chain_problems(doubling_shift: float, stuck: float, chains: int) -> list[str]:
    problems = []
    if not doubling_shift <= _DOUBLING_NOISE / np.sqrt(chains):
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


def of_movement(sds: float) -> str:
    return _word(sds, _MOVEMENTS)


def of_gap(nats: float) -> str:
    return _word(nats, _GAPS)


def _word(size: float, scale: tuple[tuple[float, str], ...]) -> str:
    """An undefined size takes the gravest word."""
    return next((word for least, word in scale if not size < least), scale[-1][1])
