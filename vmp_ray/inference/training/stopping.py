"""When a fit of no set length is done. It depends on the fit alone, and never on the clock."""

import numpy as np
from scipy import stats

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.psi.domain import Domain, Warp

_FROM_RHO, _SPREAD = 16, 8  # values at which a fit is judged, besides its landmarks
_DRAWS = 10_000  # the bare flow should do for so many draws
_LACKING_SHARE = 0.1  # of the values, at which a good fit may still need resampling
# A funnel's neck is learned slowly, and no weight shows what is missing there. With a lower
# efficiency or a higher least gain, such fits stop with errors of 0.08 sd that pass the check.
_GOOD_EFFICIENCY = 0.97
_LEAST_GAIN, _LEAST_SHARE, _THOUSAND = 0.002, 0.03, 1000  # nats, a share of the KL, and steps
_OUTLYING = 0.25  # share of the values, on each side, whose gains are set aside


def judged_values(domain: Domain, warp: Warp) -> np.ndarray:
    usual, spread = np.split(domain.even_shares(_FROM_RHO + _SPREAD), [_FROM_RHO])
    return np.vstack([domain.landmarks, domain.quantiles(usual), warp.spread(spread)])


def is_good(fit: Fitted, psi: np.ndarray) -> bool:
    """At every row of psi. It stops at the first failure, so a poor fit is judged cheaply."""
    values, lacking = np.unique(psi, axis=0), 0
    for value in values:
        checks = importance.quick_check(fit, value, _DRAWS)
        corrections = {check.correction(_DRAWS) for check in checks}
        if corrections != {"flow"} or min(x.efficiency for x in checks) < _GOOD_EFFICIENCY:
            lacking += 1
        is_doubted = "chains" in corrections or any(check.verdict != "good" for check in checks)
        if is_doubted or lacking > _LACKING_SHARE * len(values):
            return False
    return True


@np.errstate(all="ignore")
def has_stalled(steps: list[int], losses: list[np.ndarray], divergence: np.ndarray) -> bool:
    """Over the last half of its steps. It takes each report's losses, and the KL that is left.

    Where a KL is above 1, gains count relative to it, so that no one value decides. However fast
    a fit has been gaining, it cannot gain more than is left.
    """
    if not (halfway := int(np.searchsorted(steps, steps[-1] / 2, side="right")) - 1):
        return False
    gains = np.nan_to_num((losses[halfway] - losses[-1]) / (1 + divergence))
    left = np.nan_to_num(divergence / (1 + divergence), nan=1)
    expected = np.minimum(gains * _THOUSAND / (steps[-1] - steps[halfway]), left)
    excess = expected - _LEAST_SHARE * left
    return bool(stats.trim_mean(excess, _OUTLYING) < _LEAST_GAIN)
