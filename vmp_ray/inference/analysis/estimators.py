"""Criteria for choosing psi, as differentiable Monte Carlo estimates through the flow.

Each is a sum of terms, one for each data point where it has points, and higher is better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from scipy import special

from vmp_ray.inference.approximation.family import Approximation, Family
from vmp_ray.inference.approximation.objective import stage_one_log_weights
from vmp_ray.inference.model.folds import NO_FOLD
from vmp_ray.inference.numerics.compiling import fast_jit

_DRAWS = 1024  # in one estimate
_FOLD_DRAWS = 256
_UNSHIFTED = 4  # one draw in this many stays where it is, which bounds the importance weights
_MAX_CORRECTED_SIZE = 50  # with more latents, correcting stage one adds more noise than it removes
_WEIGHT_LIMIT = 3.0  # on a log weight's distance from the median


Terms = Callable[[Approximation, Array, Array, Array], Array]  # of psi, noise and its shift


def _mean(estimates: np.ndarray) -> np.ndarray:
    return estimates.mean(axis=0)


def _log_mean(estimates: np.ndarray) -> np.ndarray:
    return special.logsumexp(estimates, axis=0) - math.log(len(estimates))


def _no_shift(approximation: Approximation, psi: Array) -> Array:
    return jnp.zeros(())


@dataclass(frozen=True)
class Criterion:
    terms: Terms
    noise_shape: tuple[int, ...]  # without the last axis, which is the latents'
    # What makes two values of psi as good as each other: see selection.py.
    uncertainty: Literal["points", "likelihood", "noise"]
    sign: int = 1  # -1 if the value that users see is a loss
    pool: Callable[[np.ndarray], np.ndarray] = _mean  # joins (estimates, terms) into terms
    shift: Callable[[Approximation, Array], Array] = _no_shift
    rough_terms: Terms | None = None  # a cheaper estimate, for gradients


def _draw_count(family: Family) -> int:
    usual = 2 * int(np.clip(2**17 // family.size, 32, _DRAWS // 2))
    return family.effort.drawn(usual, seconds=0.1, least=16)


def elbo(family: Family) -> Criterion:
    """Stage one's ELBO, which stands in for the log evidence."""

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        return jnp.mean(stage_one_log_weights(family, approximation, psi, noise)[1])[None]

    return Criterion(terms, (_draw_count(family) // 2,), "likelihood")


def pmse(family: Family, site: str, truth: np.ndarray) -> Criterion:
    """The posterior mean squared distance to the known rows of a site, averaged over them."""
    rows = truth.reshape(len(np.atleast_1d(truth)), -1)
    known = ~np.isnan(rows)
    used = np.flatnonzero(known.any(axis=1))
    coarse = replace(family, grid=family.grid and family.grid.coarse)

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        atoms, weights = coarse.atoms(site, approximation, psi, noise)
        squares = jnp.sum(known[used] * (atoms[:, :, used] - np.nan_to_num(rows[used])) ** 2, -1)
        return -jnp.sum(weights[..., used] * squares, axis=1).mean(axis=0) / len(used)

    return Criterion(terms, (_draw_count(family),), "points", sign=-1)


def user(family: Family, function: Callable[..., Any], *, minimize: bool) -> Criterion:
    sign = -1 if minimize else 1

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        return sign * jnp.reshape(function(family.sample(approximation, psi, noise)), 1)

    return Criterion(terms, (_draw_count(family),), "noise", sign)


def pointwise_draws(
    family: Family, site: str, approximation: Approximation, psi: Array, noise: Array
) -> Array:
    """(draws, points): the untempered log density of each of a site's points, held out or not."""
    target = family.target
    shared, local = family.draw(approximation, psi, noise)
    whole = psi.at[-1].set(NO_FOLD) if target.folds else psi

    def log_density(*latents: Array) -> Array:
        observed = target.sites(*latents, whole)[site]  # type: ignore[call-arg]
        return jnp.ravel(observed["fn"].log_prob(observed["value"]))

    return family.effort.map(log_density)(shared, local)


def waic(family: Family, site: str) -> Criterion:
    """WAIC on the ELPD's scale: the log predictive density minus its posterior variance."""

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        densities = pointwise_draws(family, site, approximation, psi, noise)
        return logsumexp(densities, axis=0) - math.log(len(noise)) - densities.var(axis=0, ddof=1)

    return Criterion(terms, (_draw_count(family),), "points")


def waic_variances(family: Family, site: str) -> Callable[..., Array]:
    """The posterior variance of each point's log density. WAIC fails where it is large."""
    return fast_jit(lambda *arguments: pointwise_draws(family, site, *arguments).var(axis=0))


def elpd(family: Family) -> Criterion:
    """Cross-validated log predictive density, from a flow that is conditioned on the fold.

    An outlier is predicted from far in the tail, where plain draws are rare. A point that is
    left out alone therefore has its noise shifted there, with importance weights to match.
    """
    folds = family.target.folds
    assert folds
    fold_of_point = folds.of_point.ravel()
    each = jnp.arange(folds.count)

    def densities(approximation: Approximation, psi: Array, fold: Array, noise: Array) -> Array:
        values = pointwise_draws(family, folds.site, approximation, jnp.append(psi, fold), noise)
        return jnp.where(fold_of_point == fold, jnp.nan_to_num(values, nan=-1e30, neginf=-1e30), 0)

    def fold_terms(
        corrected: bool,
        approximation: Approximation,
        psi: Array,
        fold: Array,
        noise: Array,
        shift: Array,
    ) -> Array:
        is_shifted = np.arange(len(noise))[:, None] % _UNSHIFTED > 0
        noise = noise + is_shifted * shift
        tilt = jnp.sum(shift * (noise - shift / 2), axis=-1)
        weights = math.log(_UNSHIFTED) - jnp.logaddexp(0, math.log(_UNSHIFTED - 1) + tilt)
        if corrected and family.size <= _MAX_CORRECTED_SIZE:
            exact = stage_one_log_weights(family, approximation, jnp.append(psi, fold), noise)[1]
            exact = jnp.nan_to_num(exact, nan=-1e30, neginf=-1e30)
            exact -= jnp.median(exact)
            exact = jnp.clip(exact, -_WEIGHT_LIMIT, _WEIGHT_LIMIT)
            weights += exact - logsumexp(weights + exact) + logsumexp(weights)
        joint = weights[:, None] + densities(approximation, psi, fold, noise)
        return jnp.where(fold_of_point == fold, logsumexp(joint, axis=0) - math.log(len(noise)), 0)

    def terms(
        corrected: bool, approximation: Approximation, psi: Array, noise: Array, shifts: Array
    ) -> Array:
        by_fold = family.effort.map(partial(fold_terms, corrected, approximation, psi))
        return by_fold(each, noise, shifts).sum(axis=0)

    def shift(approximation: Approximation, psi: Array) -> Array:
        if family.grid or not folds.is_leave_one_out:
            return jnp.zeros((folds.count, family.size))
        return jax.vmap(
            lambda fold: _likeliest_noise(
                lambda noise: densities(approximation, psi, fold, noise).sum(axis=-1), family.size
            )
        )(each)

    return Criterion(
        partial(terms, True),
        (folds.count, family.effort.drawn(_FOLD_DRAWS, seconds=0.1, least=16)),
        "points",
        pool=_log_mean,
        shift=shift,
        rough_terms=partial(terms, False),
    )


def _likeliest_noise(log_likelihood: Callable[[Array], Array], size: int) -> Array:
    """Roughly the mode of N(0, I) times a likelihood. It lies along the likelihood's gradient."""

    def improve(_: int, best: Array) -> Array:
        gradient = jax.grad(lambda noise: log_likelihood(noise[None])[0])(best)
        direction = jnp.nan_to_num(gradient / jnp.linalg.norm(gradient), posinf=0, neginf=0)
        candidates = jnp.vstack([best, jnp.linspace(-7, 7, 43)[:, None] * direction])
        return candidates[jnp.argmax(log_likelihood(candidates) - jnp.sum(candidates**2, -1) / 2)]

    return jax.lax.fori_loop(0, 2, improve, jnp.zeros(size))
