"""The compiled programs that the units in one process share."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

from vmp_ray.errors import FitError
from vmp_ray.inference.analysis.scorer import Scorer
from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.cut.posterior import CutPosterior, RowPrograms
from vmp_ray.inference.cut.reference import RowSampler
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.posterior.pool import Pool
from vmp_ray.inference.posterior.posterior import Posterior, Programs
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.nuts import Sampler
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.training.recipes import Recipe
from vmp_ray.inference.training.trainer import KEPT, Trainer
from vmp_ray.store import records
from vmp_ray.store.files import Record

Built = TypeVar("Built")


class Engine:
    def __init__(self, problem: Problem, devices: Sequence[Any] = ()) -> None:
        self.problem, self._devices = problem, devices
        self._trainers: dict[Folds | None, Trainer] = {None: Trainer(problem, devices)}
        self.scorers: dict[Any, Scorer] = {}
        self._nuts = cache(self._nuts_of)
        self.programs = lru_cache(KEPT)(self._programs)
        self._last_pool: tuple[Any, Pool | None] = None, None
        self._last: dict[type, dict[Hashable, Any]] = {}

    def trainer(self, folds: Folds | None = None) -> Trainer:
        if folds and folds not in self._trainers:
            self._trainers[folds] = Trainer(self.problem.holding_out(folds), self._devices)
        return self._trainers[folds]

    def sampler(self, flow: FlowSettings) -> Sampler | RowSampler:
        if self.problem.target.model.upstream:
            programs = self.programs(self.trainer().evaluator(flow))
            return self.last(RowSampler, flow, partial(RowSampler, self.problem, programs))
        return self._nuts(self.problem.local(flow))

    def _nuts_of(self, local: LocalSites) -> Sampler:
        return Sampler(self.problem, self.trainer().fitter(local), local)

    def fitted(self, record: Record) -> Fitted:
        recipe = records.recipe_of(record)
        return Fitted(
            self.trainer(recipe.folds).evaluator(recipe.flow), records.approximation_of(record)
        )

    def searched_modes(self, recipe: Recipe) -> Modes:
        trainer = self.trainer()
        return trainer.modes(trainer.evaluator(recipe.flow).family.local, None, recipe.seed)

    def _programs(self, evaluator: Evaluator) -> Any:
        kind = RowPrograms if self.problem.target.model.upstream else Programs
        return kind(evaluator, partial(self.trainer().fitter, evaluator.family.local))

    def posterior(
        self, record: Record, vmp: Record | None = None, *, pools: bool = True
    ) -> Posterior:
        """The modes and pool are the VMP's. A fit to folds, of another posterior, has none."""
        fit, vmp = self.fitted(record), vmp or record

        def search() -> Modes | None:
            with suppress(FitError):  # a stored fit opens, even if its model would be refused
                return self.searched_modes(records.recipe_of(vmp))
            return None

        programs = self.programs(fit.evaluator)
        if self.problem.target.model.upstream:
            pool: Any = self._pool(programs, vmp)
            return CutPosterior(fit, programs, pool=pool, has_flow=False)
        if fit.evaluator.family.target.weights.folds:
            return Posterior(fit, programs)
        known = records.modes_of(vmp), search, self._pool(programs, vmp) if pools else None
        return Posterior(fit, programs, *known, has_flow=records.has_flow(record))

    def last(self, kind: type[Built], key: Hashable, build: Callable[[], Built]) -> Built:
        """The last of each kind is kept, since several units in a row need the same."""
        if key not in self._last.get(kind, {}):
            self._last[kind] = {key: build()}
        return self._last[kind][key]

    def keep_pool(self, vmp: Record, pool: Pool) -> None:
        """Its stored terms then serve every unit in this process."""
        self._last_pool = vmp.meta["anchors"], pool

    def _pool(self, programs: Programs, vmp: Record) -> Pool | None:
        if not (anchors := records.anchors_of(vmp)):
            return None
        if self._last_pool[0] != vmp.meta["anchors"]:
            self.keep_pool(vmp, programs.pool_of(anchors, vmp.arrays["pool/log_normalisers"]))
        return self._last_pool[1]
