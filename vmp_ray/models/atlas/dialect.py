"""The dialect atlas: where were texts written, given the spellings that they show?

A profile shows a form if a zero-inflated Poisson count is positive. The count's mean is the item's
rate times the form's share, a softmax of Gaussian-process fields. docs/atlas.md has the equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import fft, linalg

BASES = 10
SIDE = 11  # inducing points along each side of the unit square
JITTER = 0.001  # on the inducing and the conditional variances; large enough to shape the model
_LOWEST_LOGIT = -40.0  # below it a form's probability is linear in its share

_TICKS = np.linspace(0, 1, SIDE)
# Cosines nearly diagonalise the kernel, so whitened values are nearly independent frequencies.
_COSINES = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
# Twelve points with the mean and covariance of ten standard normals: Paley's Hadamard matrix.
CUBATURE = np.vstack([linalg.circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]), -np.ones(11)])[
    :, :BASES
]


def _along(coordinates: Array, ell_k: Any) -> Array:
    """The kernel is a product over the two axes. This is one factor, against the cosines."""
    return _COSINES @ jnp.exp(-0.5 * ((_TICKS[:, None] - coordinates) / ell_k) ** 2)


@jax.jit
def whitener(sigma_k: Any, ell_k: Any) -> Array:
    """The inverse Cholesky factor of the covariance of the inducing values' cosine transform."""
    side, identity = _along(jnp.asarray(_TICKS), ell_k) @ _COSINES.T, jnp.eye(SIDE**2)
    root = jnp.linalg.cholesky(sigma_k**2 * jnp.kron(side, side) + JITTER * identity)
    return solve_triangular(root, identity, lower=True)


@jax.jit
def conditional(
    inverse_root: Array, places: Array, sigma_k: Any, ell_k: Any
) -> tuple[Array, Array]:
    """The matrix from a field's whitened values to its mean at the places, and its sd there."""
    cross = sigma_k**2 * _along(places[:, 0], ell_k)[:, None] * _along(places[:, 1], ell_k)
    projection = inverse_root @ cross.reshape(SIDE**2, -1)
    return projection, jnp.sqrt(sigma_k**2 + JITTER - jnp.sum(projection**2, axis=0))


@jax.jit
def expected_log_probabilities(
    logits: Array, wobble: Array, sd: Array, item: np.ndarray, mu: Array, zeta: Array
) -> tuple[Array, Array]:
    """(forms, places): the log probability that a form is absent, and that it is shown.

    Each is averaged over the rows of `wobble`, which times `sd` are added to the logits.
    """
    by_item: dict[str, Any] = {"segment_ids": item, "num_segments": len(mu)}
    logits -= jax.ops.segment_max(jax.lax.stop_gradient(logits), **by_item)[item]
    floored, inflation = jnp.maximum(logits, _LOWEST_LOGIT), zeta[item, None]

    @jax.checkpoint  # one point at a time fits in the processor's cache
    def add(totals: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], None]:
        weights = jnp.exp(floored + point[:, None] * sd)
        rate = weights * (mu[:, None] / jax.ops.segment_sum(weights, **by_item))[item]
        unused = jnp.exp(-rate)
        used = jnp.where(rate < 0.01, rate * (1 - rate / 2), 1 - unused)  # expm1 is much slower
        absent = inflation + (1 - inflation) * unused
        return (totals[0] + jnp.log(absent), totals[1] + jnp.log(used)), None

    (absent, used), _ = jax.lax.scan(add, (jnp.zeros_like(logits),) * 2, wobble)
    return absent / len(wobble), used / len(wobble) + logits - floored + jnp.log1p(-inflation)


def model(
    anchor_forms: np.ndarray,
    anchor_places: np.ndarray,
    floating_forms: np.ndarray,
    item: np.ndarray,
    extent: np.ndarray,
    sigma_a: float,
    sigma_w: float,
    sigma_k: float,
    ell_k: float,
    attested_only: bool = False,
) -> None:
    """Forms are (profiles, forms) of 0 and 1, and `item` numbers each form's item from 0."""
    with numpyro.plate("items", int(item.max()) + 1):
        mu = numpyro.sample("mu", dist.Gamma(1.0, 0.5))
        zeta = numpyro.sample("zeta", dist.Uniform(0.0, 1.0))
    with numpyro.plate("forms", len(item)):
        a = numpyro.sample("a", dist.Normal(0.0, sigma_a))
        w = numpyro.sample("W", dist.Laplace(0.0, sigma_w).expand([BASES]).to_event(1))
    whitened = numpyro.sample("basis", dist.Normal().expand([BASES, SIDE**2]).to_event(2))
    with numpyro.plate("floating", len(floating_forms)):
        location = numpyro.sample("location", dist.Uniform(0.0, extent).to_event(1))
    with jax.ensure_compile_time_eval():  # once only, if the kernel is fixed
        inverse_root = whitener(sigma_k, ell_k)

    def log_likelihood(forms: np.ndarray, places: Any) -> Array:
        """Places broadcast against profiles, so a grid costs one matrix product for them all."""
        with jax.ensure_compile_time_eval():
            projection, sd = conditional(inverse_root, places.reshape(-1, 2), sigma_k, ell_k)
        tables = expected_log_probabilities(
            a[:, None] + w @ (whitened @ projection), CUBATURE @ w.T, sd, item, mu, zeta
        )
        absent, shown = (table.reshape(-1, *places.shape[:-1]) for table in tables)
        total = jnp.einsum("f...,f...->...", forms.T, shown - absent)
        if not attested_only:
            return total + absent.sum(axis=0)
        # A short text lacks many items. Each item counts only given that it is shown at all.
        unshown = jnp.minimum(jax.ops.segment_sum(absent, item, len(mu)), -1e-6)
        attested = (forms @ np.eye(len(mu))[item] > 0).astype(total.dtype)
        odds = unshown - jnp.log(-jnp.expm1(unshown))
        return total + jnp.einsum("i...,i...->...", attested.T, odds)

    numpyro.factor("Y_anchor", log_likelihood(anchor_forms, anchor_places))
    numpyro.factor("Y_floating", log_likelihood(floating_forms, location))
