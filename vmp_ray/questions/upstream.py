"""The error that comes from having only so many upstream rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.scalars import evenly_spaced, picked, varies
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.questions.base import Counts, Frames, Question, StudyView, found_tables
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Row, Tables, tables_of
from vmp_ray.units.base import Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_ELEMENTS = 200  # of a site, evenly spread
_MOST_ROWS = 2**14  # that are drawn from. With more, the error is overstated.


@dataclass
class UpstreamRow(Row):
    table = "upstream"
    scalar: str
    mean: float
    sd: float
    se: float
    se_in_sds: float
    rows: int


class UpstreamQuestion(Question):
    def counts(self) -> Counts:
        return {UpstreamUnit: 1} if self.plan.problem.target.model.upstream else {}

    def units(self, study: StudyView) -> list[Unit]:
        if not (self.counts() and study.vmp):
            return []
        request = self.plan.question(SensitivityQuestion).request
        return [UpstreamUnit(study.vmp.key, request.centre, request.sites)]

    def tables(self, study: StudyView) -> Tables:
        return found_tables(study, self.units(study))

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        worst = largest_error(tables)
        if not worst or worst.se_in_sds <= verdicts.FEW_ROWS_ERROR:
            return []
        return [
            f"upstream has only {worst.rows:,} rows, which leaves an error of "
            f"{worst.se_in_sds:.2f} sd in the mean of {worst.scalar}. Give it more draws"
        ]


def largest_error(tables: Frames) -> UpstreamRow | None:
    return max(
        UpstreamRow.of(tables.get(UpstreamRow.table)), key=lambda x: x.se_in_sds, default=None
    )


@dataclass(frozen=True)
class UpstreamUnit(UnitTraits):
    kind: ClassVar[str] = "diagnosis"
    label: ClassVar[str] = "the error from the number of upstream rows"
    vmp: str
    centre: Point
    sites: tuple[str, ...]

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([UpstreamRow.table, self.vmp, self.centre, self.sites])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        with (clock := Stopwatch()).running():
            tables = tables_of(self._rows(engine, needed[self.vmp]))
        yield Findings(tables).record(clock.timing)

    def _rows(self, engine: Engine, vmp: Record) -> Iterator[Row]:
        problem, outline = engine.problem, engine.problem.target.outline
        upstream = problem.target.model.upstream
        assert upstream
        count = int(np.clip(upstream.count, LEAST_DRAWS, _MOST_ROWS))
        answer = engine.posterior(vmp).at(self.centre, Ask(count, self.sites, True, seed=0))
        elements = {x: evenly_spaced(math.prod(outline[x].shape), _ELEMENTS) for x in self.sites}
        weights, groups = answer.weights, answer.stages[0].groups
        assert groups
        for scalar, values in picked(answer.draws, elements, problem.labels).items():
            mean = float(weights @ values)
            sd = np.sqrt(weights @ (values - mean) ** 2)
            if varies(sd, values, 0):
                se = groups.error(weights * (values - mean))
                yield UpstreamRow(scalar, mean, float(sd), se, float(se / sd), upstream.count)
