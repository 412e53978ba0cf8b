"""A criterion's estimates at the chosen psi, from corrected draws if the flow needs them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vmp_ray.inference.analysis.estimators import Estimator, pointwise_draws
from vmp_ray.inference.approximation.family import Approximation, Family
from vmp_ray.inference.local.absent import NoLocalSites
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.posterior.answer import Answer, Ask
from vmp_ray.inference.posterior.need import Need
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.psi.domain import Point

_DRAWS = 8192
# Draws that must share a held-out point's density. An outlier's is better found by the flow,
# whose noise can be shifted towards it.
_LEAST_SHARING = 30


class Revised(NamedTuple):
    estimates: np.ndarray | None  # None if nothing was corrected
    unresolved: int  # folds that stay doubtful


class _Drawn(Family):
    """Its noise is unconstrained draws, so any estimator of a flow can read corrected ones."""

    @classmethod
    def like(cls, family: Family) -> "_Drawn":
        return cls(family.target, family.settings, NoLocalSites(family.target))

    def draw(self, approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        shared, local = self.split(noise)
        return shared, local


def _rows(posterior: Posterior, psi: Point, need: Need) -> np.ndarray | None:
    """None if they needed no correction, or could not be corrected."""
    if set(need.corrections) == {"flow"}:
        return None
    stages = posterior.stages(psi, need, Ask(_DRAWS, seed=0), np.random.default_rng(0))
    if Answer({}, need, stages).mark != "corrected":
        return None
    rows = np.hstack([stage.values for stage in stages])
    return np.pad(rows, [(0, 0), (0, posterior.fit.evaluator.family.size - rows.shape[1])])


def of_draws(
    posterior: Posterior, psi: Point, need: Need, build: Callable[[Family], Estimator]
) -> np.ndarray | None:
    evaluator, approximation = posterior.fit
    if (rows := _rows(posterior, psi, need)) is None:
        return None
    with precision(evaluator.x64):
        estimator = build(_Drawn.like(evaluator.family))
        terms, (each,) = fast_jit(estimator.terms), estimator.noise_shape
        batches = rows[: len(rows) // each * each].reshape(-1, each, rows.shape[1])
        return np.array([terms(approximation, np.array(psi), x, jnp.zeros(())) for x in batches])


def of_folds(
    posterior: Posterior, psi: np.ndarray, estimates: np.ndarray, *, is_powered: bool
) -> Revised:
    """Only doubtful folds are drawn again, since the flow's estimates are already weighted."""
    evaluator, approximation = posterior.fit
    family, folds = _Drawn.like(evaluator.family), evaluator.family.target.weights.folds
    assert folds
    densities = fast_jit(lambda *x: pointwise_draws(family, folds.site, *x, is_powered=is_powered))

    def of_points(fold_psi: np.ndarray, points: np.ndarray, rows: np.ndarray) -> Array:
        return densities(approximation, fold_psi, rows)[:, points]

    # Trusted data do not depend on the local sites, so stage two is nothing to them.
    stages = 2 if folds.site in family.target.suspect_sites else 1
    revised, unresolved = estimates.copy(), 0
    for fold, fold_psi in enumerate(folds.with_each(psi)):
        need = posterior.need(tuple(fold_psi.tolist())).of_stages(stages)
        if need.verdict == "good":
            continue
        points = np.flatnonzero(folds.of_point.ravel() == fold)
        rows = _rows(posterior, tuple(fold_psi.tolist()), need)
        if rows is not None:
            each = len(rows) // len(estimates)
            with precision(evaluator.x64):
                logs = in_chunks(partial(of_points, fold_psi, points), each, rows)
            if np.all(1 / np.sum(special.softmax(logs, axis=0) ** 2, axis=0) >= _LEAST_SHARING):
                batches = logs.reshape(len(estimates), each, -1)
                revised[:, points] = special.logsumexp(batches, axis=1, b=1 / each)
                continue
        if need.verdict == "doubtful":
            unresolved += 1
    return Revised(None if np.array_equal(revised, estimates) else revised, unresolved)
