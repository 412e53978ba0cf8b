"""Nested MCMC for stage two of the reference: a short HMC chain for each shared draw.

They use NumPyro's kernel. They share one warm-up and one path length, so none waits for another.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

from vmp_ray.inference.numerics.compiling import in_chunks
from vmp_ray.inference.settings import INNER_WARMUP

BATCH = 250  # chains in one call
FIRST_STEP_SIZE = 0.3  # in standardised coordinates, and on the safe side
_WALL = 1e15  # a potential that no posterior draw has
_PATH = 2.0  # in standardised units
_LEAPFROG_STEPS = 3, 32  # the fewest and the most in a path
_JITTER = 0.2, 1.4  # of each move's step. The short steps suit a chain whose target is narrow.
_TUNING_MOVES = 2  # between changes of the step
_ACCEPTANCE, _SLOWEST_SHARE = 0.7, 0.25  # that all chains but this share should reach
_REJECTING, _SHORTENING = 0.3, 0.4  # an acceptance at which one chain cuts its step; and the cut
_GAIN = 2  # of the log step, for each unit by which that acceptance is off

# It takes the numbers of moves and of leapfrog steps, then rows of parents, step sizes, positions
# and seeds.
Move = Callable[..., tuple[Array, Array]]


def potential_of(log_density: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def potential(position: Array) -> Array:
        # Far up an exponential wall, a dense kinetic energy can overflow to minus infinity, and
        # NUTS would accept the point and stick there. An infinite potential is always rejected.
        value = -log_density(position)
        return jnp.where(value < _WALL, value, jnp.inf)

    return potential


def moved(
    log_density: Callable[[Array], Array], lengths: Any, size: Array, position: Array, seed: Array
) -> tuple[Array, Array]:
    """One chain's last position, and its mean acceptance."""
    (moves, leapfrog_steps), keys = lengths, jax.random.split(jax.random.key(seed))
    initialise, transition = hmc(potential_of(log_density), algo="HMC")
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False}
    state = initialise(position, 0, trajectory_length=1.0, rng_key=keys[0], **fixed)

    def move(index: Array, state: Any) -> Any:
        step = size * jax.random.uniform(jax.random.fold_in(keys[1], index), (), float, *_JITTER)
        # NumPyro rounds the number of leapfrog steps up, and then shortens each to fit the path.
        path = step * leapfrog_steps
        tuning = state.adapt_state._replace(step_size=path / (leapfrog_steps - 0.5))
        return transition(state._replace(adapt_state=tuning, trajectory_length=path))

    state = jax.lax.fori_loop(0, moves, move, state._replace(trajectory_length=jnp.ones(())))
    return state.z, state.mean_accept_prob


def short_chains(
    move: Move, parents: np.ndarray, size: int, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's state halfway and at its end. The warm-up counts among the steps."""

    def advanced(moves: int, shares: np.ndarray, position: np.ndarray) -> Any:
        lengths = moves, int(np.clip(np.ceil(_PATH / step), *_LEAPFROG_STEPS))
        seeds = rng.integers(2**31, size=len(position), dtype=np.int32)
        rows = parents[: len(position)], step * shares[: len(position)], position, seeds
        position, acceptance = in_chunks(partial(move, lengths), BATCH, *rows)
        return position, np.nan_to_num(acceptance)

    position = np.zeros((len(parents), size), jax.dtypes.canonicalize_dtype(float))
    step, shares, pilots = FIRST_STEP_SIZE, np.ones(len(parents)), position[:BATCH]
    for _ in range(INNER_WARMUP // _TUNING_MOVES):
        pilots, acceptance = advanced(_TUNING_MOVES, shares, pilots)
        step *= float(np.exp(_GAIN * (np.quantile(acceptance, _SLOWEST_SHARE) - _ACCEPTANCE)))
    half = (steps - INNER_WARMUP) // 2
    for done in range(0, half, _TUNING_MOVES):
        position, acceptance = advanced(_TUNING_MOVES, shares, position)
        if done < INNER_WARMUP:  # a far narrower target than most. Later cuts would be by chance.
            shares = np.where(acceptance < _REJECTING, _SHORTENING * shares, shares)
    return position, advanced(half, shares, position)[0]
