"""Training as a pure function: a chunk of optimiser steps, from state to state."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vmp_ray.inference.approximation.family import Approximation, Family, Weights
from vmp_ray.inference.approximation.objective import LogWeights, surrogate_loss
from vmp_ray.inference.numerics.programs import scan
from vmp_ray.inference.preconditioner.design import Preconditioner
from vmp_ray.inference.training.sharding import sharded

_STAGES = (("shared", "imputed"), ("local",))

_SQUARES_MEMORY = 0.99  # the usual 0.999 would remember the first gradients for a whole short fit
OPTIMIZERS = {
    "adabelief": optax.flatten(optax.scale_by_belief(b2=_SQUARES_MEMORY)),
    "adam": optax.flatten(optax.scale_by_adam(b2=_SQUARES_MEMORY)),
}


Vectors = dict[str, Any]  # each block's weights, end to end: few arrays make a small program


class TrainState(NamedTuple):
    weights: Vectors
    average: Vectors  # of the weights over recent steps, which is what the fit uses
    optimizer_state: Any


class Batches(NamedTuple):
    """The inputs of a chunk, a row per step. They are traced, so new values never recompile."""

    rate: np.ndarray  # (steps,)
    share: np.ndarray  # (steps,), of the average that the step's weights replace
    psi: np.ndarray  # (steps, values, P)
    noise: np.ndarray  # (steps, values, draws, D)


class Limits(NamedTuple):
    """On the sizes of gradients."""

    draw: Any
    stage: Any


def as_vectors(weights: Weights) -> Vectors:
    blocks = ((name, jax.tree.leaves(block)) for name, block in weights.items())
    return {name: np.concatenate([leaf.ravel() for leaf in leaves]) for name, leaves in blocks}


def as_weights(family: Family, vectors: Vectors, split: Any = np.split) -> Weights:
    weights = {}
    for name, vector in vectors.items():
        leaves, layout = jax.tree.flatten(nn.unbox(family.weight_shapes[name]))
        parts = split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        weights[name] = jax.tree.unflatten(layout, shaped)
    return weights


def clip_by_stage(gradient: Vectors, limit: Array) -> Vectors:
    """One norm over both stages would let the suspect data change the shared sites' steps."""
    clipped: Vectors = {}
    for names in _STAGES:
        stage = {name: gradient[name] for name in names if name in gradient}
        norm = optax.tree.norm(stage)
        scale = (limit / jnp.maximum(norm, limit)).astype(jnp.float32)
        usable = jnp.isfinite(norm)
        clipped |= jax.tree.map(lambda g: jnp.where(usable, scale * g, 0), stage)  # noqa: B023
    return clipped


def train_chunk(
    family: Family,
    optimizer: optax.GradientTransformation,
    devices: Sequence[Any],
    state: TrainState,
    preconditioner: Preconditioner,
    batches: Batches,
    limits: Limits,
) -> tuple[TrainState, LogWeights]:
    def gradient_of(
        constants: tuple[Vectors, Preconditioner, Array],
        psi: Array,
        noise: Array,
        shares: Array | None,
    ) -> tuple[Vectors, LogWeights]:
        weights, preconditioner, limit = constants

        def loss(vectors: Vectors) -> tuple[Array, LogWeights]:
            fit = Approximation(as_weights(family, vectors, jnp.split), preconditioner)
            row_loss = partial(surrogate_loss, family, fit, limit)
            losses, log_weights = family.budget.map(row_loss)(psi, noise)
            return jnp.mean(losses) if shares is None else losses @ shares, log_weights

        return jax.grad(loss, has_aux=True)(weights)

    whole = sharded(gradient_of, devices) if len(devices) > 1 else gradient_of

    def step(state: TrainState, batch: Any) -> tuple[TrainState, LogWeights]:
        gradient, log_weights = whole(
            (state.weights, preconditioner, limits.draw), batch.psi, batch.noise, None
        )
        direction, optimizer_state = optimizer.update(
            clip_by_stage(gradient, limits.stage), state.optimizer_state
        )
        rate, share = batch.rate.astype(jnp.float32), batch.share.astype(jnp.float32)
        weights = jax.tree.map(lambda w, d: w - rate * d, state.weights, direction)
        average = jax.tree.map(lambda a, w: (1 - share) * a + share * w, state.average, weights)
        return TrainState(weights, average, optimizer_state), log_weights

    return (jax.lax.scan if len(devices) > 1 else scan)(step, state, batches)
