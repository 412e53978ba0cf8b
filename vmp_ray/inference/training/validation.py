"""Scores a fit in training, on the same values and noise at every report and for every seed."""

from typing import NamedTuple

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Evaluator, Losses
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.draws.scalars import as_matrix
from vmp_ray.inference.draws.sketch import sketch
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.training.recipes import TrackedMarginals

# Rows of draws, each at its own psi. Large models get fewer, in values and in seconds.
_ROWS, _VALUES, _SECONDS = (8, 96), 2**20, 0.3
_LEAST_JUDGED_DRAWS = 256  # at each psi, if only the density is costly. Fewer would stop by chance.
_SKETCH_DRAWS, _SKETCH_SECONDS = 1024, 0.4  # the noise in a distance is then about 0.04 sd


def row_count(evaluator: Evaluator) -> int:
    budget, (least, most) = evaluator.budget, _ROWS
    rows = fitting(_VALUES, budget.row * evaluator.family.size, least, most)
    return budget.scored(rows * budget.row, _SECONDS, least * budget.row) // budget.row


def judged_draws(evaluator: Evaluator, values: int) -> int:
    """At each of the few values that say when a fit is done. A whole tile needs no new program."""
    if evaluator.is_light:
        return evaluator.tile
    if evaluator.family.is_small:
        return _LEAST_JUDGED_DRAWS
    return evaluator.budget.row * max(row_count(evaluator) // values, 1)


class Score(NamedTuple):
    losses: np.ndarray  # at each psi
    divergence: np.ndarray
    objective: float  # the search's
    has_diverged: bool  # whether training has left the fit far worse than it began
    curves: dict[str, float]


class Validation:
    def __init__(self, evaluator: Evaluator, psi: np.ndarray, draws: int) -> None:
        self._evaluator, self.psi = evaluator, psi
        self._noise = evaluator.family.noise(np.random.default_rng(0), len(psi), draws)

    def compile_for(self, approximation: Approximation) -> None:
        self._evaluator.losses(approximation, self.psi[:1], self._noise[:1])

    @np.errstate(invalid="ignore")
    def score(self, approximation: Approximation, untrained: np.ndarray | None = None) -> Score:
        found = self._evaluator.losses(approximation, self.psi, self._noise)
        losses = np.nan_to_num(found.stage_one + found.stage_two_kl, nan=np.inf, posinf=np.inf)
        if untrained is None:
            return Score(losses, found.divergence, typical(losses), False, self._curves(found))
        limit = verdicts.diverged_loss(untrained, self._evaluator.family.size)
        verdict = typical(np.minimum(losses, limit)), verdicts.has_diverged(losses, limit)
        return Score(losses, found.divergence, *verdict, self._curves(found))

    def _curves(self, losses: Losses) -> dict[str, float]:
        curves = {
            "impossible_share": float(losses.impossible.mean()),
            "validation/stage_one": typical(losses.stage_one),
        }
        if self._evaluator.family.local.is_trained:
            curves["validation/stage_two"] = typical(losses.stage_two)
            curves["validation/stage_two_kl"] = typical(losses.stage_two_kl)
        return curves


def sketches(
    evaluator: Evaluator, approximation: Approximation, tracked: TrackedMarginals
) -> np.ndarray:
    if not tracked.psi:
        return np.empty((0, 0, 0))
    noise = evaluator.family.even_noise(evaluator.budget.drawn(_SKETCH_DRAWS, _SKETCH_SECONDS))
    samples = (
        evaluator.sample(approximation, np.array(psi, dtype=float), noise, tracked.sites)
        for psi in tracked.psi
    )
    with np.errstate(all="ignore"):
        return np.stack([sketch(as_matrix(draws, tracked.sites)) for draws in samples])


def typical(values: np.ndarray) -> float:
    """The mean of the finite values."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else np.inf
