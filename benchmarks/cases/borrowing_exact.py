"""Exact operating characteristics of two-arm trials with a binary outcome and Beta priors."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

_EARLIER, _EARLIER_N, _CONTROLS, _TREATED = 75, 240, 20, 40  # of the bundled sweep `borrowing`
_NODES = 4000

Mixture = Sequence[tuple[float, float, float]]  # each component's weight, and its two shapes


def probabilities(
    control_prior: Mixture, controls: int, treated_prior: tuple[float, float], treated: int
) -> np.ndarray:
    """That the treated rate is the higher, for each number of responding controls and treated."""
    weights, a, b = (np.array(x)[:, None] for x in zip(*control_prior, strict=True))
    of_controls, of_treated = np.arange(controls + 1), np.arange(treated + 1)
    shapes = a + of_controls, b + controls - of_controls
    weights = weights * np.exp(special.betaln(*shapes) - special.betaln(a, b))
    shares = (np.arange(_NODES) + 0.5)[:, None] / _NODES
    rates = stats.beta.ppf(
        shares, treated_prior[0] + of_treated, treated_prior[1] + treated - of_treated
    )
    below = special.betainc(*(x[..., None, None] for x in shapes), rates).mean(axis=2)
    return np.einsum("kc,kct->ct", weights / weights.sum(axis=0), below)


def rate(chances: np.ndarray, control_rate: float, treated_rate: float, level: float) -> float:
    """How often the probability passes the level."""
    controls, treated = (
        stats.binom.pmf(np.arange(size), size - 1, p)
        for size, p in zip(chances.shape, (control_rate, treated_rate), strict=True)
    )
    return float(controls @ (chances > level) @ treated)


def borrowing(eta: float) -> np.ndarray:
    prior = [(1.0, 1 + eta * _EARLIER, 1 + eta * (_EARLIER_N - _EARLIER))]
    return probabilities(prior, _CONTROLS, (1, 1), _TREATED)
