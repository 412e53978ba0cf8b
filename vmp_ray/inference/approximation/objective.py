"""The ELBO of each stage at one psi, and its path-derivative gradient.

The path derivative (Roeder, Wu and Duvenaud 2017) drops the score term, whose mean is zero, so
the gradient's noise vanishes as the fit becomes exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from vmp_ray.inference.approximation.family import Approximation, Family, SharedDraws
from vmp_ray.inference.local.interface import Given

_SQUARABLE = 1e15  # in float32, with room to sum many squares


class LogWeights(NamedTuple):
    """log p - log q for each draw. A stage's ELBO is the mean."""

    stage_one: Array
    stage_two: Array


def stage_one_log_weights(
    family: Family, approximation: Approximation, psi: Array, noise: Array
) -> tuple[Array, Array]:
    """Unconstrained draws of the shared sites, and stage one's log weights."""
    drawn = family.shared_draws(approximation, psi, noise)
    return drawn.values, weigh_shared(family, approximation, psi, drawn, noise)


def weigh_shared(
    family: Family, approximation: Approximation, psi: Array, drawn: SharedDraws, noise: Array
) -> Array:
    given, (_, local_noise) = family.conditions(approximation, psi, drawn), family.split(noise)
    imputed, imputed_log_q = family.local.impute(given, local_noise)
    return family.local.stage_one(given, imputed, local_noise) - (drawn.log_q + imputed_log_q)


def stage_two_log_weights(
    family: Family, approximation: Approximation, psi: Array, shared: Array, noise: Array
) -> tuple[Array, Array]:
    """Unconstrained local draws and their log weights, given unconstrained shared draws."""
    given = _given(family, approximation, psi, shared)
    return family.local.weighted_draws(given, family.split(noise)[1])


def _given(family: Family, approximation: Approximation, psi: Array, shared: Array) -> Given:
    blocks = family.blocks(approximation, psi)
    standardised = blocks["shared"].preconditioner.inverse(shared, shared[:, :0])
    return Given(psi, standardised, shared, blocks, family.budget)


def stage_one_at(
    family: Family, approximation: Approximation, psi: Array, joint: Array, noise: Array
) -> Array:
    """Log weights of any unconstrained shared and imputed values. Quadrature reads the noise."""
    shared, imputed = family.split(joint)
    given = _given(family, approximation, psi, shared)
    if family.local.is_trained:
        imputed = given.blocks["imputed"].preconditioner.inverse(imputed, given.standardised)
    log_q = given.blocks["shared"].log_density(given.standardised, shared[:, :0])
    log_q += family.local.imputed_log_density(given, imputed)
    return family.local.stage_one(given, imputed, family.split(noise)[1]) - log_q


def stage_two_at(
    family: Family, approximation: Approximation, psi: Array, shared: Array, local: Array
) -> Array:
    """The log weights of any unconstrained local values, which a flow must fit."""
    given = _given(family, approximation, psi, shared)
    block = given.blocks["local"]
    standardised = block.preconditioner.inverse(local, given.standardised)
    return family.local.stage_two(given, local) - block.log_density(
        standardised, given.standardised
    )


def surrogate_loss(
    family: Family, approximation: Approximation, limit: Array, psi: Array, noise: Array
) -> tuple[Array, LogWeights]:
    """A value whose gradient in the weights is that of the two stages' negative ELBOs.

    Stage two sees the shared draws as constants, so no gradient passes from it into stage one.
    """
    blocks, (_, local_noise) = family.blocks(approximation, psi), family.split(noise)
    frozen = family.blocks(stop_gradient(approximation), psi)

    def stage_one(joint: Array) -> Array:
        parents, imputed = family.split(joint)
        given = family.given(frozen, psi, parents)
        log_q = frozen["shared"].log_density(parents, parents[:, :0])
        log_q += family.local.imputed_log_density(given, imputed)
        return family.local.stage_one(given, imputed, local_noise) - log_q

    drawn, _ = family.draw_shared(blocks, psi, noise)
    imputed, _ = family.local.impute(drawn, local_noise)
    loss, first = _along_path(
        stage_one, limit, jnp.concatenate([drawn.standardised, imputed], axis=-1)
    )
    if not family.local.is_trained:
        return loss, LogWeights(first, jnp.zeros_like(first))
    parents = stop_gradient(drawn.standardised)

    def stage_two(standardised: Array) -> Array:
        log_q = frozen["local"].log_density(standardised, parents)
        local = frozen["local"].preconditioner.forward(standardised, parents)
        return family.local.stage_two(family.given(frozen, psi, parents), local) - log_q

    local_loss, second = _along_path(
        stage_two, limit, blocks["local"].push(local_noise, parents)[0]
    )
    return loss + local_loss, LogWeights(first, second)


def _along_path(
    log_weight: Callable[[Array], Array], limit: Array, draws: Array
) -> tuple[Array, Array]:
    """Pull each draw up its log weight's gradient, bounded so that no draw or psi dominates.

    The limit is for each standardised coordinate. An exact fit stays a fixed point.
    """
    value, backward = jax.vjp(log_weight, stop_gradient(draws))
    (pull,) = backward(jnp.ones_like(value))
    pull = jnp.clip(jnp.nan_to_num(pull), -_SQUARABLE, _SQUARABLE)
    size = jnp.sqrt(jnp.mean(pull**2, axis=-1, keepdims=True))
    pull = pull * limit / jnp.maximum(size, limit)
    return -jnp.mean(jnp.sum(stop_gradient(pull) * draws, axis=-1)), value
