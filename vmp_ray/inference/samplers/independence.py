"""The independence sampler (Tierney 1994) for many posteriors, each with a Gaussian that fits it.

Its proposals are Student t, so that their weights show any tail that the Gaussian lacks. They do
not depend on the chains, and so are all scored at once.
"""

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.samplers.batched import Score, times

_DEGREES = 8  # of freedom, beyond one for each dimension


def independent_chains(
    score: Score,
    centre: np.ndarray,
    factor: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """(posteriors, moves, chains, d) values, and whether each posterior's weights are sound."""
    (count, _, size), (moves, chains) = centre.shape, shape
    degrees, draws = _DEGREES + size, moves * chains
    noise = rng.standard_normal((count, draws, size))
    noise *= np.sqrt(degrees / rng.chisquare(degrees, (count, draws, 1)))
    density, _, values = score(centre + times(factor, noise))
    logs = density + (degrees + size) / 2 * np.log1p(np.sum(noise**2, axis=-1) / degrees)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    efficiency = weights.mean(axis=1) ** 2 / np.mean(weights**2, axis=1)
    is_sound = efficiency > verdicts.MIN_EFFICIENCY
    for number in np.flatnonzero(
        is_sound & verdicts.stands_out(1 / weights.mean(axis=1) * efficiency)
    ):
        is_sound[number] = smooth(logs[number], changes=False)[1] <= verdicts.pareto_limit(draws)
    # Each chain starts at a proposal that is picked by its weight, and so needs no warm-up.
    totals, rows = np.cumsum(weights, axis=1), np.arange(count)[:, None]
    marks = rng.random((count, chains, 1)) * totals[:, -1:, None]
    current, picks = np.sum(totals[:, None] < marks, axis=-1), []
    for proposed in np.arange(draws).reshape(shape):
        passes = logs[rows, current] - logs[:, proposed] < rng.exponential(size=current.shape)
        picks.append(current := np.where(passes, proposed, current))
    return values[rows[..., None], np.stack(picks, axis=1)], is_sound
