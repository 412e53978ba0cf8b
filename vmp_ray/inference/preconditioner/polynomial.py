"""A Gaussian whose parameters are polynomials in psi, and its regression on separate fits."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from vmp_ray.inference.numerics.products import times
from vmp_ray.inference.preconditioner.newton import Gaussians

_MAX_TERMS = 70  # about a third of the most fits that a design has
_MAX_DEGREE = 20  # reached with one hyperparameter only
FITS_PER_TERM = 1.5  # with fewer, a polynomial follows the fits' noise
_HELD_OUT = 5  # one fit in this many judges the polynomials' forms
# The flow soon makes up such an error, but hardly learns the wiggles that a higher degree leaves.
_AS_GOOD_RATIO, _AS_GOOD_EXCESS = 1.1, 0.01
_EXACT_RATIO = 3  # a nearly exact preconditioner may need no flow, so it gives up less
# High degrees nearly span the linear terms. A slight ridge on those keeps their coefficients from
# growing huge and cancelling.
_RIDGE = 0.003
_RANK_TOLERANCE = 1e-7  # float32's precision, in which a design may have been computed
_EDGE = 1 + 1e-6  # of the features' range, with room for that rounding
# An outlier is over twice as far off as the median fit, and over one sd. Misfits are squares.
_OUTLIER_RATIO, _OUTLIER_MISFIT = 4, 1.0
_WORST_MISFIT = 1e12  # stands for one that overflowed


class Affine(NamedTuple):
    """One block's preconditioner at one psi: loc + slope @ parents + factor @ standardised."""

    loc: Array  # (d,)
    slope: Array  # (d, C)
    inverse_factor: Array  # (blocks, b, b)
    factor: Array
    log_det: Array
    mixing: Any = None  # a unit lower triangular matrix that is applied last

    def forward(self, standardised: Array, parents: Array) -> Array:
        value = self._centre(parents) + _multiply(self.factor, standardised)
        return value if self.mixing is None else value @ self.mixing.T

    def inverse(self, value: Array, parents: Array) -> Array:
        if self.mixing is not None:
            value = solve_triangular(self.mixing, value.T, lower=True, unit_diagonal=True).T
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
        is_dense = len(factor) == 1
        inverse = solve_triangular(factor, identity, lower=True) if is_dense else 1 / factor
        loc += scaled_loc * marginal
        return Affine(loc, slope * marginal[:, None], inverse, factor, jnp.sum(log_conditional))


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
    return np.array(rows, dtype=np.int32)  # the same type with and without x64


def basis(features: Array) -> Array:
    """A constant, the linear features, then Chebyshev products of the warped ones."""
    # Outside the trained range a polynomial is wild, so it keeps its value at the edge.
    inside = jnp.where(jnp.abs(features) > _EDGE, jnp.sign(features), features)
    warped, linear = jnp.split(inside, 2)
    if not warped.size:
        return jnp.ones(1)
    exponents = _exponents(len(warped))
    _, powers = lax.scan(
        lambda last, _: ((last[1], 2 * warped * last[1] - last[0]), last[0]),
        (jnp.ones_like(warped), warped),
        length=exponents.max() + 1,
    )
    products = powers[exponents, np.arange(len(warped))].prod(axis=1)
    return jnp.concatenate([products[:1], linear, products[1:]])


def term_counts(axes: int) -> list[int]:
    """How many leading terms of the basis make up each degree."""
    degree = _exponents(axes).sum(axis=1)
    return [1] + [axes + int(np.sum(degree <= n)) for n in range(1, degree.max() + 1)]


class _Form(NamedTuple):
    terms: int = 1
    scaled: bool = False  # whether the location counts in sds, which suits varying scales
    axes: int = 0


def constant(fits: Gaussians, terms: int) -> Polynomial:
    """The polynomial that gives the one fit at every psi."""
    return _regress(fits, np.eye(1, terms), _Form(), np.ones(1))


def smooth(fits: Gaussians, design: np.ndarray, axes: int) -> Polynomial:
    """The simplest polynomial that predicts held-out fits about as well as any."""
    held_out = np.arange(len(design)) % _HELD_OUT == _HELD_OUT - 1
    kept, everywhere = np.where(held_out, 0.0, 1.0), np.ones(len(design))
    usable = [terms for terms in term_counts(axes)[1:] if terms <= kept.sum() / FITS_PER_TERM]
    if not usable or not fits.loc.size:
        return _regress(fits, design, _Form(), everywhere)
    forms = [_Form(terms, scaled, axes) for terms in (1, *usable) for scaled in (False, True)]
    errors = [
        np.mean(np.log1p(_misfit(_robust(fits, design, form, kept), fits, design)[held_out]))
        for form in forms
    ]
    allowed = _AS_GOOD_RATIO * min(errors) + min(_AS_GOOD_EXCESS, _EXACT_RATIO * min(errors))
    form = next(form for form, error in zip(forms, errors, strict=True) if error <= allowed)
    return _robust(fits, design, form, everywhere)


def _robust(fits: Gaussians, design: np.ndarray, form: _Form, weights: np.ndarray) -> Polynomial:
    """Regress, then again with less weight on outliers, such as fits in another mode."""
    polynomial = _regress(fits, design, form, weights)
    for _ in range(2):
        misfit = _misfit(polynomial, fits, design)
        typical = _OUTLIER_RATIO * np.median(misfit) + _OUTLIER_MISFIT
        polynomial = _regress(fits, design, form, weights / np.sqrt(1 + misfit / typical))
    return polynomial


def _regress(fits: Gaussians, design: np.ndarray, form: _Form, weights: np.ndarray) -> Polynomial:
    def solve(values: np.ndarray, row_weights: np.ndarray = weights) -> np.ndarray:
        ridge = (
            _RIDGE * np.median(row_weights[row_weights > 0]) * np.eye(form.terms)[1 : 1 + form.axes]
        )
        rows = np.vstack([design[:, : form.terms] * row_weights[:, None], ridge])
        inverse = np.linalg.pinv(rows, rcond=_RANK_TOLERANCE)[:, : len(design)]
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
    return np.fmin(np.mean(whitened**2 + log_ratio**2, axis=1), _WORST_MISFIT)
