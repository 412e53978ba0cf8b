"""Draws, checks and corrects the VMP wherever the report's sliders can go."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from vmp_ray.inference.analysis.slider_values import reachable
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.scalars import picked, plotted_elements
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.base import Counts, Question, StudyView
from vmp_ray.questions.draws_along import DrawsAlong
from vmp_ray.questions.selection.question import SelectionQuestion
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import SliderCurves
from vmp_ray.units.base import CORRECTION, SHORT, Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_MAX_ANCHORS = 12  # as many as have panels of their own in the report
_SECONDS, _MOST_POINTS = 16, 800  # for all the points, which then add about 1 MB to the page
_CORRECTING_BUDGET = 1 / 2  # for the first rounds at all the points together, where they need one
_COPY_OPERATIONS = 5  # for each value that is drawn
# At each point. A costly model gets fewer draws, and has fewer quantiles taken from them.
_DRAWS, _LEAST_DRAWS, _CHECK_SECONDS, _DRAWING_SECONDS = 4096, 512, 0.1, 0.2
_LEVELS = 13, 25
_FURTHEST_SCORE = 2.75  # of a quantile: about a dozen of the draws lie beyond it
_POINTS = 13  # in one correction: as many as an axis has


class SlidersQuestion(Question):
    def counts(self) -> Counts:
        return {SlidersUnit: 1} if self.plan.problem.domain.axes else {}

    def units(self, study: StudyView) -> list[Unit]:
        unit = self._unit(study)
        return [unit, *self._corrections(study, unit)] if unit else []

    def results(self, study: StudyView) -> dict[str, Any]:
        if not (stored := study.stored(self.units(study))):
            return {}
        explorer, *corrections = stored
        return {"explorer": explorer, "corrections": corrections}

    @cached_property
    def _elements(self) -> dict[str, tuple[int, ...]]:
        """By site, those that the sliders move."""
        plan, outline = self.plan, self.plan.problem.target.outline
        groups = [plan.question(SensitivityQuestion).request.sites]
        if plan.compare.methods:
            groups.append(plan.sites)
        elements: dict[str, tuple[int, ...]] = {}
        for sites in groups:
            shapes = {site: outline[site].shape for site in sites}
            elements |= plotted_elements(shapes, outline.constant_elements)
        if featured := plan.extension.featured_site:
            elements.pop(featured.name, None)
        return elements

    def _unit(self, study: StudyView) -> "SlidersUnit | None":
        plan, selected = self.plan, self.plan.question(SelectionQuestion).selected(study)
        if not (plan.problem.domain.axes and study.vmp) or selected is None:
            return None
        centre = plan.question(SensitivityQuestion).request.centre
        compared = plan.points if plan.compare.methods else []
        anchors = dict.fromkeys([*selected, *compared[:1], centre, *compared])
        return SlidersUnit(study.vmp.key, tuple(anchors)[:_MAX_ANCHORS], self._elements)

    def _corrections(self, study: StudyView, unit: "SlidersUnit") -> list["SlidersCorrection"]:
        if not study.has(unit.key):
            return []
        return study.remembered(
            (SlidersCorrection, unit.key),
            lambda: SlidersCorrection.covering(unit, SliderCurves.of(study.get(unit.key))),
        )


def _affordable_points(fit: Fitted) -> int:
    """At each, one pass draws and two check. A deterministic site may be larger than the flow."""
    family, budget = fit.evaluator.family, fit.evaluator.budget
    target = family.target
    with precision(fit.evaluator.x64):
        each = family.scoring_operations
    each += _COPY_OPERATIONS * sum(
        math.prod(target.outline[site].shape) for site in target.outline.reported
    )
    count = budget.scored(_DRAWS, _CHECK_SECONDS, _LEAST_DRAWS)
    return int(min(_SECONDS * ONE_SECOND / (3 * count * each), _MOST_POINTS))


@dataclass(frozen=True)
class SlidersUnit(UnitTraits):
    kind: ClassVar[str] = "explorer"  # as run directories name it
    is_for_report: ClassVar[bool] = True
    label: ClassVar[str] = "the report's sliders"
    vmp: str
    anchors: tuple[Point, ...]  # the selected, central and compared values
    elements: Mapping[str, tuple[int, ...]]

    @property
    def key(self) -> str:
        return f"explorer-{digest(asdict(self))}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        along, clock = DrawsAlong(engine.corrector(needed[self.vmp])), Stopwatch()
        corrector, warp = along.corrector, along.corrector.fit.approximation.preconditioner.warp
        with clock.running():
            lines = reachable(warp, self.anchors, 0)
            awaiting = map(along.need, filter(along.awaits_correction, lines))
            cost = sum(corrector.least_budget(need.corrections) for need in awaiting) / len(lines)
            most = min(
                _affordable_points(corrector.fit), _CORRECTING_BUDGET / cost if cost else np.inf
            )
            points = reachable(warp, self.anchors, int(most))
            curves = slider_curves(along, engine.problem, points, self.elements, corrects=False)
        yield curves.record(clock.timing)


@dataclass(frozen=True)
class SlidersCorrection(UnitTraits):
    kind: ClassVar[str] = CORRECTION
    worker_share: ClassVar[Fraction] = SHORT
    can_wait: ClassVar[bool] = True
    is_for_report: ClassVar[bool] = True
    label: str
    sliders: SlidersUnit
    points: tuple[Point, ...]

    @classmethod
    def covering(cls, sliders: SlidersUnit, curves: SliderCurves) -> list["SlidersCorrection"]:
        """Neighbours are alike in cost, so they are dealt out in turn."""
        points = tuple(map(tuple, curves.psi[curves.awaiting].tolist()))
        count = -(-len(points) // _POINTS)
        return [
            cls(f"correction of the sliders, part {n + 1} of {count}", sliders, points[n::count])
            for n in range(count)
        ]

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.sliders.key, self.points])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.sliders.needs

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        along, clock = DrawsAlong(engine.corrector(needed[self.sliders.vmp])), Stopwatch()
        with clock.running():
            elements = self.sliders.elements
            curves = slider_curves(along, engine.problem, self.points, elements, corrects=True)
        yield curves.record(clock.timing)


@np.errstate(all="ignore")
def slider_curves(
    along: DrawsAlong,
    problem: Problem,
    points: Sequence[Point],
    elements: Mapping[str, tuple[int, ...]],
    *,
    corrects: bool,
) -> SliderCurves:
    count = along.corrector.fit.evaluator.budget.drawn(_DRAWS, _DRAWING_SECONDS, _LEAST_DRAWS)
    levels = int(np.clip(count**0.5 / 2, *_LEVELS))
    shares = special.ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, levels))
    quantiles, columns = [], {}
    for psi in points:
        if elements:
            draws = along.draws(psi, count, elements, corrects=corrects)
            columns = picked(draws, elements, problem.labels)
        matrix = np.array([*columns.values()], dtype=float).reshape(-1, count)
        quantiles.append(np.quantile(np.sort(matrix), shares, axis=1).T)
    verdicts = [along.need(psi).verdict for psi in points]
    return SliderCurves(
        list(columns),
        verdicts,
        count,
        np.array(points),
        shares,
        np.array(quantiles),
        marks=[along.marks.get(psi, bare) for psi, bare in zip(points, verdicts, strict=True)],
        awaiting=[n for n, psi in enumerate(points) if elements and along.awaits_correction(psi)],
    )
