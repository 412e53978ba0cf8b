"""Gaussian variational fits of a target's stages, at many values of psi at once.

The base draws are fixed, which makes each fit a smooth function of psi. Only the density and its
gradient are compiled; the rest is NumPy.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import GRADIENT_COST, DrawBudget
from vmp_ray.inference.numerics.compiling import in_chunks
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.preconditioner.improper import require_falling_tails, require_proper
from vmp_ray.inference.preconditioner.newton import (
    RECENTRING_STEPS,
    Gaussians,
    Score,
    balanced_noise,
    improve,
    recentre,
)
from vmp_ray.inference.verdicts import MIN_MODE_MASS, VALLEY_NATS

MAX_DENSE_SIZE = 160  # latents; correlations cost the cube of this, so larger fits have none
_LEAST_DENSE_PAIRS = 32  # of base draws. Correlations also need a quarter more pairs than latents.
_DIAGONAL_PAIRS = 8
_BUDGET = 10 * ONE_SECOND  # for the search for modes, and again for the fits that follow psi
_FIRST_FIT_STEPS = 30, 400  # the least and the most
_LATER_FIT_SAVING = 5  # the other fits start from the first, so they get a fifth of its steps
_DENSE_FIT_STEPS, _DIAGONAL_FIT_STEPS = 20, 100  # what one of those usually takes
_RECENTRED_FITS = 12  # that the budget must cover, or none is recentred: the fewest in a design
# Fits share a call only while it stays small and cheap, since finished fits are padded with copies.
_BATCH_VALUES, _BATCH_STEPS, _MAX_BATCH = 2**14, 8000, 8
_USUAL_SPREAD = 0.5  # of the origins, in unconstrained units
_ORIGINS = 8  # tried in turn, each half as far from 0, until the density is finite
SEARCH_STEPS = 100  # of each fit in a search for modes
_FIRST_SD = 0.05  # narrow, so that the first draws stay where the density is finite


class GaussianStages(NamedTuple):
    shared: Gaussians
    imputed: Gaussians  # the local sites in stage one
    local: Gaussians  # the local sites in stage two
    found: np.ndarray  # (K,), whether the density was finite
    elbo: np.ndarray  # (K,), of stage one, without the constant part of the entropy

    @property
    def blocks(self) -> tuple[Gaussians, Gaussians, Gaussians]:
        return self.shared, self.imputed, self.local


class GaussianFitter:
    """Fits a density of the shared values and `local_size` local ones, and then stage two."""

    def __init__(
        self,
        target: Target,
        stage_one: Callable[[Array, Array], Array],
        local_size: int,
        *,
        is_budgeted: bool = False,
    ) -> None:
        """However long its data, a small model gets enough steps, unless it `is_budgeted`."""
        self.target = target
        self.shared_size, self._local_size = target.shared.size, local_size
        self.size = size = self.shared_size + self._local_size
        self.dense = size <= MAX_DENSE_SIZE
        self._pairs = max(_LEAST_DENSE_PAIRS, size + size // 4) if self.dense else _DIAGONAL_PAIRS

        def stage_two(joint: Array, psi: Array) -> Array:
            return target.stage_two(joint[: self.shared_size], joint[self.shared_size :], psi)

        cost = model_cost(target, stage_one, size, target.psi_size)
        budget = DrawBudget(cost.operations, elements=cost.elements)
        self.step_cost = GRADIENT_COST * max(cost.operations, 1) * 2 * self._pairs
        self.has_open_loops, steps = cost.is_open, int(_BUDGET / self.step_cost)
        together = min(_BATCH_VALUES // (2 * self._pairs * size), steps // _BATCH_STEPS)
        self._batch = int(np.clip(together, 1, _MAX_BATCH))
        if self.dense and not is_budgeted:
            steps = max(steps, _FIRST_FIT_STEPS[1])
        self.affordable_tries = steps // SEARCH_STEPS
        self.density, self.is_budgeted = stage_one, is_budgeted
        self._first: Gaussians | None = None
        self.mixing: np.ndarray | None = None
        self._steps = int(np.clip(steps, *_FIRST_FIT_STEPS))
        self.affordable_fits = steps // (_DENSE_FIT_STEPS if self.dense else _DIAGONAL_FIT_STEPS)
        self._recentres = not self.dense and steps > _RECENTRED_FITS * RECENTRING_STEPS

        def compiled(density: Callable[[Array, Array], Array]) -> Callable[..., Any]:
            def at_psi(draws: Array, psi: Array) -> Any:
                return budget.map_model(lambda joint: jax.value_and_grad(density)(joint, psi))(
                    draws
                )

            return budget.jit(budget.map(at_psi))

        self._stage_one, self._stage_two = compiled(stage_one), compiled(stage_two)

    def begun_at(self, first: Gaussians) -> "GaussianFitter":
        """A fitter whose fits all start from this Gaussian, and so stay in its mode."""
        moved = copy.copy(self)
        moved._first = first
        return moved

    def mixed(self, mixing: np.ndarray) -> "GaussianFitter":
        """A fitter of the values that this matrix, of determinant 1, maps to the shared ones."""
        moved = copy.copy(self)
        moved.mixing = mixing
        return moved

    def noise(self, seed: int) -> np.ndarray:
        return self._randomness(seed, _USUAL_SPREAD)[0]

    def _randomness(self, seed: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The base draws, and the origins to try in turn."""
        rng = np.random.default_rng(seed)
        noise = balanced_noise(rng, self._pairs, self.size, whiten=self.dense)
        origins = rng.uniform(-spread, spread, (_ORIGINS, self.size))
        origins /= 2 ** np.arange(_ORIGINS)[:, None]
        return noise, origins

    def score(self, psi: np.ndarray) -> Score:
        """Of stage one, where each fit has its own row of psi."""
        return lambda draws, index: self._evaluate(self._stage_one, draws, psi[index])

    def improved(
        self, guesses: Gaussians, psi: np.ndarray, seed: int, steps: int = SEARCH_STEPS
    ) -> tuple[Gaussians, np.ndarray]:
        """Fits of stage one, and their ELBOs. One step scores the guesses as they are."""
        noise, steps = self.noise(seed), min(steps, self._steps)
        return improve(self.score(psi), guesses, noise, noise[:, :0], iterations=steps)

    def first(
        self, psi: np.ndarray, seed: int, spread: float = _USUAL_SPREAD
    ) -> tuple[Gaussians, np.ndarray]:
        """Stage one at one psi, from a random start. It refuses an improper posterior."""
        (noise, origins), score = self._randomness(seed, spread), self.score(psi[None])
        first, elbo = self._first_fit(score, origins, noise, noise[:, :0])
        if np.isfinite(elbo[0]):
            self._require_proper(score, first, noise)
        return first, elbo

    def check_proper(self, psi: np.ndarray) -> None:
        """More closely than `first` does. Only a flat prior can leave a posterior improper."""
        if any(self.target.outline[site].is_flat for site in self.target.shared.shapes):
            first, (elbo,) = self.first(psi, 0)
            steps = min(SEARCH_STEPS, self._steps)
            require_falling_tails(
                self.target, first, elbo, self.score(psi[None]), self.noise(0), steps
            )

    def fit(self, psi: np.ndarray, seed: int, *, spread: float = _USUAL_SPREAD) -> GaussianStages:
        """Fit both stages at each row of psi, all from one fit at the first row."""
        noise, origins = self._randomness(seed, spread)
        shared_noise, local_noise = np.split(noise, [self.shared_size], axis=1)
        first = self._first or self.first(psi[0], seed, spread)[0]
        joint, elbo = self._fit_all(self.score(psi), len(psi), first, noise, noise[:, :0])
        found = np.isfinite(elbo)
        if found[0] and self.mixing is None:  # some directions show only after more steps
            self._require_proper(self.score(psi), joint.take(np.zeros(1, int)), noise)
        shared, imputed = _split(joint, self.shared_size)
        if not self._local_size:
            return GaussianStages(shared, imputed, imputed, found, elbo)
        stage_two = self._local_score(shared.draws(shared_noise, noise[:, :0]), psi)
        parent_noise = shared_noise[:, : imputed.slope.shape[-1]]
        origins = origins[:, self.shared_size :]
        if self._first:
            origins = np.vstack([imputed.loc[:1], origins])
        first, _ = self._first_fit(stage_two, origins, local_noise, parent_noise)
        local, local_elbo = self._fit_all(stage_two, len(psi), first, local_noise, parent_noise)
        return GaussianStages(shared, imputed, local, found & np.isfinite(local_elbo), elbo)

    def _local_score(self, parents: np.ndarray, psi: np.ndarray) -> Score:
        """Each fit has its own draws of the shared values, and its own row of psi."""

        def stage_two(draws: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            joint_draws = np.concatenate([parents[index], draws], axis=-1)
            value, gradient = self._evaluate(self._stage_two, joint_draws, psi[index])
            return value, gradient[..., self.shared_size :]

        return stage_two

    def fit_local(self, shared: Gaussians, psi: np.ndarray) -> tuple[Gaussians | None, bool]:
        """Stage two alone: the best fit from several origins, and whether it has a rival mode."""
        shared_noise, noise = np.split(self.noise(0), [self.shared_size], axis=1)
        count, parents = _ORIGINS, shared_noise if self.dense else shared_noise[:, :0]
        drawn = shared.draws(shared_noise, noise[:, :0])
        score = self._local_score(drawn.repeat(count, axis=0), np.tile(psi, (count, 1)))
        half = np.random.default_rng(0).normal(size=(count // 2, self._local_size))
        half *= np.geomspace(_USUAL_SPREAD / 4, 4 * _USUAL_SPREAD, len(half))[:, None]
        guesses = self.guesses(np.vstack([half, -half]), parents.shape[1])
        fits, elbo = improve(score, guesses, noise, parents, iterations=self._steps)
        if not np.isfinite(elbo.max()):
            return None, False
        best = fits.take(np.array([elbo.argmax()]))
        between = fits._replace(loc=(fits.loc + best.loc) / 2)
        valley = elbo - improve(score, between, noise, parents, iterations=1)[1]
        has_rival = np.any((elbo > elbo.max() + np.log(MIN_MODE_MASS)) & (valley > VALLEY_NATS))
        if self._recentres:
            recentre(score, best, noise, parents)
        return best, bool(has_rival)

    def _require_proper(self, score: Score, first: Gaussians, noise: np.ndarray) -> None:
        draws = first.draws(noise, noise[:, :0])
        require_proper(
            self.target,
            first,
            lambda shift: score(draws + shift, np.zeros(1, int))[0].mean(),
            float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps),
        )

    def guesses(self, origins: np.ndarray, parents: int = 0) -> Gaussians:
        count, size = origins.shape
        factor = np.eye(size)[None] if self.dense else np.ones((size, 1, 1))
        factors = _FIRST_SD * np.repeat(factor[None], count, axis=0)
        return Gaussians(origins, np.zeros((count, size, parents)), factors)

    def _first_fit(
        self, score: Score, origins: np.ndarray, noise: np.ndarray, parents: np.ndarray
    ) -> tuple[Gaussians, np.ndarray]:
        for origin in origins:
            guess = self.guesses(origin[None], parents.shape[1])
            first, elbo = improve(score, guess, noise, parents, iterations=self._steps)
            if np.isfinite(elbo[0]):
                break
        if self._recentres:
            recentre(score, first, noise, parents)
        return first, elbo

    def _fit_all(
        self, score: Score, count: int, first: Gaussians, noise: np.ndarray, parents: np.ndarray
    ) -> tuple[Gaussians, np.ndarray]:
        guesses = first.take(np.zeros(count, int))
        fits, elbo = improve(
            score, guesses, noise, parents, iterations=self._steps // _LATER_FIT_SAVING
        )
        if self._recentres:
            recentre(score, fits, noise, parents)
        return fits, elbo

    def _evaluate(
        self, compiled: Callable[..., tuple[Array, Array]], draws: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shared = np.s_[..., : self.shared_size]
        if self.mixing is not None:
            draws = draws.copy()
            draws[shared] = draws[shared] @ self.mixing.T
        value, gradient = (x.astype(float) for x in in_chunks(compiled, self._batch, draws, psi))
        if self.mixing is not None:
            gradient[shared] = gradient[shared] @ self.mixing
        return value, gradient


def _split(joint: Gaussians, at: int) -> tuple[Gaussians, Gaussians]:
    """The marginal of the first `at` coordinates, and the conditional of the rest."""
    loc, slope, factor = joint
    if factor.shape[1] > 1:
        head, tail, between = factor[:, :at], factor[:, at:], slope[:, at:]
    else:
        head, tail, between = factor[..., :at, :at], factor[..., at:, at:], factor[:, 0, at:, :at]
    return Gaussians(loc[:, :at], slope[:, :at], head), Gaussians(loc[:, at:], between, tail)
