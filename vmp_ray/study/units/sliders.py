"""The unit that draws and checks the VMP wherever the report's sliders can go."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from vmp_ray.inference.analysis.slider_stops import reachable
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.draws.scalars import picked
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.verdicts import worst
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import SliderCurves
from vmp_ray.study.units.engine import Engine
from vmp_ray.study.units.stopwatch import Stopwatch

MAX_ANCHORS = 12  # as many as have panels of their own in the report
_SECONDS, _MOST_POINTS = 16, 800  # for all the points, which then add about 1 MB to the page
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
        each = budget.density or family.scoring_operations
    each += _COPY_OPERATIONS * sum(
        math.prod(target.outline[site].shape) for site in target.reported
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
        fit, clock = engine.fitted(needed[self.vmp]), Stopwatch()
        evaluator, approximation = fit
        count = evaluator.budget.drawn(_DRAWS, _DRAWING_SECONDS, _LEAST_DRAWS)
        noise = evaluator.family.even_noise(count)  # the same everywhere, so curves move smoothly
        levels = int(np.clip(count**0.5 / 2, *_LEVELS))
        shares = special.ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, levels))
        quantiles, verdicts, columns = [], [], {}
        with clock.running(), np.errstate(all="ignore"):
            points = np.array(
                reachable(approximation.start.warp, self.anchors, _affordable_points(fit))
            )
            for psi in points:
                if self.elements:
                    draws = evaluator.sample(approximation, psi, noise, self.elements)
                    columns = picked(draws, self.elements, engine.problem.labels)
                matrix = np.array([*columns.values()], dtype=float).reshape(-1, count)
                quantiles.append(np.quantile(np.sort(matrix), shares, axis=1).T)
                verdicts.append(worst(check.verdict for check in importance.check(fit, psi)))
        curves = SliderCurves(list(columns), verdicts, count, points, shares, np.array(quantiles))
        yield curves.record(clock.timing)
