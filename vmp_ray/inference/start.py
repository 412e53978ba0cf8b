"""The flow's starting point: a Gaussian whose location, scales and correlations follow psi.

Gaussians are fitted at a design of psi values, and a polynomial in the warped psi is fitted to
them. This map is the flow's fixed last layer. The trained layers before it then work on values
of order one, wherever the posterior lies and however narrow or correlated it is.
"""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vmp_ray.errors import FitError
from vmp_ray.inference.bijectors import times
from vmp_ray.inference.domain import Domain, Warp
from vmp_ray.inference.gaussian import GaussianFitter, Gaussians

_MAX_TERMS = 70
_MAX_DEGREE = 20
_OUTLIER_MISFIT = 1.0  # squared sds


class Affine(NamedTuple):
    """One block's start at one psi: loc + slope @ parents + factor @ standardised."""

    loc: Array  # (d,)
    slope: Array  # (d, C)
    inverse_factor: Array  # (blocks, b, b)
    factor: Array
    log_det: Array

    def forward(self, standardised: Array, parents: Array) -> Array:
        return self._centre(parents) + _multiply(self.factor, standardised)

    def inverse(self, value: Array, parents: Array) -> Array:
        return _multiply(self.inverse_factor, value - self._centre(parents))

    def _centre(self, parents: Array) -> Array:
        return self.loc + times(self.slope, parents[..., : self.slope.shape[-1]])


def _multiply(blocks: Array, vectors: Array) -> Array:
    if len(blocks) == 1:
        return times(blocks[0], vectors)
    return vectors * blocks[:, 0, 0]


def affine_of(fits: Gaussians) -> Affine:
    """The map of the first of the fits."""
    loc, slope, factor = (part[0] for part in fits)
    parts: Any = loc, slope, np.linalg.inv(factor), factor, np.log(fits.conditional_sd[0]).sum()
    return Affine(*parts)


class Polynomial(NamedTuple):
    """Coefficients, a row per basis term. Off-diagonal entries are in marginal sds."""

    loc: np.ndarray  # (terms, d)
    scaled_loc: np.ndarray  # (terms, d), a further shift in marginal sds
    log_marginal_sd: np.ndarray  # (terms, d)
    log_conditional_sd: np.ndarray  # (terms, d)
    slope: np.ndarray  # (terms, d, C)
    factor: np.ndarray  # (terms, blocks, b, b), strictly lower triangular

    def at(self, basis: Array) -> Affine:
        loc, scaled_loc, log_marginal, log_conditional, slope, lower = (
            jnp.tensordot(basis[: len(part)], part, axes=1) for part in self
        )
        rows = (*lower.shape[:2], 1)
        identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
        marginal, conditional = jnp.exp(log_marginal), jnp.exp(log_conditional)
        factor = lower * marginal.reshape(rows) + identity * conditional.reshape(rows)
        inverse = solve_triangular(factor, identity, lower=True)
        loc += scaled_loc * marginal
        return Affine(loc, slope * marginal[:, None], inverse, factor, jnp.sum(log_conditional))


class Start(NamedTuple):
    warp: Warp
    shared: Polynomial
    imputed: Polynomial
    local: Polynomial

    def uncorrelated(self) -> "Start":
        """The same start with no correlation inside any block."""
        blocks = (block._replace(factor=np.zeros_like(block.factor)) for block in self[1:])
        return Start(self.warp, *blocks)


@cache
def _exponents(axes: int) -> np.ndarray:
    """(terms, axes) exponents, by rising total degree."""
    degrees = range(2, _MAX_DEGREE + 1 if axes else 0)
    highest = max((n for n in degrees if math.comb(n + axes, axes) <= _MAX_TERMS), default=1)
    rows = [
        np.bincount(np.array(chosen, dtype=int), minlength=axes)
        for degree in range(highest + 1)
        for chosen in itertools.combinations_with_replacement(range(axes), degree)
    ]
    return np.array(rows, dtype=int)


def basis(features: Array) -> Array:
    """A constant, the linear features, then Chebyshev products of the warped ones."""
    warped, linear = jnp.split(features, 2)
    if not warped.size:
        return jnp.ones(1)
    exponents = _exponents(len(warped))
    warped = jnp.where(jnp.abs(warped) > 1 + 1e-6, jnp.sign(warped), warped)
    powers = [jnp.ones_like(warped), warped]
    while len(powers) <= exponents.max():
        powers.append(2 * warped * powers[-1] - powers[-2])
    products = jnp.stack(powers)[exponents, np.arange(len(warped))].prod(axis=1)
    return jnp.concatenate([products[:1], linear, products[1:]])


def _term_counts(axes: int) -> list[int]:
    """How many leading terms of the basis make up each degree."""
    degree = _exponents(axes).sum(axis=1)
    return [1] + [axes + int(np.sum(degree <= n)) for n in range(1, degree.max() + 1)]


def start_at(fitter: GaussianFitter, domain: Domain, psi: np.ndarray, seed: int) -> Start:
    """The start of a fit at one value."""
    stages = fitter.fit(psi[None], seed)
    _require_found(stages.found)
    design = np.eye(1, _term_counts(len(psi))[-1])
    return Start(
        domain.warp(), *(_regress(fit, design, _Form(1, False), np.ones(1)) for fit in stages[:3])
    )


def start_over(fitter: GaussianFitter, domain: Domain, seed: int) -> Start:
    """The start of a fit over the whole domain."""
    count = int(np.clip(6000 // fitter.size, 12, 64 * min(len(domain.axes), 3)))
    return _over(fitter, domain, _adapted_warp(fitter, domain, seed), count, seed)


def start_by_fold(
    fitter: GaussianFitter, domain: Domain, warp: Warp, folds: int, seed: int
) -> Start:
    """A coarser start for each fold, stacked along a new first axis."""
    count = int(np.clip(12_000 // (folds * fitter.size), 12, 20 * len(domain.axes)))
    starts = [_over(fitter, domain, warp, count, seed, fold) for fold in range(folds)]
    terms = max(n for n in _term_counts(len(domain.axes)) if n == 1 or n <= count / 1.5)
    stacked = jax.tree.map(lambda *parts: np.stack(parts)[:, :terms], *(s[1:] for s in starts))
    return Start(warp, *stacked)


def _over(
    fitter: GaussianFitter, domain: Domain, warp: Warp, count: int, seed: int, *fold: int
) -> Start:
    # Polynomials need more points near the ends, but the local sites vanish exactly at the cut.
    shares = 0.5 - 0.497 * np.cos(np.pi * domain.even_shares(count))
    psi = np.vstack([domain.median, warp.spread(shares)])
    stages = fitter.fit(np.hstack([psi, np.tile(fold, (len(psi), 1))]), seed)
    _require_found(stages.found)
    found = np.flatnonzero(stages.found)
    design = np.asarray(_design(warp, psi))[found]
    counts = _term_counts(len(domain.axes))
    return Start(warp, *(_smooth(fit.take(found), design, counts) for fit in stages[:3]))


@jax.jit
def _design(warp: Warp, psi: np.ndarray) -> Array:
    return jax.vmap(basis)(warp.features(psi))


def _require_found(found: np.ndarray) -> None:
    if not found[0]:
        raise FitError(
            "found no region where the model's log density and its gradient are finite. Look for "
            "data outside a distribution's support, or a log or square root of a negative value"
        )


def _adapted_warp(fitter: GaussianFitter, domain: Domain, seed: int) -> Warp:
    """For each logged axis, find how near its lower end the posterior stops moving.

    That depends on the other hyperparameters, so they are tried low, middling and high.
    """
    warp = domain.warp()
    offset = warp.offset.copy()
    others = np.unique(domain.quantiles(np.full((len(offset), 3), [0.02, 0.5, 0.98]).T), axis=0)
    for index in np.flatnonzero(domain.low >= 0):
        low, high = domain.low[index], domain.high[index]
        ladder = (high - low) * 10.0 ** -np.arange(1, 10)
        ladder = ladder[: 1 + np.sum(ladder > low)]
        psi = np.repeat(others[:, None], len(ladder) + 1, axis=1)
        psi[..., index] = low + np.append(ladder, 1e-3 * ladder[-1])
        fits = fitter.fit(np.vstack([domain.median, *psi]), seed).shared
        loc, sd = (part[1:].reshape(*psi.shape[:2], -1) for part in (fits.loc, fits.marginal_sd))
        with np.errstate(all="ignore"):
            moved = np.abs(loc - loc[:, -1:]) / sd[:, -1:] + np.abs(np.log(sd / sd[:, -1:]))
        is_still = moved.max(axis=(0, 2))[:-2] < 0.5
        offset[index] = ladder[np.argmax(np.append(is_still, True))]
    return warp._replace(offset=offset)


class _Form(NamedTuple):
    terms: int
    scaled: bool  # whether the location's polynomial counts in sds, which suits varying scales


def _smooth(fits: Gaussians, design: np.ndarray, term_counts: list[int]) -> Polynomial:
    """The simplest polynomial that predicts held-out fits about as well as any."""
    held_out = np.arange(len(design)) % 5 == 4
    kept, everywhere = np.where(held_out, 0.0, 1.0), np.ones(len(design))
    usable = [terms for terms in term_counts[1:] if terms <= kept.sum() / 1.5]
    if not usable or not fits.loc.size:
        return _regress(fits, design, _Form(1, False), everywhere)
    forms = [_Form(terms, scaled) for terms in (1, *usable) for scaled in (False, True)]
    errors = [
        np.mean(np.log1p(_misfit(_robust(fits, design, form, kept), fits, design)[held_out]))
        for form in forms
    ]
    form = next(f for f, e in zip(forms, errors, strict=True) if e <= 1.1 * min(errors) + 0.01)
    return _robust(fits, design, form, everywhere)


def _robust(fits: Gaussians, design: np.ndarray, form: _Form, weights: np.ndarray) -> Polynomial:
    """Regress, then again with less weight on outliers, such as fits in another mode."""
    polynomial = _regress(fits, design, form, weights)
    for _ in range(2):
        misfit = _misfit(polynomial, fits, design)
        typical = 4 * np.median(misfit) + _OUTLIER_MISFIT
        polynomial = _regress(fits, design, form, weights / np.sqrt(1 + misfit / typical))
    return polynomial


def _regress(fits: Gaussians, design: np.ndarray, form: _Form, weights: np.ndarray) -> Polynomial:
    def solve(values: np.ndarray, row_weights: np.ndarray = weights) -> np.ndarray:
        inverse = np.linalg.pinv(design[:, : form.terms] * row_weights[:, None], rcond=1e-7)
        coefficients = np.zeros((design.shape[1], *values.shape[1:]))
        coefficients[: form.terms] = np.tensordot(inverse * row_weights, values, axes=1)
        return coefficients

    sd = fits.marginal_sd
    log_sd = solve(np.log(sd))
    # A location must be most precise where its posterior is narrowest.
    centre = np.average(fits.loc, axis=0, weights=(weights[:, None] / sd) ** 2)
    loc, scaled_loc = np.zeros((2, *log_sd.shape))
    if form.scaled:
        scaled_loc = solve((fits.loc - centre) / np.exp(design @ log_sd))
    else:
        for column, values in enumerate((fits.loc - centre).T):
            loc[:, column] = solve(values, weights / sd[:, column])
    loc[0] += centre
    lower = np.tril(fits.factor, -1) / sd.reshape(*fits.factor.shape[:3], 1)
    others = np.log(fits.conditional_sd), fits.slope / sd[..., None], lower
    return Polynomial(loc, scaled_loc, log_sd, *map(solve, others))


@np.errstate(over="ignore", invalid="ignore")
def _misfit(polynomial: Polynomial, fits: Gaussians, design: np.ndarray) -> np.ndarray:
    """Each fit's squared error of location and log scale, in its own standard deviations."""
    shift = design @ polynomial.scaled_loc * np.exp(design @ polynomial.log_marginal_sd)
    error = (design @ polynomial.loc + shift - fits.loc).reshape(*fits.factor.shape[:3], 1)
    whitened = np.linalg.solve(fits.factor, error).reshape(fits.loc.shape)
    log_ratio = design @ polynomial.log_conditional_sd - np.log(fits.conditional_sd)
    return np.fmin(np.mean(whitened**2 + log_ratio**2, axis=1), 1e12)
