"""Hamiltonian Monte Carlo (Duane et al. 1987) on many chains at once, with jittered step sizes.

The chains share one path length, so that the model and the flow work on all of them as one batch.
NumPyro's kernel is nearly as quick, but it would compile the density again for the first state,
for the kept values and for a jump, and compiling is most of a first correction's time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

CHAINS, STATES = 128, 8  # in one call, at most
_JITTER = 0.2, 1.4  # of each chain's step. The short steps get into a funnel's neck.


class Space(NamedTuple):
    """A chain has a position, and a label that a Hamiltonian move leaves alone."""

    # From a context, positions and labels: the log densities, and the values that they stand for.
    log_density: Callable[[Any, Array, Array], tuple[Array, Array]]
    # New labels, from a context, a key, and the chains' values and labels.
    propose: Callable[[Any, Array, Array, Array], Array] | None = None
    is_gibbs: bool = False  # whether `propose` keeps the posterior by itself, and needs no test


class MoveSettings(NamedTuple):
    """The settings of one call. They are traced, so that no change to them recompiles."""

    step_size: Any  # for each coordinate
    leapfrog_steps: Any  # in a move
    spacing: Any  # moves between kept states
    states: Any  # to keep, up to STATES


class _State(NamedTuple):
    position: Array
    labels: Array
    gradient: Array
    density: Array
    values: Array


def move_chains(
    space: Space, context: Any, position: Array, labels: Array, settings: MoveSettings, seed: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The last positions, labels and gradients, (STATES, chains, d) values, and the acceptance."""
    turns = 2 if space.propose else 1  # a jump to another label comes before each move

    def state_at(position: Array, labels: Array) -> _State:
        def total(position: Array) -> tuple[Array, tuple[Array, Array]]:
            density, values = space.log_density(context, position, labels)
            return density.sum(), (density, values)

        gradient, found = jax.grad(total, has_aux=True)(position)
        return _State(position, labels, gradient, *found)

    def turn(index: Array, carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, kept, accepted = carry
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index + 1), 4)
        # Turn -1 fills in the first state. Like a jump, it is one leapfrog step of size 0, so that
        # the density is compiled only once.
        is_first, is_still = index < 0, (index < 0) | (index % turns < turns - 1)
        momentum = jax.random.normal(keys[0], position.shape, position.dtype)
        jitter = jax.random.uniform(keys[1], (len(position), 1), position.dtype, *_JITTER)
        step_size, labels = jnp.where(is_still, 0, jitter * settings.step_size), state.labels
        if space.propose:
            proposed = partial(space.propose, context, keys[2], state.values)
            labels = jax.lax.cond(is_still & ~is_first, proposed, lambda same: same, labels)

        def leapfrog(_: Array, path: tuple[_State, Array]) -> tuple[_State, Array]:
            point, speed = path
            speed += step_size * point.gradient / 2
            point = state_at(point.position + step_size * speed, labels)
            return point, speed + step_size * point.gradient / 2

        leapfrog_steps = jnp.where(is_still, 1, settings.leapfrog_steps)
        proposal, speed = jax.lax.fori_loop(0, leapfrog_steps, leapfrog, (state, momentum))
        gain = proposal.density - state.density + jnp.sum(momentum**2 - speed**2, axis=-1) / 2
        is_usable = jnp.isfinite(proposal.density) & jnp.isfinite(speed).all(axis=-1)
        chance = jnp.where(is_usable & ~jnp.isnan(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        is_sure = is_still if space.is_gibbs else is_first
        is_taken = is_sure | (jax.random.uniform(keys[3], chance.shape) < chance)
        state = jax.tree.map(lambda new, old: jnp.where(is_taken, new.T, old.T).T, proposal, state)
        kept = kept.at[jnp.maximum(index, 0) // (turns * settings.spacing)].set(state.values)
        return state, kept, accepted + jnp.where(is_still, 0, chance.mean())

    state = jax.tree.map(jnp.zeros_like, jax.eval_shape(state_at, position, labels))
    kept = jnp.zeros((STATES, *state.values.shape), state.values.dtype)
    start = state._replace(position=position, labels=labels), kept, jnp.zeros(())
    moves = settings.states * settings.spacing
    state, kept, accepted = jax.lax.fori_loop(-1, turns * moves, turn, start)
    return state.position, state.labels, state.gradient, kept, accepted / moves
