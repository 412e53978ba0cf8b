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

from vmp_ray.inference.approximation.family import Approximation, Block, Family
from vmp_ray.inference.model.target import Target

_PULL_LIMIT = 2.0  # on one draw's gradient, per standardised coordinate


class LogWeights(NamedTuple):
    """log p - log q for each draw. A stage's ELBO is the mean."""

    stage_one: Array
    stage_two: Array


def _stage_one_density(
    family: Family, blocks: dict[str, Block], psi: Array, joint: Array, noise: Array
) -> Array:
    target = family.target
    parents, imputed = jnp.split(joint, [target.shared.size], axis=-1)
    shared = blocks["shared"].start.forward(parents, parents[:, :0])
    if grid := family.grid:
        local_noise = noise[:, target.shared.size :]
        return family.effort.map(lambda x, z: grid.stage_one(x, psi, z))(shared, local_noise)
    if target.has_two_stages:
        imputed = blocks["imputed"].start.forward(imputed, parents)
    return family.effort.map(lambda x, y: target.stage_one(x, y, psi))(shared, imputed)


def _stage_two_density(
    target: Target, blocks: dict[str, Block], psi: Array, parents: Array, local: Array
) -> Array:
    shared = blocks["shared"].start.forward(parents, parents[:, :0])
    local = blocks["local"].start.forward(local, parents)
    return jax.vmap(target.stage_two, (0, 0, None))(shared, local, psi)


def _draw_stage_one(
    target: Target, blocks: dict[str, Block], psi: Array, noise: Array
) -> tuple[Array, Array]:
    """Standardised (shared, imputed) draws and their log density. A cut or grid imputes none."""
    shared_noise, local_noise = jnp.split(noise, [target.shared.size], axis=-1)
    parents, log_q = blocks["shared"].push(shared_noise, noise[:, :0])
    if "imputed" not in blocks:
        return parents, log_q
    cut = target.is_cut(psi)
    imputed, imputed_log_q = blocks["imputed"].push(local_noise, jnp.where(cut, 0, parents))
    joint = jnp.concatenate([parents, jnp.where(cut, 0, imputed)], axis=-1)
    return joint, log_q + jnp.where(cut, 0, imputed_log_q)


def stage_one_log_weights(
    family: Family, approximation: Approximation, psi: Array, noise: Array
) -> tuple[Array, Array]:
    """Unconstrained draws of the shared sites, and stage one's log weights."""
    target, blocks = family.target, family.blocks(approximation, psi)
    joint, log_q = _draw_stage_one(target, blocks, psi, noise)
    shared = blocks["shared"].start.forward(joint[:, : target.shared.size], joint[:, :0])
    return shared, _stage_one_density(family, blocks, psi, joint, noise) - log_q


def stage_two_log_weights(
    family: Family, approximation: Approximation, psi: Array, shared: Array, noise: Array
) -> tuple[Array, Array]:
    """Unconstrained local draws and their log weights, given unconstrained shared draws.

    A grid's draws count as exact here. `grid_log_weights` checks them.
    """
    if grid := family.grid:
        local_noise = noise[:, family.target.shared.size :]
        local = family.effort.map(lambda x, z: grid.draw(x, psi, z))(shared, local_noise)
        return local, jnp.zeros(len(local))
    target, blocks = family.target, family.blocks(approximation, psi)
    parents = blocks["shared"].start.inverse(shared, shared[:, :0])
    local, log_q = blocks["local"].push(noise[:, target.shared.size :], parents)
    log_weights = _stage_two_density(target, blocks, psi, parents, local) - log_q
    return blocks["local"].start.forward(local, parents), log_weights


def grid_log_weights(
    family: Family, psi: Array, shared: Array, noise: Array
) -> tuple[Array, Array]:
    """Given one shared draw: (draws, elements, width) draws, and each element's log weight."""
    grid = family.grid
    assert grid
    cells = grid.cells(shared, psi, tempered=False)

    def weighted(own: Array) -> tuple[Array, Array]:
        values = cells.draw(own[len(shared) :].reshape(grid.plate.count, -1))
        return values, grid.log_weights(cells, shared, values, psi, tempered=False)

    return jax.lax.map(weighted, noise)


def surrogate_loss(
    family: Family, approximation: Approximation, psi: Array, noise: Array
) -> tuple[Array, LogWeights]:
    """A value whose gradient in the weights is that of the two stages' negative ELBOs.

    Stage two sees the shared draws as constants, so no gradient passes from it into stage one.
    """
    target, blocks = family.target, family.blocks(approximation, psi)
    frozen = family.blocks(stop_gradient(approximation), psi)

    def stage_one(joint: Array) -> Array:
        parents, imputed = jnp.split(joint, [target.shared.size], axis=-1)
        log_q = frozen["shared"].log_density(parents, parents[:, :0])
        if family.has_local_flows:
            cut = target.is_cut(psi)
            imputed_log_q = frozen["imputed"].log_density(imputed, jnp.where(cut, 0, parents))
            log_q += jnp.where(cut, 0, imputed_log_q)
        return _stage_one_density(family, frozen, psi, joint, noise) - log_q

    joint, _ = _draw_stage_one(target, blocks, psi, noise)
    loss, first = _along_path(stage_one, joint)
    if not family.has_local_flows:
        return loss, LogWeights(first, jnp.zeros_like(first))
    parents = stop_gradient(joint[:, : target.shared.size])

    def stage_two(local: Array) -> Array:
        log_q = frozen["local"].log_density(local, parents)
        return _stage_two_density(target, frozen, psi, parents, local) - log_q

    local, _ = blocks["local"].push(noise[:, target.shared.size :], parents)
    local_loss, second = _along_path(stage_two, local)
    return loss + local_loss, LogWeights(first, second)


def _along_path(log_weight: Callable[[Array], Array], draws: Array) -> tuple[Array, Array]:
    """Pull each draw up its log weight's gradient, bounded so that no draw or psi dominates.

    The bound is far above the gradients of a good fit, and an exact fit stays a fixed point.
    """
    value, backward = jax.vjp(log_weight, stop_gradient(draws))
    (pull,) = backward(jnp.ones_like(value))
    pull = jnp.clip(jnp.nan_to_num(pull), -1e15, 1e15)
    size = jnp.sqrt(jnp.mean(pull**2, axis=-1, keepdims=True))
    pull = pull * _PULL_LIMIT / jnp.maximum(size, _PULL_LIMIT)
    return -jnp.mean(jnp.sum(stop_gradient(pull) * draws, axis=-1)), value
