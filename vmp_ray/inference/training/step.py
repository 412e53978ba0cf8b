"""Training as a pure function: a chunk of optimiser steps, from state to state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vmp_ray.inference.approximation.family import Approximation, Family, Weights
from vmp_ray.inference.approximation.objective import LogWeights, surrogate_loss
from vmp_ray.inference.settings import TrainSettings
from vmp_ray.inference.start.design import Start
from vmp_ray.inference.training.sharding import sharded

_STAGES = (("shared", "imputed"), ("local",))

_SQUARES_MEMORY = 0.99  # the usual 0.999 would remember the first gradients for a whole short fit
OPTIMIZERS = {
    "adabelief": optax.flatten(optax.scale_by_belief(b2=_SQUARES_MEMORY)),
    "adam": optax.flatten(optax.scale_by_adam(b2=_SQUARES_MEMORY)),
}


class TrainState(NamedTuple):
    weights: Weights
    optimizer_state: Any


class Batches(NamedTuple):
    """The inputs of a chunk, a row per step. They are traced, so new values never recompile."""

    rate: np.ndarray  # (steps,)
    psi: np.ndarray  # (steps, values, P)
    noise: np.ndarray  # (steps, values, draws, D)


def learning_rates(settings: TrainSettings) -> np.ndarray:
    """The rate at every step: a linear warm-up to the peak, then a fall to decay * peak."""
    warmup = round(settings.warmup * settings.steps)
    peak, remaining = settings.peak_rate, max(settings.steps - warmup, 1)
    fall = {
        "cosine": optax.cosine_decay_schedule(peak, remaining, settings.decay),
        "exponential": optax.exponential_decay(peak, remaining, settings.decay),
        "constant": optax.constant_schedule(peak),
    }[settings.schedule]
    schedule = optax.join_schedules([optax.linear_schedule(0.0, peak, warmup), fall], [warmup])
    return np.asarray(schedule(np.arange(1, settings.steps + 1)), dtype=float)


def clip_by_stage(gradient: Weights, limit: Array) -> Weights:
    """One norm over both stages would let the suspect data change the shared sites' steps."""
    clipped: Weights = {}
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
    start: Start,
    batches: Batches,
    clip: Array,
) -> tuple[TrainState, LogWeights]:
    def gradient_of(
        fit: Approximation, psi: Array, noise: Array, shares: Array | None
    ) -> tuple[Weights, LogWeights]:
        def loss(weights: Weights) -> tuple[Array, LogWeights]:
            losses, log_weights = family.budget.map(
                lambda *row: surrogate_loss(family, Approximation(weights, fit.start), *row)
            )(psi, noise)
            return jnp.mean(losses) if shares is None else losses @ shares, log_weights

        return jax.grad(loss, has_aux=True)(fit.weights)

    whole = sharded(gradient_of, devices) if len(devices) > 1 else gradient_of

    def step(state: TrainState, batch: Any) -> tuple[TrainState, LogWeights]:
        fit = Approximation(state.weights, start)
        gradient, log_weights = whole(fit, batch.psi, batch.noise, None)
        direction, optimizer_state = optimizer.update(
            clip_by_stage(gradient, clip), state.optimizer_state
        )
        rate = batch.rate.astype(jnp.float32)
        weights = jax.tree.map(lambda w, d: w - rate * d, state.weights, direction)
        return TrainState(weights, optimizer_state), log_weights

    return jax.lax.scan(step, state, batches)
