"""The unit that draws and checks the VMP wherever the report's sliders can go."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from vmp_ray.inference.analysis.slider_stops import reachable
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance as trust
from vmp_ray.inference.draws.scalars import picked
from vmp_ray.inference.numerics.budget import FLOW_WORK
from vmp_ray.inference.numerics.operations import SECOND, work_of
from vmp_ray.inference.problem import precision
from vmp_ray.inference.psi.domain import Point
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.study.units.base import Engine
from vmp_ray.study.units.stopwatch import Stopwatch

MAX_ANCHORS = 12
_SECONDS = 16  # for all the points
_MOST_POINTS = 800
_COPY_WORK = 5  # for each value that is drawn
_DRAWS, _LEAST_DRAWS = 4096, 512


def _affordable_points(fit: Fitted) -> int:
    """At each, one pass draws and two check. A deterministic site may be larger than the flow."""
    family, effort = fit.evaluator.family, fit.evaluator.effort
    target = family.target
    with precision(fit.evaluator.x64):
        sizes = target.shared.size, target.local.size, target.psi_size
        work = effort.density or FLOW_WORK * family.size + work_of(target.stage_one, *sizes)
    work += _COPY_WORK * sum(math.prod(target.outline[site].shape) for site in target.reported)
    count = effort.scored(_DRAWS, seconds=0.1, least=_LEAST_DRAWS)
    return int(min(_SECONDS * SECOND / (3 * count * work), _MOST_POINTS))


@dataclass(frozen=True)
class ExplorerUnit:
    kind: ClassVar[str] = "explorer"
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
        count = evaluator.effort.drawn(_DRAWS, seconds=0.2, least=_LEAST_DRAWS)
        noise = evaluator.family.even_noise(count)  # the same everywhere, so curves move smoothly
        levels = special.ndtr(np.linspace(-2.75, 2.75, int(np.clip(count**0.5 / 2, 13, 25))))
        quantiles, verdicts, columns = [], [], {}
        with clock.running(), np.errstate(all="ignore"):
            points = np.array(
                reachable(approximation.start.warp, self.anchors, _affordable_points(fit))
            )
            for psi in points:
                if self.elements:
                    draws = evaluator.sample(approximation, psi, noise, self.elements)
                    columns = picked(draws, self.elements)
                matrix = np.array([*columns.values()], dtype=float).reshape(-1, count)
                quantiles.append(np.quantile(np.sort(matrix), levels, axis=1).T)
                verdicts.append(trust.worst(check.verdict for check in trust.check(fit, psi)))
        meta = {"scalars": list(columns), "verdicts": verdicts, "draws": count} | asdict(clock)
        yield Record(meta, {"psi": points, "levels": levels, "quantiles": np.array(quantiles)})
