"""A trained VMP with its plan and its units of work. Python's classes and the commands use it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from vmp_ray.api.reports import mend_report
from vmp_ray.api.saving import save_run, storable_inputs
from vmp_ray.binding.audit import WIDTHS
from vmp_ray.binding.binding import Binding
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import Inputs, with_truth
from vmp_ray.errors import InputError, note
from vmp_ray.frontends.numpyro import function_of
from vmp_ray.inference.model.upstream import NO_FLOW
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.questions import draw_doubts
from vmp_ray.questions.functions import UserFunction
from vmp_ray.questions.predictive.question import PredictiveQuestion
from vmp_ray.questions.selection.question import SelectionQuestion
from vmp_ray.questions.selection.request import SelectionPlan
from vmp_ray.questions.selection.unit import SelectionResult
from vmp_ray.reporting.terminal.bar import show_training, working
from vmp_ray.reporting.terminal.verdict import EarlyVerdict
from vmp_ray.source.live_source import source_of
from vmp_ray.source.model_source import ModelSource
from vmp_ray.store import migrations
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest, of_model
from vmp_ray.store.ledger import damage
from vmp_ray.store.records import has_flow
from vmp_ray.store.results import Outcome
from vmp_ray.store.run_directory import RunDirectory, unit_file
from vmp_ray.store.staging import copy_run
from vmp_ray.store.units import InMemory
from vmp_ray.study.conclusion import finish_here, outcome_of
from vmp_ray.study.mending import mend, stored_plan
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.schema import Select
from vmp_ray.units.base import Unit, run_here
from vmp_ray.units.engine import Engine
from vmp_ray.units.fit import FitUnit, flow_for
from vmp_ray.units.search import Settings


class Fit:
    """Whatever else is asked of it is computed in this process, and kept in memory."""

    def __init__(
        self, plan: Plan, engine: Engine, vmp: tuple[str, Record], data: Data, origin: Any = None
    ) -> None:
        """The origin is the user's own function, or its source. It is what `save` stores."""
        self.plan, self.engine, self.data = plan, engine, data
        self.vmp_key, self.records = vmp[0], dict([vmp])
        self.posterior = engine.posterior(vmp[1])
        self.stored_mode_doubts = draw_doubts.mode_doubts(self.posterior.stored_modes)
        self.on_progress: Callable[[Unit, TrainingReport | None], None] = lambda unit, report: None
        self.known_outcome: Outcome | None = None
        self._origin = function_of(plan.problem.target) if origin is None else origin
        self._name = "audit" if plan.varied_priors else "fit"
        self._vp_settings: Settings = {}
        self._wider: dict[tuple[str, ...], Fit] = {}

    @classmethod
    def trained(cls, plan: Plan, data: Data, origin: Any = None) -> Self:
        engine, unit = Engine(plan.problem), plan.fit(None, 0, {})
        show_progress = partial(show_training, "Training", unit.recipe)
        with working("Fitting"):
            record = run_here(unit, engine, on_report=show_progress)
        return cls(plan, engine, (unit.key, record), data, origin)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {axis.name: (axis.low, axis.high) for axis in self.plan.problem.domain.axes}

    @property
    def model_name(self) -> str:
        """With a checksum of its source, so that an edited model has another."""
        return _model_name(source) if (source := self._source()) else repr(self._origin)

    def _source(self) -> ModelSource | None:
        if isinstance(self._origin, ModelSource):
            return self._origin
        with suppress(Exception):  # not every function has text
            return source_of(self._origin, function_of(self.plan.problem.target))
        return None

    def _source_files(self) -> Mapping[str, str]:
        return source.files if (source := self._source()) else {}

    @property
    def outcome(self) -> Outcome:
        if self.known_outcome is None:
            self.known_outcome = self.finished(for_report=False)
        return self.known_outcome

    def finished(self, *, for_report: bool, announces: bool = False) -> Outcome:
        """The rest of the study, done in this process."""
        state = StudyState(self.plan, InMemory(self.records))
        on_end = (
            EarlyVerdict(state, note, for_report=for_report).review if announces else lambda: None
        )
        with working("Checking the fit"):
            finish_here(state, self.record, for_report=for_report, on_end=on_end)
        for text in self.plan.question(PredictiveQuestion).unchecked_sites(state):
            note(f"Note: {text}.")
        return replace(outcome_of(state, self._name), source=self._source_files)

    def record(self, unit: Unit, *, keep: bool = True) -> Record:
        """A unit's result, computed here if it is not known yet."""

        def on_report(report: TrainingReport) -> None:
            assert isinstance(unit, FitUnit)
            show_training(unit.label, unit.recipe, report)
            self.on_progress(unit, report)

        if unit.key not in self.records:
            self.on_progress(unit, None)
            with working(unit.label):
                self.records[unit.key] = run_here(unit, self.engine, self.records, on_report)
        return self.records[unit.key]

    def covering(self, values: Mapping[str, Any]) -> "Fit":
        """Itself, unless these values change the width of noise, which then needs another fit."""
        plan, widths = self.plan, self.plan.problem.noise_widths(values)
        if not (names := tuple(sorted(name for name in widths if np.any(values[name] != 1)))):
            return self
        if names not in self._wider:
            note(f"Note: the audit left out {', '.join(names)}, so the model is fitted again.")
            ranges = {**plan.sweep.hyperparameters, **dict.fromkeys(names, WIDTHS)}
            sweep = replace(plan.sweep, hyperparameters=ranges)
            problem = Binding(sweep, function_of(plan.problem.target)).problem(self.data)
            wider = Plan(sweep, problem, plan.functions, plan.extension)
            self._wider[names] = Fit.trained(wider, self.data)
        return self._wider[names]

    @cached_property
    def with_flow(self) -> Posterior:
        """If the VMP is its pool, its flow is trained now."""
        if has_flow(vmp := self.records[self.vmp_key]):
            return self.posterior
        return self.engine.posterior(self.record(flow_for(self.vmp_key, vmp)), vmp)

    def refit(self, point: Point) -> Posterior:
        record = self.record(self.plan.fit(point, 0, self._vp_settings))
        return self.engine.posterior(record, self.records[self.vmp_key])

    def select(self, select: Select, function: UserFunction | None) -> SelectionResult:
        if self.plan.problem.target.model.upstream:
            raise InputError(f"select needs a flow, and {NO_FLOW}")
        select = with_truth(select, Path.cwd(), self.plan.extension)
        plan = SelectionPlan(select, self.plan.problem, function, self.plan.sweep.conventions)
        for unit in plan.units(self.vmp_key, self.records.__getitem__):
            record = self.record(unit, keep=not callable(function))
        found = SelectionResult.of(record.meta)
        doubts = [*self.plan.problem.doubts, *self.stored_mode_doubts, *found.result.warnings]
        return replace(found, result=replace(found.result, warnings=doubts))

    def save(self, directory: RunDirectory) -> Path:
        inputs = storable_inputs(self._name, self.plan, self.data, self._origin)
        return save_run(directory, inputs, self.plan.problem, self.records, self.record)


class StoredFit(Fit):
    """That of a finished run, whose directory also keeps the units that are computed later."""

    def __init__(self, directory: RunDirectory) -> None:
        directory.check_finished()
        inputs = directory.inputs()  # which are checked before any is executed
        stored = stored_plan(directory, inputs)
        mend(directory, lambda: stored)
        migrations.note_kept_widths(stored.problem)
        outcome = directory.outcome()
        results = outcome.results
        if not directory.has(results.vmp):
            raise damage(directory.path / unit_file(results.vmp), "it holds the fit itself")
        mend_report(directory)
        plan, lacking = _in_hindsight(stored, inputs)
        vmp = results.vmp, directory.get(results.vmp)
        super().__init__(plan, Engine(plan.problem), vmp, inputs.data)
        self.directory, self.stored_mode_doubts = directory, results.mode_doubts
        self._vp_settings = results.settings["vp"]
        results = replace(results, warnings=[*lacking, *results.warnings])
        self.known_outcome = replace(outcome, results=results)

    def _source(self) -> ModelSource:
        return self.directory.stored.source()

    def finished(self, *, for_report: bool, announces: bool = False) -> Outcome:
        return self.outcome

    def record(self, unit: Unit, *, keep: bool = True) -> Record:
        if unit.key not in self.records and self.directory.has(unit.key):
            self.records[unit.key] = self.directory.get(unit.key)
        is_new = unit.key not in self.records
        record = super().record(unit)
        if keep and is_new:
            with suppress(OSError):  # a read-only run can still be used
                self.directory.put(unit.key, record)
                self.directory.ledger.enter([unit_file(unit.key)])
        return record

    def save(self, directory: RunDirectory) -> Path:
        return copy_run(self.directory, directory)


def _model_name(source: ModelSource) -> str:
    return f"{source.entry}:{source.function}, checksum {digest(of_model(source))[:8]}"


def _in_hindsight(stored: Plan, inputs: Inputs) -> tuple[Plan, list[str]]:
    """The plan that these inputs have, and the warnings that the stored plan's results lack."""
    if stored.sweep.conventions == inputs.sweep.conventions:
        return stored, []
    plan, lacking = Plan.of(inputs, stored.problem), migrations.code_doubts(inputs, stored.problem)
    selections = (each.question(SelectionQuestion).selections for each in (stored, plan))
    for then, now in zip(*selections, strict=True):
        lacking += migrations.selection_doubts(now.name, now.check, has_new_key=then.key != now.key)
    for warning in lacking:  # no TrustWarning, which a released program may treat as an error
        note(f"Warning: {warning}.")
    return plan, lacking
