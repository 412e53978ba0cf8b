"""Stores the draws with which the report combines any of its sliders."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vmp_ray.inference.analysis.reweighting import ANCHOR_DRAWS, as_sliders, pool_for
from vmp_ray.inference.draws.scalars import picked
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.base import Counts, Question, StudyView
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.questions.sliders import SlidersQuestion, SlidersUnit
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import SliderCurves
from vmp_ray.units.base import Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_BYTES, _ANCHORS = 3_500_000, (4, 24)  # that the draws may add to the page, and the limits on that
_AXIS_BYTES, _SCALAR_BYTES = 6, 1.5  # for each draw, once it is compressed
_BINS = 1024  # of equally many draws, which stand for a scalar's values


class ReweightingQuestion(Question):
    def counts(self) -> Counts:
        """Weights cannot follow a second stage, or discrete latents that are drawn again."""
        plan, target = self.plan, self.plan.problem.target
        is_wanted = len(plan.problem.domain.axes) > 1 and plan.sweep.conventions.answers_referees
        if is_wanted and not (
            target.has_two_stages or target.outline.discrete or target.model.upstream
        ):
            return {ReweightingUnit: 1}
        return {}

    def units(self, study: StudyView) -> list[Unit]:
        sliders = self.plan.question(SlidersQuestion).unit(study)
        if not (self.counts() and sliders and study.has(sliders.key)):
            return []
        return [ReweightingUnit(sliders, self.plan.question(SensitivityQuestion).request.centre)]

    def results(self, study: StudyView) -> dict[str, Any]:
        keys = study.stored(self.units(study))
        return {"reweighting": keys[0]} if keys else {}


@dataclass(frozen=True)
class ReweightingUnit(UnitTraits):
    kind: ClassVar[str] = SlidersUnit.kind
    can_wait: ClassVar[bool] = True
    is_for_report: ClassVar[bool] = True
    label: ClassVar[str] = "draws for the report to reweight"
    sliders: SlidersUnit
    centre: Point

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.sliders.key, self.centre])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.sliders.vmp, self.sliders.key

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        """Its record has no arrays if the sliders cannot be combined so, or need not be."""
        with (clock := Stopwatch()).running():
            curves = SliderCurves.of(needed[self.sliders.key])
            arrays = self._arrays(engine, needed[self.sliders.vmp], curves)
        yield clock.timing.record(arrays=arrays)

    def _arrays(self, engine: Engine, vmp: Record, curves: SliderCurves) -> dict[str, np.ndarray]:
        posterior, claims = engine.posterior(vmp).growing(), self.sliders.claims
        evaluator, values = posterior.fit.evaluator, [np.unique(x).tolist() for x in curves.psi.T]
        sites = [*self.sliders.elements, *(claims.sites if claims else ())]
        if math.prod(map(len, values)) == len(curves.psi) or evaluator.budget.is_costly:
            return {}
        if not curves.scalars or any(map(posterior.programs.terms.moves, sites)):
            return {}
        each = ANCHOR_DRAWS * (_AXIS_BYTES * len(values) + _SCALAR_BYTES * len(curves.scalars))
        pool = pool_for(posterior, self.centre, values, fitting(_BYTES, int(each), *_ANCHORS))
        if not (pool and (found := as_sliders(pool, self.centre, values))):
            return {}
        draws = evaluator.constrain(np.array(self.centre), pool.values, pool.values[:, :0], sites)
        columns = np.array([*picked(draws, self.sliders.elements).values()], float)
        order, count = np.argsort(columns, axis=1), columns.shape[1]
        ends = np.linspace(0, count - 1, _BINS + 1).round().astype(int)
        arrays = {
            "first": found[0],
            "inflation": np.array([ANCHOR_DRAWS / anchor.ess for anchor in pool.anchors]),
            "bins": (np.argsort(order, axis=1) * _BINS // count).astype(np.uint16),
            "edges": np.take_along_axis(columns, order[:, ends], axis=1),
            "holds": np.empty((0, count), np.uint8),
        }
        if claims:
            holds, margins = claims.judge(engine.problem)(draws)
            arrays["holds"] = holds.astype(np.uint8)
            if np.isnan(margins).any():
                return {}
        for axis, slider in enumerate(found[1]):
            parts = slider._asdict() | {"values": np.array(values[axis])}
            arrays |= {f"{name}/{axis}": part for name, part in parts.items()}
        return arrays if np.isfinite(columns).all() else {}
