"""The invertible maps that Distrax lacks."""

import distrax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vmp_ray.inference.numerics.products import in_lanes, times


class PowerTails(distrax.Bijector):
    """y = sign(x) ((1 + |x|)^p - 1) / p, with its own power p on each side of 0.

    It adds skew and reshapes whole tails, which a spline cannot. Powers that sum to 2 give the
    Yeo-Johnson transform.
    """

    def __init__(self, left_power: Array, right_power: Array) -> None:
        super().__init__(event_ndims_in=0)
        self._powers = left_power, right_power

    def forward_and_log_det(self, x: Array) -> tuple[Array, Array]:
        return in_lanes(_powered, x, *self._powers)

    def inverse_and_log_det(self, y: Array) -> tuple[Array, Array]:
        sign, power = _side(y, *self._powers)
        log_size = jnp.log(1 + power * sign * y) / power
        return sign * (jnp.exp(log_size) - 1), (1 - power) * log_size


def _side(value: Array, left_power: Array, right_power: Array) -> tuple[Array, Array]:
    left = value < 0
    return jnp.where(left, -1, 1).astype(value.dtype), jnp.where(left, left_power, right_power)


def _powered(x: Array, *powers: Array) -> tuple[Array, Array]:
    sign, power = _side(x, *powers)
    log_size = jnp.log(1 + sign * x)
    return sign * (jnp.exp(power * log_size) - 1) / power, (power - 1) * log_size


class Shear(distrax.Bijector):
    """Adds to each coordinate a linear combination of the earlier ones, on (draws, d) arrays."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(event_ndims_in=1, is_constant_jacobian=True)
        self._identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        self._matrix = jnp.tril(matrix, -1) + self._identity

    def forward_and_log_det(self, x: Array) -> tuple[Array, Array]:
        return times(self._matrix, x), jnp.zeros(x.shape[:-1], x.dtype)

    def inverse_and_log_det(self, y: Array) -> tuple[Array, Array]:
        x = solve_triangular(self._matrix, y.T, lower=True, unit_diagonal=True).T
        return x, jnp.zeros(y.shape[:-1], y.dtype)
