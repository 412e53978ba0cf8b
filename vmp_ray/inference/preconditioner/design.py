"""The flow's preconditioner: a Gaussian whose location, scales and correlations follow psi.

Gaussians are fitted at a design of psi values, and a polynomial in the warped psi is fitted to
them. This map is the flow's fixed last layer. The trained layers before it then work on values
of order one, wherever the posterior lies and however narrow or correlated it is.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from vmp_ray.errors import FitError
from vmp_ray.inference.model.folds import NO_FOLD
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import quick_jit
from vmp_ray.inference.preconditioner.correlation import begun_with
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import search
from vmp_ray.inference.preconditioner.newton import of_draws, standard
from vmp_ray.inference.preconditioner.polynomial import (
    FITS_PER_TERM,
    Polynomial,
    basis,
    constant,
    smooth,
    term_counts,
)
from vmp_ray.inference.psi.domain import Domain, Warp

_LEAST_FITS = 12  # fewer cannot both fit a polynomial and judge it
_FITS_PER_AXIS, _MOST_AXES = 64, 3  # more axes raise no polynomial's number of terms
_DIAGONAL_FITS_PER_AXIS = 24  # of a large model
_FOLD_FITS_PER_AXIS = 14  # of each fold, whose flow starts from the whole data's weights
# Fits times latents: this keeps a dense design to a few seconds, and all the folds' to twice that.
_DESIGN_VALUES, _FOLD_DESIGN_VALUES = 6000, 12_000
# Polynomials need more points near the ends, but the local sites vanish exactly at the cut.
_END_CLEARANCE = 0.003  # share of each axis
_WARP_FITS = 100  # about what adapting the warp takes
_WARP_QUANTILES = (0.02, 0.5, 0.98)  # of the other hyperparameters
_WARP_DECADES = 9  # distances from an axis's lower end are tried, each a tenth of the last
_LIMIT_STEP = 1e-3  # this share of the least distance stands for the end itself
_STILL = 0.5  # sds from the posterior at the end: a change that the flow can learn unaided
_NOT_FINITE = (
    "found no region where the model's log density and its gradient are finite. Look for "
    "data outside a distribution's support, or a log or square root of a negative value"
)


class Preconditioner(NamedTuple):
    warp: Warp
    shared: Polynomial
    imputed: Polynomial
    local: Polynomial
    mixing: np.ndarray | None = None  # a last map of the shared values, the same at every psi

    @property
    def blocks(self) -> tuple[Polynomial, Polynomial, Polynomial]:
        return self.shared, self.imputed, self.local

    def uncorrelated(self) -> "Preconditioner":
        """The same preconditioner with no correlation inside any block."""
        blocks = (block._replace(factor=np.zeros_like(block.factor)) for block in self.blocks)
        return self.with_blocks(blocks)

    def with_blocks(self, blocks: Iterable[Polynomial]) -> "Preconditioner":
        shared, imputed, local = blocks
        return Preconditioner(self.warp, shared, imputed, local, self.mixing)


def follows_psi(fitter: GaussianFitter) -> bool:
    """If not, the model affords one fit only, and the flow alone follows psi."""
    return fitter.affordable_fits >= _LEAST_FITS


def preconditioner_at(
    fitter: GaussianFitter, domain: Domain, psi: np.ndarray, seed: int
) -> Preconditioner:
    """The preconditioner of a fit at one value."""
    stages = fitter.fit(psi[None], seed)
    _require_found(stages.found)
    # Padded to a polynomial's shape, so that a refit reuses the program that a VMP compiled.
    terms = term_counts(len(psi))[-1] if follows_psi(fitter) else 1
    shared, imputed, local = (constant(fit, terms) for fit in stages.blocks)
    return Preconditioner(domain.warp(), shared, imputed, local, fitter.mixing)


def preconditioner_given(
    fitter: GaussianFitter | None, domain: Domain, psi: np.ndarray, draws: np.ndarray
) -> tuple[Preconditioner, bool]:
    """Stage two's preconditioner around these shared draws, and whether it has other modes.

    Local sites that need no preconditioner have no fitter.
    """
    shared = of_draws(draws, dense=bool(fitter and fitter.dense))
    local, has_other_modes = fitter.fit_local(shared, psi) if fitter else (standard(0), False)
    if local is None:
        raise FitError(_NOT_FINITE)
    first, second = constant(shared, 1), constant(local, 1)
    return Preconditioner(domain.warp(), first, second, second), has_other_modes


def preconditioner_over(fitter: GaussianFitter, domain: Domain, seed: int) -> Preconditioner:
    """The preconditioner of a fit over the whole domain."""
    if not follows_psi(fitter):
        return preconditioner_at(fitter, domain, domain.median, seed)
    axes = len(domain.axes)
    count = _DESIGN_VALUES // fitter.size if fitter.dense else _DIAGONAL_FITS_PER_AXIS * axes
    count = min(count, _FITS_PER_AXIS * min(axes, _MOST_AXES), fitter.affordable_fits)
    is_cheap = fitter.affordable_fits >= _WARP_FITS
    warp = _adapted_warp(fitter, domain, seed) if is_cheap else domain.warp()
    return _over(fitter, domain, warp, max(count, _LEAST_FITS), seed)


def preconditioner_by_fold(
    fitter: GaussianFitter, domain: Domain, whole: Preconditioner, folds: int, seed: int
) -> Preconditioner:
    """A coarser preconditioner for each fold, stacked along a new first axis."""
    warp = whole.warp
    if fitter.affordable_fits < _LEAST_FITS * folds:
        return whole.with_blocks(jax.tree.map(lambda part: np.stack([part] * folds), whole.blocks))
    psi = np.append(domain.median, NO_FOLD)
    fitter = begun_with(fitter, search(fitter, psi[None], seed).best, whole.mixing, psi, seed)
    most = _FOLD_FITS_PER_AXIS * len(domain.axes)
    count = fitting(_FOLD_DESIGN_VALUES, folds * fitter.size, _LEAST_FITS, most)
    by_fold = [_over(fitter, domain, warp, count, seed, fold) for fold in range(folds)]
    terms = max(n for n in term_counts(len(domain.axes)) if n == 1 or n <= count / FITS_PER_TERM)
    stacked = jax.tree.map(lambda *parts: np.stack(parts)[:, :terms], *(s.blocks for s in by_fold))
    return whole.with_blocks(stacked)


def _over(
    fitter: GaussianFitter, domain: Domain, warp: Warp, count: int, seed: int, *fold: int
) -> Preconditioner:
    shares = 1 / 2 - (1 / 2 - _END_CLEARANCE) * np.cos(np.pi * domain.even_shares(count))
    psi = np.vstack([domain.median, warp.spread(shares)])
    stages = fitter.fit(np.hstack([psi, np.tile(fold, (len(psi), 1))]), seed)
    _require_found(stages.found)
    found = np.flatnonzero(stages.found)
    design = np.asarray(_design(warp, psi))[found]
    shared, imputed, local = (
        smooth(x.take(found), design, len(domain.axes)) for x in stages.blocks
    )
    return Preconditioner(warp, shared, imputed, local, fitter.mixing)


@quick_jit
def _design(warp: Warp, psi: np.ndarray) -> Array:
    return jax.vmap(basis)(warp.features(psi))


def _require_found(found: np.ndarray) -> None:
    if not found[0]:
        raise FitError(_NOT_FINITE)


def _adapted_warp(fitter: GaussianFitter, domain: Domain, seed: int) -> Warp:
    """For each logged axis, find how near its lower end the posterior stops moving.

    That depends on the other hyperparameters, so they are tried low, middling and high.
    """
    warp = domain.warp()
    offset = warp.offset.copy()
    others = np.unique(domain.quantiles(np.full((len(offset), 3), _WARP_QUANTILES).T), axis=0)
    for index in np.flatnonzero(domain.low >= 0):
        low, high = domain.low[index], domain.high[index]
        distances = (high - low) * 10.0 ** -np.arange(1, _WARP_DECADES + 1)
        distances = distances[: 1 + np.sum(distances > low)]
        psi = np.repeat(others[:, None], len(distances) + 1, axis=1)
        psi[..., index] = low + np.append(distances, _LIMIT_STEP * distances[-1])
        fits = fitter.fit(np.vstack([domain.median, *psi]), seed).shared
        loc, sd = (part[1:].reshape(*psi.shape[:2], -1) for part in (fits.loc, fits.marginal_sd))
        with np.errstate(all="ignore"):
            moved = np.abs(loc - loc[:, -1:]) / sd[:, -1:] + np.abs(np.log(sd / sd[:, -1:]))
        is_still = moved.max(axis=(0, 2))[:-2] < _STILL
        offset[index] = distances[np.argmax(np.append(is_still, True))]
    return warp._replace(offset=offset)
