"""The unit that draws and checks the VMP wherever the report's sliders can go."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from vmp_ray.inference.analysis.slider_stops import reachable
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.draws.scalars import picked
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import SliderCurves
from vmp_ray.units.engine import Engine
from vmp_ray.units.stops import Stops
from vmp_ray.units.stopwatch import Stopwatch

MAX_ANCHORS = 12  # as many as have panels of their own in the report
_SECONDS, _MOST_POINTS = 16, 800  # for all the points, which then add about 1 MB to the page
_CORRECTING_BUDGET = 1 / 2  # for the first rounds at all the points together, where they need one
_COPY_OPERATIONS = 5  # for each value that is drawn
# At each point. A costly model gets fewer draws, and has fewer quantiles taken from them.
_DRAWS, _LEAST_DRAWS, _CHECK_SECONDS, _DRAWING_SECONDS = 4096, 512, 0.1, 0.2
_LEVELS = 13, 25
_FURTHEST_SCORE = 2.75  # of a quantile: about a dozen of the draws lie beyond it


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
class SlidersUnit:
    kind: ClassVar[str] = "explorer"  # as run directories name it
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
        stops, clock = Stops(engine.corrector(needed[self.vmp])), Stopwatch()
        corrector, warp = stops.corrector, stops.corrector.fit.approximation.preconditioner.warp
        with clock.running():
            lines = reachable(warp, self.anchors, 0)
            awaiting = map(stops.need, filter(stops.awaits_correction, lines))
            cost = sum(corrector.least_budget(need.corrections) for need in awaiting) / len(lines)
            most = min(
                _affordable_points(corrector.fit), _CORRECTING_BUDGET / cost if cost else np.inf
            )
            points = reachable(warp, self.anchors, int(most))
            curves = slider_curves(stops, engine.problem, points, self.elements, corrects=False)
        yield curves.record(clock.timing)


@np.errstate(all="ignore")
def slider_curves(
    stops: Stops,
    problem: Problem,
    points: Sequence[Point],
    elements: Mapping[str, tuple[int, ...]],
    *,
    corrects: bool,
) -> SliderCurves:
    count = stops.corrector.fit.evaluator.budget.drawn(_DRAWS, _DRAWING_SECONDS, _LEAST_DRAWS)
    levels = int(np.clip(count**0.5 / 2, *_LEVELS))
    shares = special.ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, levels))
    quantiles, columns = [], {}
    for psi in points:
        if elements:
            draws = stops.draws(psi, count, elements, corrects=corrects)
            columns = picked(draws, elements, problem.labels)
        matrix = np.array([*columns.values()], dtype=float).reshape(-1, count)
        quantiles.append(np.quantile(np.sort(matrix), shares, axis=1).T)
    verdicts = [stops.need(psi).verdict for psi in points]
    return SliderCurves(
        list(columns),
        verdicts,
        count,
        np.array(points),
        shares,
        np.array(quantiles),
        marks=[stops.marks.get(psi, own) for psi, own in zip(points, verdicts, strict=True)],
        awaiting=[n for n, psi in enumerate(points) if elements and stops.awaits_correction(psi)],
    )
