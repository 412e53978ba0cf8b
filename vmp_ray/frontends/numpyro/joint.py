"""One distribution over all the rows, as in a Gaussian process: its later values given the first.

With the Cholesky factor L, the values are mean + L z, and the first of them fix the first of z.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

CONDITIONABLE = (
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.MultivariateStudentT,
)


def can_extend(law: Any, first: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return isinstance(law, CONDITIONABLE) and len(first) == len(whole) and first[:-1] == whole[:-1]


def marginal(law: Any, count: int) -> Any:
    """Of its first values."""
    mean, root = law.loc[..., :count], law.scale_tril[..., :count, :count]
    if isinstance(law, dist.MultivariateStudentT):
        return dist.MultivariateStudentT(law.df, mean, root)
    return dist.MultivariateNormal(mean, scale_tril=root)


def extended(law: Any, first: Array, key: Array) -> Array:
    """These first values, followed by a draw of the others given them."""
    count, (size,), batch = first.shape[-1], law.event_shape, first.shape[:-1]
    root = jnp.broadcast_to(law.scale_tril, (*batch, size, size))
    residual = (first - law.loc[..., :count])[..., None]
    known = solve_triangular(root[..., :count, :count], residual, lower=True)[..., 0]
    key, scale_key = jax.random.split(key)
    fresh = jax.random.normal(key, (*batch, size - count))
    if isinstance(law, dist.MultivariateStudentT):
        spread = jax.random.chisquare(scale_key, law.df + count, batch)
        fresh *= jnp.sqrt((law.df + jnp.sum(known**2, axis=-1)) / spread)[..., None]
    noise = jnp.concatenate([known, fresh], axis=-1)
    later = law.loc[..., count:] + jnp.einsum("...ij,...j->...i", root[..., count:, :], noise)
    return jnp.concatenate([first, later], axis=-1)
