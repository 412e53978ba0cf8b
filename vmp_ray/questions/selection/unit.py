"""The unit that chooses psi by one criterion, and says what to bear in mind about the choice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from vmp_ray.inference.analysis import corrected_value
from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.analysis.estimators import Estimator, Question
from vmp_ray.inference.analysis.optimum import Optimum, Selector
from vmp_ray.inference.analysis.scorer import Scorer
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.approximation.family import Family
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Box, Domain, describe
from vmp_ray.inference.verdicts import EDGE, MAX_CRITERION_NOISE
from vmp_ray.questions.draw_doubts import flow_doubts
from vmp_ray.questions.functions import UserFunction, identity_of, loaded
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Choice, Findings
from vmp_ray.store.rows import Row, Tables, tables_of
from vmp_ray.sweep.schema import Select
from vmp_ray.units.base import UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_OFF = "So the choice and its value may be off"
_MOVED = "The value is from corrected draws, but the best choice may lie elsewhere"
_ONE_MODE = "The ELPD is that of one mode"
Regions = dict[str, tuple[float, float]]


@dataclass
class SelectionRow(Row):
    table = "selections"
    hyperparameter: str
    selected: float
    low: float
    high: float
    held: bool
    value: float
    se: float


@dataclass
class ProfileRow(Row):
    table = "profiles"
    hyperparameter: str
    at: float
    value: float
    margin: float
    as_good: bool


@dataclass(frozen=True, kw_only=True)
class SelectionResult(Findings):
    result: Choice


@dataclass(frozen=True)
class SelectionUnit(UnitTraits):
    kind: ClassVar[str] = "selection"
    key: str
    label: str
    select: Select
    function: UserFunction | None
    box: Box
    vmp: str  # the fit that users draw from
    fit: str  # the fit that the criterion is computed from
    first: str | None  # the selection that this one refines
    question: Question  # without the function, which each process loads for itself
    doubts: tuple[str, ...]  # about the request

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(key for key in (self.vmp, self.fit, self.first) if key)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        clock, domain = Stopwatch(), engine.problem.domain
        with clock.running():
            posterior = engine.posterior(needed[self.fit], needed[self.vmp])
            fit, scorer = posterior.fit, self._scorer(engine, posterior.fit)
            selector = Selector(scorer, fit.approximation, self.box)
            best = selector.optimum()
            warnings, estimates = [*self.doubts, *self._edges(domain, fit, best)], None
            if self.first or not self.select.refine:  # a first round's value is not reported
                estimates, doubts = self._revised(engine, needed, posterior, best)
                warnings += doubts
            final = best.estimates if estimates is None else estimates
            value, se, noise_se = selector.value_of(final)
            if scorer.estimator.is_in_nats and not noise_se < MAX_CRITERION_NOISE:
                warnings.append(f"the estimate has a Monte Carlo error of {noise_se:.2g}")
            warnings += scorer.estimator.doubts(fit, best.psi, scorer.estimator.pool(final))
        regions = {domain.names[axis]: profile.region for axis, profile in best.profiles.items()}
        profiles = _profile_rows(domain, best)
        if self.first:  # a refined fit knows nothing outside its box, so the first round fills in
            first = SelectionResult.of(needed[self.first].meta)
            regions, profiles = self._widened(domain, regions, profiles, first)
        warnings += [
            f"the criterion does not choose {axis.name}: its whole range is as good"
            for axis in domain.axes
            if regions.get(axis.name) == (axis.low, axis.high)
        ]
        psi = domain.values(best.psi)
        choice = Choice(
            psi, value, se, warnings, regions, noise_se, corrected=estimates is not None
        )
        tables: Tables = {ProfileRow.table: []} | tables_of([*_selection_rows(choice), *profiles])
        yield SelectionResult(tables, result=choice).record(clock.timing)

    def _scorer(self, engine: Engine, fit: Fitted) -> Scorer:
        asked = [self.select.criterion, self.question, identity_of(self.function)]
        if (key := (fit.evaluator, digest(asked))) not in engine.scorers:
            estimator = self._estimator(engine.problem, fit.evaluator.family)
            engine.scorers[key] = Scorer(fit.evaluator, estimator)
        return engine.scorers[key]

    def _estimator(self, problem: Problem, family: Family) -> Estimator:
        live = loaded(self.function, problem) if self.function else None
        return CRITERIA[self.select.criterion].build(family, self.question._replace(function=live))

    def _revised(
        self, engine: Engine, needed: Mapping[str, Record], posterior: Posterior, best: Optimum
    ) -> tuple[np.ndarray | None, list[str]]:
        """Corrected estimates, and the doubts that remain. The search itself used the bare flow."""
        psi = tuple(best.psi.tolist())
        where = describe(engine.problem.domain.values(psi), 4)
        if folds := posterior.fit.evaluator.family.target.weights.folds:
            estimates, count = corrected_value.of_folds(
                posterior, best.psi, best.estimates, is_powered=self.question.is_powered
            )
            doubts = []
            if count:
                doubts.append(
                    f"{count} of {folds.count} folds' fits stay doubtful there, so the ELPD may "
                    "be off"
                )
            vmp = engine.posterior(needed[self.vmp])
            missed = vmp.need(psi)._replace(checks=[])
            return estimates, doubts + flow_doubts(vmp, missed, where, _ONE_MODE)
        need, estimates = posterior.need(psi), None
        if self._scorer(engine, posterior.fit).estimator.is_of_draws:
            build = partial(self._estimator, engine.problem)
            estimates = corrected_value.of_draws(posterior, psi, need, build)
        return estimates, flow_doubts(posterior, need, where, _OFF if estimates is None else _MOVED)

    def _edges(self, domain: Domain, fit: Fitted, best: Optimum) -> list[str]:
        warp, warnings = fit.approximation.preconditioner.warp, []
        at, low, high = (warp.share(psi) for psi in (best.psi, *self.box))
        for index in best.profiles:
            axis = domain.axes[index]
            chosen = f"{axis.name}={best.psi[index]:.4g} is at the edge of"
            if min(at[index], 1 - at[index]) < EDGE:
                is_cut = (
                    axis.name in fit.evaluator.family.target.weights.temper and best.psi[index] == 0
                )
                advice = "" if is_cut else ", so a better value may lie beyond"
                warnings.append(f"{chosen} its range, {axis.rho}{advice}")
            elif min(at[index] - low[index], high[index] - at[index]) < EDGE:
                warnings.append(f"{chosen} the refined range, so the first fit had misplaced it")
        return warnings

    def _widened(
        self, domain: Domain, regions: Regions, profiles: list[ProfileRow], first: SelectionResult
    ) -> tuple[Regions, list[ProfileRow]]:
        lowest, highest = domain.values(self.box.low), domain.values(self.box.high)
        widened = {}
        for name, (low, high) in regions.items():
            wide_low, wide_high = first.result.region[name]
            widened[name] = (
                min(low, wide_low) if low <= lowest[name] else low,
                max(high, wide_high) if high >= highest[name] else high,
            )
        outside = [
            row
            for row in (ProfileRow(**stored) for stored in first.tables[ProfileRow.table])
            if not lowest[row.hyperparameter] <= row.at <= highest[row.hyperparameter]
        ]
        order = domain.names.index
        return widened, sorted(profiles + outside, key=lambda r: (order(r.hyperparameter), r.at))


def _profile_rows(domain: Domain, best: Optimum) -> list[ProfileRow]:
    return [
        ProfileRow(domain.names[axis], at, value, margin, bool(as_good))
        for axis, profile in best.profiles.items()
        for at, value, margin, as_good in zip(
            profile.psi, profile.value, profile.margin, profile.as_good, strict=True
        )
    ]


def _selection_rows(choice: Choice) -> Iterator[SelectionRow]:
    for name, selected in choice.psi.items():
        low, high = choice.region.get(name, (selected, selected))
        held = name not in choice.region
        yield SelectionRow(name, selected, low, high, held, choice.value, choice.se)
