"""Trains a VMP, or a VP at one psi. A trainer compiles once for each shape of flow and batch."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Evaluator, Losses, floored
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.draws.scalars import as_matrix
from vmp_ray.inference.draws.sketch import sketch
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import fast_jit, precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Box, Point
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.start.correlation import begun_with, mixing_for
from vmp_ray.inference.start.design import Start, follows_psi, start_at, start_by_fold, start_over
from vmp_ray.inference.start.gaussian import GaussianFitter
from vmp_ray.inference.start.modes import Modes, search
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.inference.training.sharding import replicated
from vmp_ray.inference.training.step import (
    OPTIMIZERS,
    Batches,
    TrainState,
    learning_rates,
    train_chunk,
)

# After the one at step 0. Each costs as much as 25 steps, and trials are short.
FIT_REPORTS, TRIAL_REPORTS = 16, 8
_CHUNK = 50  # steps in one compiled call: enough to hide Python's time
_BEYOND_BOX = 0.1  # draws reach this far past a refinement's box and are clipped, to train its ends
# Rows of validation draws, each at its own psi. Large models get fewer, in values and in seconds.
_VALIDATION_ROWS, _VALIDATION_VALUES, _VALIDATION_SECONDS = (8, 96), 2**20, 0.3
_SKETCH_DRAWS, _SKETCH_SECONDS = 1024, 0.4  # the noise in a distance is then about 0.04 sd


class Snapshot(NamedTuple):
    """All that a fit needs to go on exactly as it would have."""

    approximation: Approximation
    optimizer_state: list[np.ndarray]
    step: int
    reports: int  # that have been made
    losses: np.ndarray  # of each chunk since the last report
    untrained: np.ndarray


class Trainer:
    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        """With several devices, each step's batch is split across them."""
        self.problem, self._devices = problem, devices
        self.fitter = cache(self._fitter)
        self.evaluator = cache(partial(Evaluator, problem))
        self.chunk_program = cache(self._chunk_program)
        self.modes = lru_cache(maxsize=4)(self._modes)
        self.start = lru_cache(maxsize=4)(self._start)

    def _chunk_program(self, flow: FlowSettings, optimizer: str) -> Callable[..., Any]:
        family, devices = self.evaluator(flow).family, self._devices
        program = fast_jit(partial(train_chunk, family, OPTIMIZERS[optimizer], devices))
        if len(devices) < 2:
            return program
        return lambda *arguments: program(*jax.device_put(arguments, replicated(devices)))

    def _fitter(self, local: LocalSites) -> GaussianFitter:
        with precision(self.problem.x64):
            return local.gaussian_fitter()

    def _modes(self, local: LocalSites, at: Point | None, seed: int) -> Modes:
        domain, fitter = self.problem.domain, self.fitter(local)
        psi = domain.landmarks if at is None else np.array([at], dtype=float)
        with precision(self.problem.x64):
            return search(fitter, psi if follows_psi(fitter) else psi[:1], seed)

    def _start(self, local: LocalSites, at: Point | None, seed: int, correlates: bool) -> Start:
        domain, fitter = self.problem.domain, self.fitter(local)
        modes = self.modes(local, at, seed)
        with precision(self.problem.x64):
            mixing = mixing_for(fitter, modes.best, modes.psi[0], seed) if correlates else None
            fitter = begun_with(fitter, modes.best, mixing, modes.psi[0], seed)
            if at is None and domain.axes:
                return start_over(fitter, domain, seed)
            return start_at(fitter, domain, modes.psi[0], seed)

    def begin(
        self,
        recipe: Recipe,
        tracked: TrackedMarginals,
        parent: Approximation | None = None,
        reports: int = FIT_REPORTS,
    ) -> "Training":
        family = self.evaluator(recipe.flow).family
        if parent is None:
            weights = family.initial_weights(recipe.seed)
            correlates = recipe.flow.family != "mean_field"
            start = self.start(family.local, recipe.at, recipe.seed, correlates)
        else:
            weights, start = family.adopted(parent.weights), parent.start
        if recipe.folds and not recipe.box:  # a refinement's parent already has the folds
            with precision(self.problem.x64):
                arguments = self.problem.domain, start, recipe.folds.count, recipe.seed
                start = start_by_fold(self.fitter(family.local), *arguments)
        if recipe.flow.family == "mean_field":
            start = start.uncorrelated()
        return Training(self, recipe, tracked, Approximation(weights, start), reports)

    def resume(self, recipe: Recipe, tracked: TrackedMarginals, snapshot: Snapshot) -> "Training":
        training = Training(self, recipe, tracked, snapshot.approximation, FIT_REPORTS)
        training.restore(snapshot)
        return training


class Training:
    """One fit in progress. Each call of `advance` trains up to the next report."""

    def __init__(
        self,
        trainer: Trainer,
        recipe: Recipe,
        tracked: TrackedMarginals,
        initial: Approximation,
        reports: int,
    ) -> None:
        self._problem, self._recipe, self._tracked = trainer.problem, recipe, tracked
        self._evaluator = trainer.evaluator(recipe.flow)
        self._program = trainer.chunk_program(recipe.flow, recipe.train.optimizer)
        weights, self._start = initial
        optimizer_state = jax.eval_shape(OPTIMIZERS[recipe.train.optimizer].init, weights)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), optimizer_state)
        self._state = TrainState(weights, zeros)
        self._rates = learning_rates(recipe.train)
        chunks = np.arange(-(-recipe.train.steps // _CHUNK))
        parts = np.array_split(chunks, min(reports, len(chunks)))
        self._reports_after = [0, *(int(part[-1]) + 1 for part in parts)]  # so many chunks
        self._chunks, self._reports, self._losses = 0, 0, list[tuple[float, float]]()
        self._validation = self._validation_inputs()
        self._untrained: np.ndarray | None = None
        self._ahead: dict[int, Batches] = {}

    @property
    def approximation(self) -> Approximation:
        return Approximation(jax.device_get(self._state.weights), self._start)

    @property
    def _step(self) -> int:
        return min(self._chunks * _CHUNK, len(self._rates))

    def snapshot(self) -> Snapshot:
        """At any time after the first report."""
        assert self._untrained is not None
        optimizer_state = jax.tree.leaves(jax.device_get(self._state.optimizer_state))
        losses = np.reshape(self._losses, (-1, 2))
        return Snapshot(
            self.approximation, optimizer_state, self._step, self._reports, losses, self._untrained
        )

    def restore(self, snapshot: Snapshot) -> None:
        layout = jax.tree.structure(self._state.optimizer_state)
        optimizer_state = jax.tree.unflatten(layout, snapshot.optimizer_state)
        self._state = TrainState(snapshot.approximation.weights, optimizer_state)
        self._chunks, self._reports = -(-snapshot.step // _CHUNK), snapshot.reports
        self._losses, self._untrained = list(map(tuple, snapshot.losses)), snapshot.untrained

    def train(self, until: float = math.inf) -> bool:
        """Train up to the next report, or to this monotonic time. Says whether a report is due."""
        while self._chunks < self._reports_after[self._reports]:
            self._losses.append(self._train(self._chunks))
            self._chunks += 1
            if time.monotonic() >= until:
                break
        return self._chunks == self._reports_after[self._reports]

    def advance(self) -> TrainingReport:
        self.train()
        step, training_losses, self._losses = self._step, self._losses, []
        self._reports += 1
        approximation = self.approximation
        losses = self._evaluator.losses(approximation, *self._validation)
        objective, diverged = self._judge(losses)
        metrics = {
            "learning_rate": float(self._rates[max(step - 1, 0)]),
            "impossible_share": float(losses.impossible.mean()),
            "validation/stage_one": _typical(losses.stage_one),
        }
        trains_stage_two = self._evaluator.family.local.is_trained
        if trains_stage_two:
            metrics["validation/stage_two"] = _typical(losses.stage_two)
            metrics["validation/stage_two_kl"] = _typical(losses.stage_two_kl)
        if training_losses:
            stages = ("stage_one", "stage_two")[: 1 + trains_stage_two]
            for stage, values in zip(stages, np.transpose(training_losses), strict=False):
                metrics[f"train/{stage}"] = _typical(values)
        sketches = self._sketches(approximation)
        if diverged:
            return TrainingReport(step, "diverged", objective, metrics, sketches)
        is_last = self._reports == len(self._reports_after)
        return TrainingReport(
            step, "finished" if is_last else "running", objective, metrics, sketches
        )

    def batches(self, chunk: int) -> Batches:
        """Each chunk has its own stream, so its draws do not depend on what ran before it."""
        rng = np.random.default_rng([self._recipe.seed, chunk])
        assert self._recipe.train.batch
        shape = _CHUNK, self._recipe.train.batch // 2
        rates = self._rates[chunk * _CHUNK : (chunk + 1) * _CHUNK]
        axes = len(self._problem.domain.axes)
        psi = self._values(
            rng.uniform(-_BEYOND_BOX, 1 + _BEYOND_BOX, (*shape, axes)).clip(0, 1),
            lambda _: self._problem.domain.training_values(rng, shape, self._start.warp),
        )
        noise = self._evaluator.family.noise(rng, *shape)
        return Batches(np.pad(rates, (0, _CHUNK - len(rates))), psi, np.stack([noise, -noise], 2))

    def _train(self, chunk: int) -> tuple[float, float]:
        batches = self._ahead.pop(chunk, None) or self.batches(chunk)
        with precision(self._problem.x64):
            clip = float(self._recipe.train.clip)
            self._state, log_weights = self._program(self._state, self._start, batches, clip)
        if chunk + 1 < self._reports_after[-1]:  # drawn while the device is busy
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
            psi = Box(*np.array(recipe.box)).spread(self._start.warp, shares)
        else:
            psi = over_domain(shares)
        if not recipe.folds:
            return psi
        folds = np.resize(np.arange(recipe.folds.count), (*psi.shape[:-1], 1))
        return np.concatenate([psi, folds], axis=-1)

    def _validation_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The same psi and noise for every fit of the problem, whatever its seed."""
        domain, family = self._problem.domain, self._evaluator.family
        budget = self._evaluator.budget
        least, most = _VALIDATION_ROWS
        rows = fitting(_VALIDATION_VALUES, budget.row * family.size, least, most)
        rows = (
            budget.scored(rows * budget.row, _VALIDATION_SECONDS, least * budget.row) // budget.row
        )
        psi = self._values(domain.even_shares(rows), domain.quantiles)
        return psi, family.noise(np.random.default_rng(0), rows, budget.row)

    def _judge(self, losses: Losses) -> tuple[float, bool]:
        """The search's objective, and whether training has left the fit far worse than it began."""
        with np.errstate(invalid="ignore"):
            loss = np.nan_to_num(losses.stage_one + losses.stage_two_kl, nan=np.inf, posinf=np.inf)
            if self._untrained is None:
                self._untrained = loss
                return _typical(loss), False
            limit = verdicts.diverged_loss(self._untrained, self._evaluator.family.size)
            return _typical(np.minimum(loss, limit)), verdicts.has_diverged(loss, limit)

    def _sketches(self, approximation: Approximation) -> np.ndarray:
        if not self._tracked.psi:
            return np.empty((0, 0, 0))
        count = self._evaluator.budget.drawn(_SKETCH_DRAWS, _SKETCH_SECONDS)
        noise = self._evaluator.family.even_noise(count)
        samples = (
            self._evaluator.sample(
                approximation, np.array(psi, dtype=float), noise, self._tracked.sites
            )
            for psi in self._tracked.psi
        )
        with np.errstate(all="ignore"):
            return np.stack([sketch(as_matrix(draws, self._tracked.sites)) for draws in samples])


def _typical(values: np.ndarray) -> float:
    """The mean of the finite values."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else np.inf
