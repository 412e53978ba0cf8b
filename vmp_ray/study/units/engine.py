"""The compiled programs that the units in one process share."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from vmp_ray.inference.analysis.scorer import Scorer
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.mcmc.nuts import Sampler
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.training.trainer import Trainer
from vmp_ray.store import records
from vmp_ray.store.files import Record


class Engine:
    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        self.problem, self._devices = problem, devices
        self._trainers: dict[Folds | None, Trainer] = {None: Trainer(problem, devices)}
        self.scorers: dict[Any, Scorer] = {}
        self.sampler = cache(self._sampler)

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
