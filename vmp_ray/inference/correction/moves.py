"""Hamiltonian moves of many chains side by side, in the space of a flow's noise.

There the posterior is a standard normal wherever the flow is right (Hoffman et al. 2019). The
chains share one path length, so that the flow works on all of them as one batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.approximation.family import Approximation, Family
from vmp_ray.inference.approximation.objective import stage_one_log_weights, stage_two_log_weights

CHAINS = 128  # in one call
_JITTER = 0.2, 1.4  # of each chain's step. The short steps get into a funnel's neck.
_PATH = 2.0  # sds. With the jitter, that is about a quarter of an orbit, which forgets the start.
_MOST_LEAPS = 32
_ACCEPTANCE = 0.8


class Tuning(NamedTuple):
    scale: np.ndarray  # of each coordinate
    step: float = 0.5

    @property
    def leaps(self) -> int:
        return int(np.clip(np.ceil(_PATH / self.step), 2, _MOST_LEAPS))

    def adapted(self, noise: np.ndarray, acceptance: float) -> "Tuning":
        step = min(self.step * np.exp(2 * (acceptance - _ACCEPTANCE)), 1.0)
        return Tuning(np.sqrt(self.scale * noise.std(axis=0)), float(step))


class Moved(NamedTuple):
    noise: np.ndarray
    values: np.ndarray  # unconstrained: of the shared sites in stage one, and the local in two
    acceptance: np.ndarray


def move_chains(
    family: Family,
    approximation: Approximation,
    psi: Array,
    noise: Array,
    shared: Array | None,
    scale: Array,
    step: Array,
    leaps: Array,
    moves: Array,
    seed: Array,
) -> Any:
    """In stage one, or else in stage two at the given shared values. It gives `Moved`'s fields."""

    def log_density(noise: Array) -> tuple[Array, tuple[Array, Array]]:
        if shared is None:
            values, weights = stage_one_log_weights(family, approximation, psi, noise)
        else:
            values, weights = stage_two_log_weights(family, approximation, psi, shared, noise)
        each = weights - jnp.sum(noise**2, axis=-1) / 2
        return each.sum(), (each, values)

    evaluate = jax.grad(log_density, has_aux=True)

    def move(index: Array, carry: Any) -> Any:
        state, total = carry
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index), 3)
        momentum = jax.random.normal(keys[0], noise.shape, noise.dtype)
        size = jax.random.uniform(keys[1], (len(noise), 1), noise.dtype, *_JITTER) * step * scale

        def leap(_: Array, path: Any) -> Any:
            (position, slope, _), speed = path
            speed += size * slope / 2
            position += size * speed
            slope, found = evaluate(position)
            return (position, slope, found), speed + size * slope / 2

        # Move -1 has no length. It fills in the first state, so that the density compiles once.
        is_first = index < 0
        size = jnp.where(is_first, 0, size)
        proposal, speed = jax.lax.fori_loop(
            0, jnp.where(is_first, 1, leaps), leap, (state, momentum)
        )
        gain = proposal[2][0] - state[2][0] + jnp.sum(momentum**2 - speed**2, axis=-1) / 2
        is_usable = jnp.isfinite(proposal[2][0]) & jnp.isfinite(speed).all(axis=-1)
        chance = jnp.where(is_usable & ~jnp.isnan(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        is_taken = is_first | (jax.random.uniform(keys[2], chance.shape) < chance)
        state = jax.tree.map(lambda new, old: jnp.where(is_taken, new.T, old.T).T, proposal, state)
        return state, total + jnp.where(is_first, 0, chance)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, noise))
    start = (noise, *blank), jnp.zeros(len(noise))
    (noise, _, (_, values)), total = jax.lax.fori_loop(-1, moves, move, start)
    return noise, values, total / moves
