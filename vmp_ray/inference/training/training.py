"""One fit in progress, from report to report."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted, floored
from vmp_ray.inference.approximation.family import Approximation, Weights
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Box
from vmp_ray.inference.training import stopping, validation
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.inference.training.schedules import CHUNK, schedule_of
from vmp_ray.inference.training.step import (
    OPTIMIZERS,
    Batches,
    Limits,
    TrainState,
    as_vectors,
    as_weights,
)
from vmp_ray.process.heartbeat import beat

_BEYOND_BOX = 0.1  # draws reach this far past a refinement's box and are clipped, to train its ends


class Snapshot(NamedTuple):
    """All that a fit needs to go on exactly as it would have."""

    approximation: Approximation
    latest: Weights  # before they are averaged
    optimizer_state: list[np.ndarray]
    step: int
    reports: int  # that have been made
    losses: np.ndarray  # of each chunk since the last report
    validated: np.ndarray  # the losses at each report


def _is_cut_refit(problem: Problem, recipe: Recipe) -> bool:
    if recipe.at is None or not problem.target.weights.temper:
        return False
    return not any(problem.target.powers(recipe.at).values())


class Training:
    """Each call of `advance` trains up to the next report."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        program: Callable[..., Any],
        recipe: Recipe,
        tracked: TrackedMarginals,
        initial: Approximation,
        reports: int,
    ) -> None:
        if _is_cut_refit(problem, recipe):  # judging it would let the suspect data end it
            recipe = replace(recipe, train=recipe.train.with_set_steps)
        self._problem, self._evaluator, self._program = problem, evaluator, program
        self._recipe, self._tracked, self._preconditioner = recipe, tracked, initial.preconditioner
        self._is_open_ended = recipe.train.steps is None
        weights = as_vectors(initial.weights)
        optimizer_state = jax.eval_shape(OPTIMIZERS[recipe.train.optimizer].init, weights)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), optimizer_state)
        self._state = TrainState(weights, weights, zeros)
        self._schedule = schedule_of(recipe.train, reports)
        self.limits = Limits(self._schedule.draw_limit, float(recipe.train.clip))
        self._chunks, self._reports, self._losses = 0, 0, list[tuple[float, float]]()
        self._validation, self._validated = self._chosen_validation(), list[np.ndarray]()
        self._ahead: dict[int, Batches] = {}

    @property
    def approximation(self) -> Approximation:
        """An untrained flow is the identity, so a fit that may never need one leaves it out."""
        has_flow = self._chunks or not self._is_open_ended
        weights = self._weights(self._state.average) if has_flow else {}
        return Approximation(weights, self._preconditioner)

    @property
    def _emphasis(self) -> np.ndarray:
        """On each axis's ends, as a share of the usual. Axes that take turns share one emphasis.

        Most of the noise comes from extreme values. An open-ended fit need only be good enough to
        correct, and a large flow cannot follow its priors into every corner.
        """
        is_prior = np.isin(
            self._problem.domain.names, [*self._problem.target.weights.temper], invert=True
        )
        takes_turns = self._is_open_ended | (is_prior & (self._recipe.flow.family == "structured"))
        return np.where(takes_turns, 1 / max(int(takes_turns.sum()), 1), 1)

    def _weights(self, vectors: Any) -> Weights:
        return as_weights(self._evaluator.family, jax.device_get(vectors))

    @property
    def _step(self) -> int:
        return min(self._chunks * CHUNK, len(self._schedule.rates))

    def snapshot(self) -> Snapshot:
        """At any time after the first report."""
        return Snapshot(
            self.approximation,
            self._weights(self._state.weights) if self._is_open_ended else {},
            jax.tree.leaves(jax.device_get(self._state.optimizer_state)),
            self._step,
            self._reports,
            np.reshape(self._losses, (-1, 2)),
            np.array(self._validated),
        )

    def restore(self, snapshot: Snapshot) -> None:
        """If the snapshot lacks some layers, the optimiser's memory begins afresh."""
        fresh, layout = jax.tree.flatten(self._state.optimizer_state)
        suits = [x.shape for x in fresh] == [x.shape for x in snapshot.optimizer_state]
        optimizer_state = jax.tree.unflatten(layout, snapshot.optimizer_state if suits else fresh)
        average, adopted = snapshot.approximation.weights, self._evaluator.family.adopted
        latest = as_vectors(adopted(snapshot.latest or average))
        self._state = TrainState(latest, as_vectors(adopted(average)), optimizer_state)
        self._chunks, self._reports = -(-snapshot.step // CHUNK), snapshot.reports
        self._losses, self._validated = [*map(tuple, snapshot.losses)], [*snapshot.validated]

    def train(self, until: float = math.inf) -> bool:
        """Train up to the next report, or to this monotonic time. Says whether a report is due."""
        due = self._schedule.reports_after[self._reports]
        while self._chunks < due:
            self._losses.append(self._train(self._chunks) if self._chunks else self._train_first())
            self._chunks += 1
            beat()
            if time.monotonic() >= until:
                break
        return self._chunks == due

    def advance(self) -> TrainingReport:
        self.train()
        training_losses, self._losses = self._losses, []
        approximation = self.approximation
        score = self._validation.score(approximation, *self._validated[:1])
        self._validated.append(score.losses)
        self._reports += 1
        rate = float(self._schedule.rates[max(self._step - 1, 0)])
        curves = {"learning_rate": rate, **score.curves}
        stages = ["stage_one"]
        if self._evaluator.family.local.is_trained:
            stages.append("stage_two")
        for stage, values in zip(stages, np.transpose(training_losses), strict=False):
            curves[f"train/{stage}"] = validation.typical(values)
        sketches = validation.sketches(self._evaluator, approximation, self._tracked)
        status = self._status(approximation, score)
        return TrainingReport(self._step, status, score.objective, curves, sketches)

    def _status(
        self, approximation: Approximation, score: validation.Score
    ) -> Literal["running", "finished", "diverged"]:
        if score.has_diverged:
            return "diverged"
        steps = [CHUNK * chunks for chunks in self._schedule.reports_after]
        is_done = self._reports == len(steps)
        if self._is_open_ended and not is_done:
            is_done = stopping.has_stalled(
                steps[: self._reports], self._validated, score.divergence
            ) or stopping.is_good(Fitted(self._evaluator, approximation), self._validation.psi)
        return "finished" if is_done else "running"

    def batches(self, chunk: int) -> Batches:
        """Each chunk has its own stream, so its draws do not depend on what ran before it."""
        rng = np.random.default_rng([self._recipe.seed, chunk])
        assert self._recipe.train.batch
        shape, axes = (CHUNK, self._recipe.train.batch // 2), len(self._problem.domain.axes)
        scheduled = (part[chunk * CHUNK : (chunk + 1) * CHUNK] for part in self._schedule[:2])
        rates, shares = (np.pad(part, (0, CHUNK - len(part))) for part in scheduled)
        psi = self._values(
            rng.uniform(-_BEYOND_BOX, 1 + _BEYOND_BOX, (*shape, axes)).clip(0, 1),
            lambda _: self._problem.domain.training_values(
                rng, shape, self._preconditioner.warp, self._emphasis
            ),
        )
        noise = self._evaluator.family.noise(rng, *shape)
        return Batches(rates, shares, psi, np.stack([noise, -noise], 2))

    def _train_first(self) -> tuple[float, float]:
        """If the flow is new to the validation, their two programs compile together."""
        with ThreadPoolExecutor(1) as beside:
            if self._is_open_ended:
                untrained = Approximation(self._weights(self._state.weights), self._preconditioner)
                beside.submit(self._validation.compile_for, untrained)
            return self._train(0)

    def _train(self, chunk: int) -> tuple[float, float]:
        batches = self._ahead.pop(chunk, None) or self.batches(chunk)
        with precision(self._problem.x64):
            self._state, log_weights = self._program(
                self._state, self._preconditioner, batches, self.limits
            )
        if chunk + 1 < self._schedule.reports_after[-1]:  # drawn while the device is busy
            self._ahead = {chunk + 1: self.batches(chunk + 1)}
        first, second = (-float(floored(np.ravel(stage)).mean()) for stage in log_weights)
        return first, second

    def _values(
        self, shares: np.ndarray, over_domain: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A value of psi for each row of shares: a VP's own, in a box, or over the whole domain."""
        recipe = self._recipe
        if recipe.at is not None:
            psi = np.broadcast_to(np.array(recipe.at, dtype=float), shares.shape)
        elif recipe.box:
            psi = Box(*np.array(recipe.box)).spread(self._preconditioner.warp, shares)
        else:
            psi = over_domain(shares)
        if not recipe.folds:
            return psi
        folds = np.resize(np.arange(recipe.folds.count), (*psi.shape[:-1], 1))
        return np.concatenate([psi, folds], axis=-1)

    def _chosen_validation(self) -> validation.Validation:
        domain, evaluator = self._problem.domain, self._evaluator
        if self._is_open_ended:
            psi = self._values(
                stopping.judged_values(domain, self._preconditioner.warp), lambda values: values
            )
            return validation.Validation(
                evaluator, psi, validation.judged_draws(evaluator, len(psi))
            )
        psi = self._values(domain.even_shares(validation.row_count(evaluator)), domain.quantiles)
        return validation.Validation(evaluator, psi, evaluator.budget.row)
