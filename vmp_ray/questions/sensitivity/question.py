"""The unit that checks the VMP, and follows the posterior along each axis."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, ClassVar

import pandas as pd

from vmp_ray.errors import located, without_secrets
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.allowance import STUDY_BUDGET
from vmp_ray.questions.base import Counts, Frames, Question, StudyView
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.draw_doubts import mode_doubts
from vmp_ray.questions.functions import loaded, name_of, per_draw, trial_draws
from vmp_ray.questions.predictive.check import Unchecked, predictive_check
from vmp_ray.questions.sensitivity.curves import (
    SensitivityRequest,
    SensitivityRow,
    axis_tables,
    sensitivity_request,
    with_axes,
)
from vmp_ray.questions.sensitivity.trust import TrustRow, trust_doubts, trust_table
from vmp_ray.store import migrations
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Tables
from vmp_ray.units.base import CORRECTION, SHORT, Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch


@dataclass(frozen=True)
class Diagnosis(Findings):
    mode_doubts: list[str] = field(default_factory=list)
    axes_to_correct: list[int] = field(default_factory=list)  # only stored runs have any
    is_correctable: bool = False  # whether the study can afford chains at every value
    simulation_error: str = ""  # that left it with no predictive check


def diagnose(
    posterior: Posterior,
    problem: Problem,
    request: SensitivityRequest,
    listed: Iterable[Point] = (),
) -> Diagnosis:
    """The tables `trust`, `sensitivity` and `influence`."""
    axes = range(len(problem.domain.axes))
    curves = [axis_tables(posterior, problem, request, axis) for axis in axes]
    trust = trust_table(posterior, problem.domain, request.centre, listed)
    hardest = posterior.least_budget(2 if problem.target.has_two_stages else 1, "chains")
    return Diagnosis(
        with_axes(trust, curves),
        mode_doubts(posterior.modes),
        is_correctable=hardest <= STUDY_BUDGET,
    )


@dataclass(frozen=True)
class DiagnosisUnit(UnitTraits):
    kind: ClassVar[str] = "diagnosis"
    label: ClassVar[str] = "trust map and sensitivity"
    vmp: str
    points: tuple[Point, ...]
    request: SensitivityRequest

    @property
    def key(self) -> str:
        return f"diagnosis-{digest([self.vmp, self.points, self.request.key])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        posterior, clock = engine.posterior(needed[self.vmp]).growing(), Stopwatch()
        with clock.running():
            found = diagnose(posterior, engine.problem, self.request, self.points)
            unchecked = Unchecked()
            try:
                tables, unchecked = predictive_check(posterior, engine.problem, self.request.centre)
                found.tables.update(tables)
            except Exception as error:  # a model that can be fitted need not be able to simulate
                found = replace(found, simulation_error=without_secrets(located(error, ())[1]))
        yield unchecked.record(found, clock.timing)


@dataclass(frozen=True)
class AxisCorrection(UnitTraits):
    """Draws the curves along one axis again, for a stored diagnosis that has the bare flow's."""

    kind: ClassVar[str] = CORRECTION
    worker_share: ClassVar[Fraction] = SHORT
    can_wait: ClassVar[bool] = True
    label: str
    diagnosis: DiagnosisUnit
    axis: int

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.diagnosis.vmp, self.diagnosis.request.key, self.axis])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.diagnosis.needs

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        posterior, clock = engine.posterior(needed[self.diagnosis.vmp]).growing(), Stopwatch()
        with clock.running():
            tables = axis_tables(posterior, engine.problem, self.diagnosis.request, self.axis)
        yield Findings(tables).record(clock.timing)


class SensitivityQuestion(Question):
    def __init__(self, plan: BasePlan) -> None:
        super().__init__(plan)
        self.request = sensitivity_request(plan.problem, plan.sweep.sensitivity, plan.functions)

    def check(self) -> None:
        problem = self.plan.problem
        for function in self.request.functions:
            with precision(problem.x64):
                per_draw(name_of(function), loaded(function, problem), trial_draws(problem))

    def description(self) -> list[str]:
        return ["the trust map, sensitivity to each hyperparameter, and the report's sliders"]

    def key_parts(self) -> list[Any]:
        return [self.request.key]

    def counts(self) -> Counts:
        return {DiagnosisUnit: 1}

    def units(self, study: StudyView) -> list[Unit]:
        unit = self.diagnosis(study)
        return [unit, *self._corrections(study, unit)] if unit else []

    def diagnosis(self, study: StudyView) -> DiagnosisUnit | None:
        if not (vmp := study.vmp):
            return None
        return study.remembered((DiagnosisUnit, vmp.key), lambda: self._diagnosis(study, vmp.key))

    def _diagnosis(self, study: StudyView, vmp: str) -> DiagnosisUnit:
        """Its request has the suffix that keeps all of this study's movements in one unit."""
        request = self.request
        bare = DiagnosisUnit(vmp, tuple(self.plan.points), request)
        keys = [bare.key, *(unit.key for unit in self._corrections(study, bare))]
        if self.plan.audited_priors:
            keys.append(migrations.earlier_audit_key(vmp, request.centre, request.sites))
        suffix = migrations.movement_key_suffix(all(map(study.has, keys)))
        return replace(bare, request=replace(request, key_suffix=suffix))

    def _corrections(self, study: StudyView, unit: DiagnosisUnit | None) -> list[Unit]:
        if not (unit and study.has(unit.key)):
            return []
        names = self.plan.problem.domain.names
        axes = study.remembered(
            (AxisCorrection, unit.key),
            lambda: Diagnosis.of(study.get(unit.key).meta).axes_to_correct,
        )
        return [
            AxisCorrection(f"correction of the sensitivity to {names[axis]}", unit, axis)
            for axis in axes
        ]

    def diagnosed(self, study: StudyView) -> Diagnosis:
        """Its findings are empty if it failed."""
        return study.found(Diagnosis, self.diagnosis(study)) or Diagnosis()

    def tables(self, study: StudyView) -> Tables:
        corrections = self._corrections(study, self.diagnosis(study))
        axes = [found.tables for unit in corrections if (found := study.found(Findings, unit))]
        return with_axes(self.diagnosed(study).tables, axes)

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        diagnosis = self.diagnosed(study)
        doubts = list(diagnosis.mode_doubts)
        if diagnosis.is_correctable:
            doubts += _uncorrected_values(tables.get(SensitivityRow.table))
        elif TrustRow.table in tables:
            doubts += trust_doubts(tables[TrustRow.table], self.plan)
        return doubts

    def results(self, study: StudyView) -> dict[str, Any]:
        centre = self.plan.values(self.request.centre)
        return {"centre": centre, "mode_doubts": self.diagnosed(study).mode_doubts}


def _uncorrected_values(curves: pd.DataFrame | None) -> list[str]:
    if curves is None:
        return []
    doubtful = curves[curves["doubtful"]].drop_duplicates(["hyperparameter", "value"])
    return [
        f"the sensitivity to {name} could not be corrected at {name} = "
        f"{', '.join(f'{value:.3g}' for value in rows['value'])}. The method auto of sample has a "
        "larger budget for those values"
        for name, rows in doubtful.groupby("hyperparameter", sort=False)
    ]
