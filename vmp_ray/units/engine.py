"""The compiled programs that the units in one process share."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

from vmp_ray.errors import FitError
from vmp_ray.inference.analysis.scorer import Scorer
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.corrector import Corrector
from vmp_ray.inference.samplers.nuts import Sampler
from vmp_ray.inference.samplers.spaces import Kernels
from vmp_ray.inference.training.recipes import Recipe
from vmp_ray.inference.training.trainer import Trainer
from vmp_ray.store import records
from vmp_ray.store.files import Record


class Engine:
    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        self.problem, self._devices = problem, devices
        self._trainers: dict[Folds | None, Trainer] = {None: Trainer(problem, devices)}
        self.scorers: dict[Any, Scorer] = {}
        self.sampler = cache(self._sampler)
        self._kernels = cache(lambda evaluator: Kernels(evaluator.family))

    def trainer(self, folds: Folds | None = None) -> Trainer:
        if folds and folds not in self._trainers:
            self._trainers[folds] = Trainer(self.problem.holding_out(folds), self._devices)
        return self._trainers[folds]

    def _sampler(self, local: LocalSites) -> Sampler:
        return Sampler(self.problem, self.trainer().fitter(local), local)

    def fitted(self, record: Record) -> Fitted:
        recipe = records.recipe_of(record)
        return Fitted(
            self.trainer(recipe.folds).evaluator(recipe.flow), records.approximation_of(record)
        )

    def searched_modes(self, recipe: Recipe) -> Modes:
        trainer = self.trainer()
        return trainer.modes(trainer.evaluator(recipe.flow).family.local, None, recipe.seed)

    def corrector(self, record: Record, vmp: Record | None = None) -> Corrector:
        """The modes are those of the VMP. A fit to folds has another posterior, so it has none."""
        fit, vmp = self.fitted(record), vmp or record

        def search() -> Modes | None:
            with suppress(FitError):  # a stored fit opens, even if its model would be refused
                return self.searched_modes(records.recipe_of(vmp))
            return None

        fitter = partial(self.trainer().fitter, fit.evaluator.family.local)
        parts = fit, self._kernels(fit.evaluator), fitter
        if fit.evaluator.family.target.weights.folds:
            return Corrector(*parts, None, lambda: None)
        return Corrector(*parts, records.modes_of(vmp), search)
