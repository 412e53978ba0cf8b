"""Scores the choice of psi on anchors that had no part in it, a group of them at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np

from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.analysis.estimators import Question
from vmp_ray.inference.analysis.optimum import Selector
from vmp_ray.inference.analysis.scorer import Scorer
from vmp_ray.inference.checks.gap import mean_and_se
from vmp_ray.inference.psi.domain import Box
from vmp_ray.models.atlas.places import SiteMap, fitted_marginals, rmse_and_se
from vmp_ray.models.atlas.rows import RotatedAccuracyRow, RotationRow
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Tables, at_psi, tables_of
from vmp_ray.sweep.schema import Select
from vmp_ray.units.base import UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_GROUPS = 4  # so that each choice has three quarters of the anchors


def groups_of(site_map: SiteMap, select: Select) -> list[list[int]]:
    """The rows of each group. Neighbouring ids are often neighbours, so they are dealt in turn."""
    if select.truth is None or select.site != site_map.site:
        return []
    is_known = ~np.isnan(np.array(select.truth, dtype=float)).all(axis=1)
    rows = np.flatnonzero(is_known & site_map.scored).tolist()
    return [rows[n::_GROUPS] for n in range(_GROUPS) if len(rows) >= _GROUPS]


@dataclass(frozen=True)
class RotationUnit(UnitTraits):
    kind: ClassVar[str] = "map"
    can_wait: ClassVar[bool] = True
    site_map: SiteMap
    vmp: str
    select: Select
    box: Box
    group: int
    rows: list[int]

    @property
    def label(self) -> str:
        return f"choice without the known places of group {self.group + 1}"

    @property
    def key(self) -> str:
        parts = asdict(self.site_map), self.vmp, asdict(replace(self.select, refine=False))
        return f"map-{digest([*parts, self.rows])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        fit, site_map, clock = engine.fitted(needed[self.vmp]), self.site_map, Stopwatch()
        others = np.array(self.select.truth, dtype=float)
        others[self.rows] = np.nan
        question = Question(site_map.site, others)
        estimator = CRITERIA[self.select.criterion].build(fit.evaluator.family, question)
        with clock.running():
            psi = Selector(Scorer(fit.evaluator, estimator), fit.approximation, self.box).climbed()
            found = fitted_marginals(fit, site_map, psi)
        errors = site_map.scale * np.linalg.norm(found.mean - site_map.truth, axis=1)
        covered = found.covers(site_map.truth, site_map.extent)
        rows = (
            RotationRow(self.group + 1, site_map.labels[n], errors[n], float(covered[n]))
            for n in self.rows
        )
        tables = at_psi(engine.problem.domain.values(psi), tables_of(rows))
        yield Findings(tables).record(clock.timing)


def rotated_accuracy(tables: Tables) -> Tables:
    rows = tables[RotationRow.table]
    errors, covered = np.array([[row["error"], row["in_90"]] for row in rows]).T
    coverage, se = map(float, mean_and_se(covered))
    return tables_of([RotatedAccuracyRow(*rmse_and_se(errors), coverage, se, len(rows))])
