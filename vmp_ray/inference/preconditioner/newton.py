"""Raises the ELBOs of many Gaussians at once, by damped Newton steps in NumPy.

The steps are invariant to the posterior's location, scale and correlation, so they need no tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

RECENTRING_STEPS = 300  # of L-BFGS, which are enough to cross a long ridge
_RECENTRED = 1e-3  # gradient, in sds, at which L-BFGS stops
_TOLERANCE = 1e-4  # on the squared gradient, in sds: the mean is then within 0.01 sd
_SQUARABLE = 1e100  # the largest gradient whose products cannot overflow
_LONGER, _SHORTER = 2.0, 0.25  # a step's change after a gain, and after a loss
_LEAST_DAMPING = 1e-9  # a step this short changes nothing
_LOST_SHRINKAGE = 0.1  # of a Gaussian that has not yet had a finite ELBO
_LEAST_LOST_DAMPING = 1e-4  # it is given up after seven tries
_PRECISION_CHANGE = 1 / 16, 1e4  # in one step, an sd may grow 4 times and shrink 100 times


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
        block_variance = np.sum(self.factor**2, axis=-1).reshape(self.loc.shape)
        return np.sqrt(block_variance + np.sum(self.slope**2, axis=-1))

    def draws(self, noise: np.ndarray, parent_noise: np.ndarray) -> np.ndarray:
        """(K, S, d) draws from (S, d) and (S, C) standard normal noise."""
        count, blocks, block, _ = self.factor.shape
        deviations = self.factor @ noise.T.reshape(blocks, block, len(noise))
        deviations = deviations.reshape(count, blocks * block, len(noise))
        inherited = self.slope @ parent_noise[:, : self.slope.shape[-1]].T
        return np.swapaxes(self.loc[..., None] + deviations + inherited, 1, 2)


def standard(size: int) -> Gaussians:
    return Gaussians(np.zeros((1, size)), np.zeros((1, size, 0)), np.ones((1, size, 1, 1)))


def of_draws(draws: np.ndarray, *, dense: bool) -> Gaussians:
    """With their mean and sds, and their correlations if it is dense."""
    factor = draws.std(axis=0, dtype=float)[:, None, None]
    if dense:
        root = np.transpose(np.linalg.qr((draws - draws.mean(axis=0)).astype(float), mode="r"))
        factor = (root * np.sign(np.diagonal(root)) / np.sqrt(len(draws)))[None]
    loc = draws.mean(axis=0, dtype=float)[None]
    return Gaussians(loc, np.zeros((*loc.shape, 0)), factor[None])


def balanced_noise(rng: np.random.Generator, pairs: int, size: int, *, whiten: bool) -> np.ndarray:
    """Antithetic normal draws with exactly unit variance, and no correlation if whitened."""
    half = rng.standard_normal((pairs, size))
    if whiten:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


# Takes (K, S, d) draws and their indices among all the fits; gives log densities and gradients.
Score = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@np.errstate(all="ignore")
def improve(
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
        bounded = np.isfinite(new_elbo) & np.all(np.abs(gradient) < _SQUARABLE, axis=(1, 2))
        better = bounded & (new_elbo >= elbo[active])
        moved = active[better]
        for part, proposed in zip(best, proposal, strict=True):
            part[moved] = proposed[better]
        elbo[moved], gradients[moved] = new_elbo[better], gradient[better]
        damping[active] = np.minimum(damping[active] * np.where(better, _LONGER, _SHORTER), 1.0)

        lost = ~np.isfinite(elbo[active])  # no finite value yet: keep closer to the centre
        best.factor[active[lost]] *= _LOST_SHRINKAGE
        best.slope[active[lost]] *= _LOST_SHRINKAGE
        proposal, remaining = _step(
            best.take(active), gradients[active], damping[active], noise, parents
        )
        least = np.where(lost, _LEAST_LOST_DAMPING, _LEAST_DAMPING)
        going = (lost | (remaining > _TOLERANCE)) & (damping[active] > least)
        active, proposal = active[going], proposal.take(going)
        if not active.size:
            break
    return best, elbo


def recentre(score: Score, fits: Gaussians, noise: np.ndarray, parents: np.ndarray) -> None:
    """Move the locations in place by L-BFGS. Steps that ignore correlation crawl along a ridge."""
    for index in range(len(fits.loc)):
        fit = fits.take(np.array([index]))
        draws, (sd,) = fit.draws(noise, parents), fit.conditional_sd

        def loss(moved: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = score(draws + sd * moved, np.array([index]))  # noqa: B023
            if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
                return np.inf, np.zeros_like(moved)
            return -value.mean(), -sd * gradient[0].mean(axis=0)  # noqa: B023

        options = {"maxfun": RECENTRING_STEPS, "gtol": _RECENTRED, "ftol": 0}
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
    lowest, highest = _PRECISION_CHANGE
    precision = np.maximum(1 + damping * (values - 1), lowest)
    # Where the curvature is large, the damped precision alone would not shorten the step.
    length = damping / np.maximum(values, precision)
    shift = current.factor @ (vectors * length[..., None, :]) @ vectors.mT @ pull
    shift = shift.reshape(count, blocks * block, -1)
    covariance = (vectors / np.minimum(precision, highest)[..., None, :]) @ vectors.mT
    proposal = Gaussians(
        current.loc + shift[..., 0],
        current.slope + shift[..., 1:],
        current.factor @ np.linalg.cholesky(covariance),
    )
    remaining = np.sum(pull**2, axis=(1, 2, 3)) + np.sum((values - 1) ** 2, axis=(1, 2))
    return proposal, remaining / (blocks * block)
