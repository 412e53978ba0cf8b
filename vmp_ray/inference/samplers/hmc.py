"""Hamiltonian Monte Carlo (Duane et al. 1987) on many chains at once, in NumPy.

The chains take the same number of leapfrog steps, so the model scores them all as one batch. That
gradient is all that is compiled, but for a small model's long runs, whose calls would cost more
than their work. Each chain's step is jittered, which varies its path's length too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.inference.samplers.metric import Metric

# Quantiles of the jitter of each chain's step. The short steps get in and out of a funnel's neck.
_LEVELS, _JITTER = (0, 0.06, 0.2, 1), (0, 0.15, 0.4, 1.4)
_DIVERGENT = 1000  # nats of error in the energy, as in Stan


class Space(NamedTuple):
    """A chain has a position, and a label that a Hamiltonian move leaves alone."""

    # From positions and labels: log densities, their gradients, and the values that they stand for.
    score: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    # New labels, from the chains' values and labels.
    propose: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray] | None = None
    is_gibbs: bool = False  # whether `propose` keeps the posterior by itself, and needs no test
    step_cost: float = 1.0  # in the gradients that a budget counts
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # if it is quicker alone
    leapfrog: Callable[..., tuple[np.ndarray, np.ndarray]] | None = None  # `leapt`, compiled


class State(NamedTuple):
    """Each field has a row for each chain."""

    position: np.ndarray
    labels: np.ndarray
    density: np.ndarray
    gradient: np.ndarray
    values: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "State":
        return State(*(part[rows] for part in self))

    @property
    def is_usable(self) -> np.ndarray:
        return np.isfinite(self.density) & np.isfinite(self.gradient).all(axis=1)


class Path(NamedTuple):
    """Where each chain's move led, whether or not it was accepted."""

    end: np.ndarray
    momentum: np.ndarray  # at its end, in the metric's standard coordinates
    length: np.ndarray
    acceptance: np.ndarray
    # Its mean is the share of the moves with short steps that diverged. Long ones may well fail.
    divergent: np.ndarray


def state_at(space: Space, position: np.ndarray, labels: np.ndarray) -> State:
    return State(position, labels, *space.score(position, labels))


def _gradient(space: Space, position: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if space.gradient:
        return space.gradient(position, labels)
    return state_at(space, position, labels).gradient


def leapt(
    gradient: Callable[[Any], Any],
    times: Callable[[Any], Any],
    step: Any,
    start: Any,
    moving: tuple[Any, Any],
) -> tuple[Any, Any]:
    """The position and velocity after one more leapfrog step, in NumPy or in JAX."""
    position, velocity = moving
    velocity = velocity + step * times(gradient(position))
    return _unless_lost(position + step * velocity, start), velocity


def _unless_lost(position: Any, start: Any) -> Any:
    """A lost path is rejected. It rests at its start, since a solver may never end on a NaN."""
    arrays = position.__array_namespace__()
    return arrays.where(arrays.isfinite(position.sum(axis=1, keepdims=True)), position, start)


def _chosen(is_new: np.ndarray, new: State, old: State) -> State:
    return State(*(np.where(is_new, a.T, b.T).T for a, b in zip(new, old, strict=True)))


@np.errstate(all="ignore")
def jump(space: Space, state: State, rng: np.random.Generator) -> State:
    """A Metropolis or Gibbs move of the labels, if the space has one."""
    if not space.propose:
        return state
    new = state_at(space, state.position, space.propose(rng, state.values, state.labels))
    if space.is_gibbs:
        return new
    passes = state.density - new.density < rng.exponential(size=len(new.density))
    return _chosen(passes & new.is_usable, new, state)


@np.errstate(all="ignore")
def move(
    space: Space,
    state: State,
    metric: Metric,
    step_size: float | np.ndarray,  # or a column, with one for each chain
    steps: int,
    rng: np.random.Generator,
) -> tuple[State, Path]:
    level = rng.random(len(state.position))
    step = step_size * np.interp(level, _LEVELS, _JITTER)[:, None]
    first = rng.standard_normal(state.position.shape)
    velocity = metric.colour(first) + step / 2 * metric.times(state.gradient)
    moving = _unless_lost(state.position + step * velocity, state.position), velocity
    if space.leapfrog:
        matrix = metric.times(np.eye(first.shape[1]))
        moving = space.leapfrog(matrix, step, state.position, moving, steps - 1)
    else:
        gradient = partial(_gradient, space, labels=state.labels)
        for _ in range(steps - 1):
            moving = leapt(gradient, metric.times, step, state.position, moving)
    position, velocity = moving
    point = state_at(space, position, state.labels)
    last = metric.whiten(velocity + step / 2 * metric.times(point.gradient))
    gain = point.density - state.density + np.sum(first**2 - last**2, axis=1) / 2
    is_sound = point.is_usable & np.isfinite(gain)
    acceptance = np.where(is_sound, np.exp(np.minimum(gain, 0)), 0)
    divergent = (is_sound & (gain < -_DIVERGENT) & (level < _LEVELS[2])) / _LEVELS[2]
    path = Path(point.position, last, steps * step[:, 0], acceptance, divergent)
    return _chosen(rng.random(len(gain)) < acceptance, point, state), path
