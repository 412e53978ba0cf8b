"""Compiled draws and ELBOs of any fit in one family."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from vmp_ray.inference.approximation.family import Approximation, Family
from vmp_ray.inference.approximation.objective import (
    stage_one_at,
    stage_one_log_weights,
    stage_two_at,
    stage_two_log_weights,
    weigh_shared,
)
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.local.interface import WeightedGroups
from vmp_ray.inference.model.gradients import has_false_gradient
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision, wide_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.settings import FlowSettings

# One compiled call stays within the processor's cache, and wastes little when few draws are wanted.
_TILE_VALUES, _TILE_OPERATIONS, _TILE_ROWS = 2**17, 2e7, 16
_NOISE_VALUES = 2**22  # held at one time: 16 MB
# A log weight's floor lies this far below the median, and this many times the rise to the largest.
# A usable fit's weights stay above it, so only overflowing draws are raised.
_FLOOR_NATS, _FLOOR_RISES = 30, 5
_REPEATS = 8  # local draws for each shared draw, when stage two's normaliser is estimated


class Losses(NamedTuple):
    """At each psi. Stage two's entries are 0 without local sites."""

    stage_one: np.ndarray  # negative ELBO
    stage_two: np.ndarray  # negative ELBO, which includes -E log p(Y | shared)
    stage_two_kl: np.ndarray  # the same with that term removed, by importance sampling
    impossible: np.ndarray  # share of draws whose density is 0 or undefined
    divergence: np.ndarray  # a rough KL of both stages, from the spread of the log weights


class Evaluator:
    def __init__(self, problem: Problem, settings: FlowSettings) -> None:
        self.family = family = Family(problem.target, settings, problem.local(settings))
        self.x64, self.has_false_gradient = problem.x64, has_false_gradient(problem.doubts)
        with precision(self.x64):
            self.budget = budget = family.budget
        operations = max(budget.density, budget.drawing, 1)
        fitting = min(_TILE_VALUES / family.size, _TILE_OPERATIONS / operations)
        self._rows = int(np.clip(fitting // budget.row, 1, _TILE_ROWS))
        self.tile = self._rows * budget.row

        # Many draws at one psi make large products, which XLA's own choices suit better.
        self.is_light = family.local.is_light and not budget.is_costly
        at_one_psi: Callable[..., Any] = wide_jit if self.is_light else budget.jit
        of_local = at_one_psi if family.local.is_trained else budget.jit  # which then has no flow
        # Drawing, checking and validating all share the program of the shared sites' flow.
        self._shared = at_one_psi(family.shared_draws)
        self._weigh = of_local(partial(weigh_shared, family))
        self._complete = of_local(family.complete)
        self._second = of_local(partial(stage_two_log_weights, family))

        def by_row(function: Callable[..., Any]) -> Callable[..., Any]:
            return budget.jit(lambda fit, *rows: budget.map(partial(function, family, fit))(*rows))

        self._first_by_row = by_row(stage_one_log_weights)
        self._second_by_row = by_row(stage_two_log_weights)
        self._first_at = budget.jit(partial(stage_one_at, family))
        self._second_at = budget.jit(partial(stage_two_at, family))
        self._constrain = fast_jit(jax.vmap(problem.target.constrain, (0, 0, None)))
        self._readable = fast_jit(
            lambda psi, *rows: budget.map(lambda x, y=None: problem.target.readable(x, y, psi))(
                *rows
            )
        )
        self._atoms = budget.jit(lambda *arguments, site: family.atoms(site, *arguments))
        self._last: tuple[Approximation | None, Any] = None, None

    def on_device(self, approximation: Approximation) -> Approximation:
        """Copying a small fit's many arrays takes as long as drawing from it, so keep the last."""
        known, placed = self._last
        if known is not approximation:
            self._last = _, placed = approximation, jax.device_put(approximation)
        return placed

    def _of_local(self, fit: Approximation) -> Approximation:
        """Without weights that only the shared sites need, so that no program waits for a flow."""
        return fit if self.family.local.is_trained else fit._replace(weights={})

    def _first(self, fit: Approximation, psi: np.ndarray, noise: np.ndarray) -> Any:
        drawn = self._shared(fit, psi, noise)
        return drawn.values, self._weigh(self._of_local(fit), psi, drawn, noise)

    def sample(
        self,
        approximation: Approximation,
        psi: np.ndarray,
        noise: np.ndarray,
        sites: Iterable[str] | None = None,
    ) -> Draws:
        """One draw of the given sites, or of every site, for each row of noise."""
        names = tuple(sites or self.family.target.outline.reported)
        # For a cheap model, compiling for these sites alone would cost more than it saves.
        only = names if self.budget.is_costly else None
        with precision(self.x64):
            fit = self.on_device(approximation)

            def picked(rows: np.ndarray) -> Draws:
                drawn = self._shared(fit, psi, rows)
                draws = self._complete(self._of_local(fit), psi, drawn, rows, sites=only)
                return {name: draws[name] for name in names}

            return in_chunks(picked, self.tile, noise)

    def shared(self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray) -> Any:
        """Unconstrained draws of the shared sites."""
        with precision(self.x64):
            fit = self.on_device(approximation)
            return in_chunks(lambda rows: self._shared(fit, psi, rows).values, self.tile, noise)

    def atoms(
        self, site: str, approximation: Approximation, psi: np.ndarray, noise: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`Family.atoms`, a few draws at a time."""
        for rows in np.split(noise, len(noise) // self.budget.row):
            with precision(self.x64):
                chunk = jax.device_get(self._atoms(approximation, psi, rows, site=site))
            yield chunk

    def noise_chunks(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        """The rows of `family.noise(rng, count)`, without ever holding them all."""
        size = self.tile * max(_NOISE_VALUES // (self.tile * self.family.size), 1)
        for done in range(0, count, size):
            yield self.family.noise(rng, min(size, count - done))

    def groups_to_check(
        self,
        approximation: Approximation,
        psi: np.ndarray,
        shared: np.ndarray,
        noise: np.ndarray,
        most: int,
    ) -> WeightedGroups | None:
        def weigh(shared: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            local, log_weights = self.stage_two(approximation, psi[None], shared[None], noise[None])
            return local[0], log_weights[0]

        with precision(self.x64):
            return self.family.local.groups_to_check(weigh, psi, shared, noise, most)

    def constrain(
        self, psi: np.ndarray, shared: np.ndarray, local: np.ndarray, sites: Iterable[str]
    ) -> Draws:
        def picked(*rows: np.ndarray) -> Draws:
            draws = self._constrain(*rows, psi)
            return {name: draws[name] for name in sites}

        with precision(self.x64):
            return in_chunks(picked, self.tile, shared, local)

    def readable(self, psi: np.ndarray, *rows: np.ndarray) -> np.ndarray:
        """`Target.readable` of each shared draw, and of its local one if that is given."""
        with precision(self.x64):
            return in_chunks(partial(self._readable, psi), self.tile, *rows)

    def stage_one(
        self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained shared draws and their log weights, from (K, P) psi and (K, n, D) noise."""
        return self._tiled(self._first, self._first_by_row, approximation, psi, noise)

    def stage_two(
        self, approximation: Approximation, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local draws and their log weights, given (K, n, d) unconstrained shared draws."""
        return self._tiled(self._second, self._second_by_row, approximation, psi, shared, noise)

    def stage_one_at(self, approximation: Approximation, psi: np.ndarray, *rows: Any) -> np.ndarray:
        with precision(self.x64):
            program = partial(self._first_at, self.on_device(approximation), psi)
            return in_chunks(program, self.tile, *rows)

    def stage_two_at(self, approximation: Approximation, psi: np.ndarray, *rows: Any) -> np.ndarray:
        with precision(self.x64):
            program = partial(self._second_at, self.on_device(approximation), psi)
            return in_chunks(program, self.tile, *rows)

    @np.errstate(invalid="ignore")
    def losses(self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray) -> Losses:
        shared, first = self.stage_one(approximation, psi, noise)
        second = np.zeros_like(first)
        if self.family.local.is_trained:
            repeated = np.repeat(shared[:, ::_REPEATS], _REPEATS, axis=1)
            _, second = self.stage_two(approximation, psi, repeated, noise)
        impossible = np.mean(~np.isfinite(first) | ~np.isfinite(second), axis=1)
        groups = floored(second.reshape(len(psi), -1, _REPEATS))
        normaliser = special.logsumexp(groups, axis=-1, b=1 / _REPEATS)
        elbo, first = groups.mean(axis=(1, 2)), floored(first)
        second_kl = normaliser.mean(axis=1) - elbo
        # Half of a normal's variance, from its mean deviation, which one wild draw moves less.
        first_kl = np.pi / 4 * np.abs(first - first.mean(axis=1)[:, None]).mean(axis=1) ** 2
        return Losses(-first.mean(axis=1), -elbo, second_kl, impossible, first_kl + second_kl)

    def _tiled(
        self,
        at_one_psi: Callable[..., Any],
        by_row: Callable[..., Any],
        approximation: Approximation,
        psi: np.ndarray,
        *arrays: np.ndarray,
    ) -> Any:
        count, draws = arrays[0].shape[:2]
        with precision(self.x64):
            fit = self.on_device(approximation)
            if self.is_light and (count == 1 or draws >= self.tile):
                results = [
                    in_chunks(partial(at_one_psi, fit, one_psi), self.tile, *rows)
                    for one_psi, *rows in zip(psi, *arrays, strict=True)
                ]
                return jax.tree.map(lambda *parts: np.stack(parts), *results)
            rows = [array.reshape(-1, self.budget.row, array.shape[-1]) for array in arrays]
            row_psi = np.repeat(psi, draws // self.budget.row, axis=0)
            results = in_chunks(partial(by_row, fit), self._rows, row_psi, *rows)
        return jax.tree.map(lambda x: x.reshape(count, draws, *x.shape[2:]), results)


class Fitted(NamedTuple):
    evaluator: Evaluator
    approximation: Approximation

    def draws(
        self,
        psi: np.ndarray,
        count: int,
        rng: np.random.Generator,
        sites: Iterable[str] | None = None,
    ) -> Draws:
        """Memory grows only with the sites that are asked for."""
        return concatenate(
            self.evaluator.sample(self.approximation, psi, noise, sites)
            for noise in self.evaluator.noise_chunks(rng, count)
        )


@np.errstate(invalid="ignore")
def floored(log_weights: np.ndarray) -> np.ndarray:
    """Log weights raised to a floor far below their median along the last axis.

    For curves and for ranking trials only: one overflowing draw would swamp all the others.
    """
    values = np.where(np.isfinite(log_weights), log_weights, -np.inf).astype(float)
    median = np.median(values, axis=-1, keepdims=True)
    upper = np.max(values, axis=-1, keepdims=True)
    return np.fmax(values, median - _FLOOR_NATS - _FLOOR_RISES * (upper - median))
