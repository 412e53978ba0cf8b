"""Gaussian variational fits at many values of psi at once, by damped Newton steps.

The steps are invariant to the posterior's location, scale and correlation, so they need no
tuning. The base draws are fixed, which makes each fit a smooth function of psi. Only the density
and its gradient are compiled; the rest is NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import Effort
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks
from vmp_ray.inference.numerics.operations import SECOND, work_of
from vmp_ray.inference.quadrature.grid import Grid

MAX_DENSE_SIZE = 160  # above this many latents, correlations are not estimated
_BATCH_VALUES = 2**14  # latent values in one call of the compiled density
_BUDGET = 10 * SECOND  # for a large model's first fit, and again for all its others
_RECENTRING_STEPS = 300
_TOLERANCE = 1e-4  # on the squared gradient, in standard deviations


class Gaussians(NamedTuple):
    """K Gaussians: loc + slope @ parent noise + factor @ noise.

    The Cholesky factor is block diagonal: one block if dense, blocks of size 1 if not.
    """

    loc: np.ndarray  # (K, d)
    slope: np.ndarray  # (K, d, C)
    factor: np.ndarray  # (K, blocks, b, b)

    def take(self, index: np.ndarray) -> "Gaussians":
        return Gaussians(*(part[index] for part in self))

    @property
    def conditional_sd(self) -> np.ndarray:
        return np.diagonal(self.factor, axis1=-2, axis2=-1).reshape(self.loc.shape)

    @property
    def marginal_sd(self) -> np.ndarray:
        own = np.sum(self.factor**2, axis=-1).reshape(self.loc.shape)
        return np.sqrt(own + np.sum(self.slope**2, axis=-1))

    def draws(self, noise: np.ndarray, parent_noise: np.ndarray) -> np.ndarray:
        """(K, S, d) draws from (S, d) and (S, C) standard normal noise."""
        count, blocks, block, _ = self.factor.shape
        own = self.factor @ noise.T.reshape(blocks, block, len(noise))
        own = own.reshape(count, blocks * block, len(noise))
        inherited = self.slope @ parent_noise[:, : self.slope.shape[-1]].T
        return np.swapaxes(self.loc[..., None] + own + inherited, 1, 2)


def standard(size: int) -> Gaussians:
    return Gaussians(np.zeros((1, size)), np.zeros((1, size, 0)), np.ones((1, size, 1, 1)))


class GaussianStages(NamedTuple):
    shared: Gaussians
    imputed: Gaussians  # the local sites in stage one
    local: Gaussians  # the local sites in stage two
    found: np.ndarray  # (K,), whether the density was finite
    elbo: np.ndarray  # (K,), of stage one, without the constant part of the entropy


# Takes (K, S, d) draws and their indices among all the fits; gives log densities and gradients.
Score = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class GaussianFitter:
    """Fits both stages of a target, or the shared sites alone if a grid integrates the rest."""

    def __init__(self, target: Target, grid: Grid | None = None) -> None:
        self._shared_size, self._local_size = target.shared.size, 0 if grid else target.local.size
        self.size = self._shared_size + self._local_size
        self.dense = self.size <= MAX_DENSE_SIZE
        self._pairs = max(32, self.size + self.size // 4) if self.dense else 8

        def stage_one(joint: Array, psi: Array) -> Array:
            if grid:
                return grid.stage_one(joint, psi, jnp.zeros(grid.plate.width))
            return target.stage_one_padded(joint, psi)

        def stage_two(joint: Array, psi: Array) -> Array:
            return target.stage_two(joint[: self._shared_size], joint[self._shared_size :], psi)

        is_large = grid or not self.dense
        effort = Effort(work_of(stage_one, self.size, target.psi_size) if is_large else 1)
        steps = int(_BUDGET / (3 * effort.density * 2 * self._pairs))
        self._steps = int(np.clip(steps, 30, 400))
        self.affordable_fits = steps // (20 if self.dense else 100)
        self._recentres = not self.dense and steps > 12 * _RECENTRING_STEPS
        self._batch = int(
            np.clip(min(_BATCH_VALUES // (2 * self._pairs * self.size), steps // 1000), 1, 8)
        )

        def compiled(density: Callable[[Array, Array], Array]) -> Callable[..., Any]:
            def at_psi(draws: Array, psi: Array) -> Any:
                return effort.map(lambda joint: jax.value_and_grad(density)(joint, psi))(draws)

            return fast_jit(effort.map(at_psi))

        self._stage_one, self._stage_two = compiled(stage_one), compiled(stage_two)

    def fit(self, psi: np.ndarray, seed: int, *, spread: float = 0.5) -> GaussianStages:
        """Fit at each row of psi. The first row starts at random, and the others from its fit."""
        rng = np.random.default_rng(seed)
        noise = _balanced_noise(rng, self._pairs, self.size, whiten=self.dense)
        shared_noise, local_noise = np.split(noise, [self._shared_size], axis=1)
        origins = rng.uniform(-spread, spread, (8, self.size)) * 0.5 ** np.arange(8)[:, None]

        def stage_one(draws: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._evaluate(self._stage_one, draws, psi[index])

        joint, elbo = self._fit_all(stage_one, len(psi), origins, noise, noise[:, :0])
        found = np.isfinite(elbo)
        shared, imputed = _split(joint, self._shared_size)
        if not self._local_size:
            return GaussianStages(shared, imputed, imputed, found, elbo)
        parents = shared.draws(shared_noise, noise[:, :0])

        def stage_two(draws: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            joint_draws = np.concatenate([parents[index], draws], axis=-1)
            value, gradient = self._evaluate(self._stage_two, joint_draws, psi[index])
            return value, gradient[..., self._shared_size :]

        parent_noise = shared_noise[:, : imputed.slope.shape[-1]]
        local, local_elbo = self._fit_all(
            stage_two, len(psi), origins[:, self._shared_size :], local_noise, parent_noise
        )
        return GaussianStages(shared, imputed, local, found & np.isfinite(local_elbo), elbo)

    def _fit_all(
        self, score: Score, count: int, origins: np.ndarray, noise: np.ndarray, parents: np.ndarray
    ) -> tuple[Gaussians, np.ndarray]:
        size = noise.shape[1]
        factor = np.eye(size)[None, None] if self.dense else np.ones((1, size, 1, 1))
        for origin in origins:
            guess = Gaussians(origin[None], np.zeros((1, size, parents.shape[1])), 0.05 * factor)
            first, elbo = _newton(score, guess, noise, parents, iterations=self._steps)
            if np.isfinite(elbo[0]):
                break
        if self._recentres:
            _recentre(score, first, noise, parents)
        guesses = first.take(np.zeros(count, int))
        fits, elbo = _newton(score, guesses, noise, parents, iterations=self._steps // 5)
        if self._recentres:
            _recentre(score, fits, noise, parents)
        return fits, elbo

    def _evaluate(
        self, compiled: Callable[..., tuple[Array, Array]], draws: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = in_chunks(compiled, self._batch, draws, psi)
        return value.astype(float), gradient.astype(float)


def _balanced_noise(rng: np.random.Generator, pairs: int, size: int, *, whiten: bool) -> np.ndarray:
    """Antithetic normal draws with exactly unit variance, and no correlation if whitened."""
    half = rng.standard_normal((pairs, size))
    if whiten:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


def _split(joint: Gaussians, at: int) -> tuple[Gaussians, Gaussians]:
    """The marginal of the first `at` coordinates, and the conditional of the rest."""
    loc, slope, factor = joint
    if factor.shape[1] > 1:
        head, tail, between = factor[:, :at], factor[:, at:], slope[:, at:]
    else:
        head, tail, between = factor[..., :at, :at], factor[..., at:, at:], factor[:, 0, at:, :at]
    return Gaussians(loc[:, :at], slope[:, :at], head), Gaussians(loc[:, at:], between, tail)


@np.errstate(all="ignore")
def _newton(
    score: Score, guess: Gaussians, noise: np.ndarray, parents: np.ndarray, *, iterations: int
) -> tuple[Gaussians, np.ndarray]:
    """Raise each ELBO until its gradient vanishes. A step that lowers one is retried shorter."""
    best = Gaussians(*(part.copy() for part in guess))
    count = len(best.loc)
    elbo, damping = np.full(count, -np.inf), np.ones(count)
    gradients = np.zeros((count, *noise.shape))
    active, proposal = np.arange(count), guess
    for _ in range(iterations):
        value, gradient = score(proposal.draws(noise, parents), active)
        new_elbo = value.mean(axis=1) + np.log(proposal.conditional_sd).sum(axis=1)
        bounded = np.isfinite(new_elbo) & np.all(np.abs(gradient) < 1e100, axis=(1, 2))
        better = bounded & (new_elbo >= elbo[active])
        moved = active[better]
        for part, proposed in zip(best, proposal, strict=True):
            part[moved] = proposed[better]
        elbo[moved], gradients[moved] = new_elbo[better], gradient[better]
        damping[active] = np.minimum(damping[active] * np.where(better, 2.0, 0.25), 1.0)

        lost = ~np.isfinite(elbo[active])  # no finite value yet: keep closer to the centre
        best.factor[active[lost]] *= 0.1
        best.slope[active[lost]] *= 0.1
        proposal, remaining = _step(
            best.take(active), gradients[active], damping[active], noise, parents
        )
        going = (lost | (remaining > _TOLERANCE)) & (damping[active] > np.where(lost, 1e-4, 1e-9))
        active, proposal = active[going], proposal.take(going)
        if not active.size:
            break
    return best, elbo


def _recentre(score: Score, fits: Gaussians, noise: np.ndarray, parents: np.ndarray) -> None:
    """Move the locations in place by L-BFGS. Steps that ignore correlation crawl along a ridge."""
    for index in range(len(fits.loc)):
        own = fits.take(np.array([index]))
        draws, (sd,) = own.draws(noise, parents), own.conditional_sd

        def loss(moved: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = score(draws + sd * moved, np.array([index]))  # noqa: B023
            if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
                return np.inf, np.zeros_like(moved)
            return -value.mean(), -sd * gradient[0].mean(axis=0)  # noqa: B023

        options = {"maxfun": _RECENTRING_STEPS, "gtol": 1e-3, "ftol": 0}
        found = optimize.minimize(loss, 0 * sd, jac=True, method="L-BFGS-B", options=options)
        fits.loc[index] += sd * found.x


def _step(
    current: Gaussians,
    gradient: np.ndarray,
    damping: np.ndarray,
    noise: np.ndarray,
    parents: np.ndarray,
) -> tuple[Gaussians, np.ndarray]:
    """The next Gaussians, and the squared size of the ELBO's gradient at the current ones."""
    count, blocks, block, _ = current.factor.shape
    draws = len(noise)
    whitened = current.factor.mT @ gradient.mT.reshape(count, blocks, block, draws)
    # Stein's identity gives the mean curvature from gradients alone.
    moment = np.tril(-whitened @ noise.T.reshape(blocks, block, draws).mT / draws)
    curvature = moment + np.tril(moment, -1).mT
    pull = whitened @ np.column_stack([np.ones(draws), parents]) / draws

    values, vectors = np.linalg.eigh(curvature)
    damping = damping[:, None, None]
    precision = np.maximum(1 + damping * (values - 1), 1 / 16)
    # Where the curvature is large, the damped precision alone would not shorten the step.
    length = damping / np.maximum(values, precision)
    shift = current.factor @ (vectors * length[..., None, :]) @ vectors.mT @ pull
    shift = shift.reshape(count, blocks * block, -1)
    covariance = (vectors / np.minimum(precision, 1e4)[..., None, :]) @ vectors.mT
    proposal = Gaussians(
        current.loc + shift[..., 0],
        current.slope + shift[..., 1:],
        current.factor @ np.linalg.cholesky(covariance),
    )
    remaining = np.sum(pull**2, axis=(1, 2, 3)) + np.sum((values - 1) ** 2, axis=(1, 2))
    return proposal, remaining / (blocks * block)
