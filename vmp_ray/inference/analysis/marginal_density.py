"""A site's posterior log density at known values, for each row, from a batch of draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from vmp_ray.inference.model.contract import Free

IMPOSSIBLE = -50.0  # the score of a value outside the support. It is finite, so the others count.
_JOINT_WIDTH = 2  # values in a row that is scored as one point, such as a place
_LEAST_REACH, _TAIL_REACH = 10, 1 / 4  # of the kernel: over root n sds, and of the way to the mean
_RIDGE = 1e-6  # on correlations, which may be perfect


def point_groups(truth: np.ndarray) -> list[np.ndarray]:
    """Flat indices, as (points, values): of whole pairs, and of the other known values."""
    known = ~np.isnan(truth).reshape(len(np.atleast_1d(truth)), -1)
    index = np.arange(known.size).reshape(known.shape)
    is_joint = known.all(axis=1, keepdims=True) & (known.shape[1] == _JOINT_WIDTH)
    groups = index[is_joint[:, 0]], index[known & ~is_joint][:, None]
    return [group for group in groups if group.size]


def from_draws(free: Free, points: np.ndarray) -> Array:
    """Each part of `free` has a first axis of draws."""
    drawn, known, log_slope = (part.reshape(len(part), -1)[:, points] for part in free)
    return jax.vmap(_at_origin, 1)(drawn - known, -log_slope.sum(axis=-1))


def _at_origin(offsets: Array, log_weights: Array) -> Array:
    """Local likelihood (Loader 1996): the draws near the origin are taken for a normal's.

    It is exact for a normal at any bandwidth, so the kernel can widen to reach a far value.
    """
    count, is_possible = len(offsets), jnp.any(log_weights > -jnp.inf)
    log_weights = jnp.where(is_possible, log_weights, 0.0)
    scores, log_det, distance = _whitened(offsets, jnp.full(count, 1 / count))
    reach = _LEAST_REACH**2 / count + _TAIL_REACH**2 * distance
    near = log_weights - jnp.sum(scores**2, axis=1) / (2 * reach)
    _, near_log_det, near_distance = _whitened(scores, jax.nn.softmax(near))
    normal = -near_distance / 2 - near_log_det - offsets.shape[1] * math.log(2 * math.pi) / 2
    return jnp.where(is_possible, logsumexp(near) - math.log(count) + normal - log_det, IMPOSSIBLE)


def _whitened(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The values in sds, the log-determinant of that change, and their mean's squared length."""
    centred = values - weights @ values
    covariance = (weights * centred.T) @ centred
    root = jnp.linalg.cholesky(covariance + _RIDGE * jnp.diag(jnp.diag(covariance)))
    scores = solve_triangular(root, values.T, lower=True).T
    return scores, jnp.log(jnp.diag(root)).sum(), jnp.sum((weights @ scores) ** 2)
