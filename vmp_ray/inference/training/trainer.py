"""Trains a VMP, or a VP at one psi. A trainer compiles once for each shape of flow and batch."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.correlation import begun_with, mixing_for
from vmp_ray.inference.preconditioner.design import (
    Preconditioner,
    follows_psi,
    preconditioner_at,
    preconditioner_by_fold,
    preconditioner_over,
)
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Modes, search
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point, Warp
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.inference.training.schedules import FIT_REPORTS
from vmp_ray.inference.training.sharding import replicated
from vmp_ray.inference.training.step import OPTIMIZERS, train_chunk
from vmp_ray.inference.training.training import Snapshot, Training

KEPT = 32  # families, and preconditioners, of which the least recently used go first


class Trainer:
    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        """With several devices, each step's batch is split across them."""
        self.problem, self._devices = problem, devices
        self.fitter = cache(self._fitter)
        self.evaluator = lru_cache(KEPT)(partial(Evaluator, problem))
        self.chunk_program = lru_cache(KEPT)(self._chunk_program)
        self.modes = lru_cache(KEPT)(self._modes)
        self.start = lru_cache(KEPT)(self._preconditioner)

    def _chunk_program(self, flow: FlowSettings, optimizer: str) -> Callable[..., Any]:
        family, devices = self.evaluator(flow).family, self._devices
        chunk = partial(train_chunk, family, OPTIMIZERS[optimizer], devices)
        if len(devices) < 2:
            return family.budget.jit(chunk)
        program = family.budget.loop_jit(chunk)
        return lambda *arguments: program(*jax.device_put(arguments, replicated(devices)))

    def _fitter(self, local: LocalSites) -> GaussianFitter:
        with precision(self.problem.x64):
            return local.gaussian_fitter()

    def _modes(self, local: LocalSites, at: Point | None, seed: int) -> Modes:
        domain, fitter = self.problem.domain, self.fitter(local)
        psi = domain.landmarks if at is None else np.array([at], dtype=float)
        with precision(self.problem.x64):
            return search(fitter, psi if follows_psi(fitter) else psi[:1], seed)

    def _preconditioner(
        self, local: LocalSites, at: Point | None, seed: int, correlates: bool
    ) -> Preconditioner:
        domain, fitter = self.problem.domain, self.fitter(local)
        modes = self.modes(local, at, seed)
        with precision(self.problem.x64):
            mixing = mixing_for(fitter, modes.best, modes.psi[0], seed) if correlates else None
            fitter = begun_with(fitter, modes.best, mixing, modes.psi[0], seed)
            if at is None and domain.axes:
                return preconditioner_over(fitter, domain, seed)
            found = preconditioner_at(fitter, domain, modes.psi[0], seed)
        return found._replace(warp=Warp.around(modes.psi[0]))

    def gaussian(self, recipe: Recipe) -> Fitted:
        """The heaviest mode's, at the median of rho. It is the same at every psi."""
        evaluator = self.evaluator(recipe.flow)
        local, seed = evaluator.family.local, recipe.seed
        modes = self.modes(local, None, seed)
        with precision(self.problem.x64):
            fitter = begun_with(self.fitter(local), modes.best, None, modes.psi[0], seed)
            found = preconditioner_at(fitter, self.problem.domain, modes.psi[0], seed)
        return Fitted(evaluator, Approximation({}, found))

    def begin(
        self,
        recipe: Recipe,
        tracked: TrackedMarginals,
        parent: Approximation | None = None,
        reports: int = FIT_REPORTS,
    ) -> Training:
        family = self.evaluator(recipe.flow).family
        inherited = family.adopted(parent.weights) if parent and parent.weights else None
        weights = inherited or family.initial_weights(recipe.seed)
        correlates = recipe.flow.family != "mean_field"
        if parent:
            preconditioner = parent.preconditioner
        else:
            preconditioner = self.start(family.local, recipe.at, recipe.seed, correlates)
        if recipe.folds and not recipe.box:  # a refinement's parent already has the folds
            with precision(self.problem.x64):
                arguments = self.problem.domain, preconditioner, recipe.folds.count, recipe.seed
                preconditioner = preconditioner_by_fold(self.fitter(family.local), *arguments)
        if recipe.flow.family == "mean_field":
            preconditioner = preconditioner.uncorrelated()
        return self._training(recipe, tracked, Approximation(weights, preconditioner), reports)

    def resume(self, recipe: Recipe, tracked: TrackedMarginals, snapshot: Snapshot) -> Training:
        weights = self.evaluator(recipe.flow).family.initial_weights(recipe.seed)
        initial = snapshot.approximation._replace(weights=weights)
        training = self._training(recipe, tracked, initial, FIT_REPORTS)
        training.restore(snapshot)
        return training

    def _training(
        self, recipe: Recipe, tracked: TrackedMarginals, initial: Approximation, reports: int
    ) -> Training:
        compiled = (
            self.evaluator(recipe.flow),
            self.chunk_program(recipe.flow, recipe.train.optimizer),
        )
        return Training(self.problem, *compiled, recipe, tracked, initial, reports)
