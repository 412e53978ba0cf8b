"""The units that map a site of places: over the learning rate, and beside NUTS."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from vmp_ray.inference.analysis.slider_values import slider_line
from vmp_ray.inference.checks.distances import JOINT_DRAWS, halves
from vmp_ray.inference.checks.gap import mean_and_se
from vmp_ray.inference.draws.scalars import evenly_spaced
from vmp_ray.inference.psi.domain import Point
from vmp_ray.models.atlas.places import Marginals, SiteMap, fitted_marginals, row_distances
from vmp_ray.models.atlas.rotation import RotationUnit, groups_of, rotated_accuracy
from vmp_ray.models.atlas.rows import (
    AccuracyRow,
    BaselineRow,
    ComparedRegionRow,
    MapCentre,
    MapDistanceRow,
    MapDrawRow,
    PlaceRow,
    RegionRow,
)
from vmp_ray.questions.base import Counts, StudyView
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.built_in import BuiltInQuestion
from vmp_ray.questions.comparison.question import ComparisonQuestion
from vmp_ray.questions.comparison.unit import PLOTTED_DRAWS, ComparisonUnit
from vmp_ray.questions.selection.question import SelectionQuestion
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.records import chain_of
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Row, Tables, at_psi, joined, tables_of
from vmp_ray.units.base import Unit, UnitTraits, seed_of
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_SLIDER_SECONDS = 2  # for a map whose places are not tabulated


def _regions(kind: type[RegionRow], method: str, site_map: SiteMap, found: Marginals) -> list[Row]:
    return [
        kind(method, label, "".join(f"{n:02}" for n in percents.flat))
        for label, percents in zip(site_map.labels, found.percents, strict=True)
    ]


def _places(site_map: SiteMap, found: Marginals) -> Iterator[PlaceRow]:
    means, known = site_map.in_km(found.mean), site_map.in_km(site_map.known)
    sds, areas = site_map.scale * found.sd, site_map.scale**2 * found.areas(site_map.extent)
    covered = found.covers(np.array(site_map.known, dtype=float), site_map.extent)
    for row, label in enumerate(site_map.labels):
        error = float(np.linalg.norm(means[row] - known[row]))
        yield PlaceRow(
            label,
            easting=means[row, 0],
            northing=means[row, 1],
            sd_easting=sds[row, 0],
            sd_northing=sds[row, 1],
            area_90=areas[row],
            known=site_map.sources[row],
            known_easting=known[row, 0],
            known_northing=known[row, 1],
            error=error,
            in_90=np.nan if np.isnan(error) else float(covered[row]),
        )


def _accuracy(site_map: SiteMap, found: Marginals) -> AccuracyRow:
    scored, rmse = np.array(site_map.scored), site_map.rmse(found.mean)
    variance = site_map.scale**2 * np.sum(found.sd[scored] ** 2, axis=1).mean()
    return AccuracyRow(
        root_pmse=float(np.sqrt(rmse**2 + variance)),
        rmse=rmse,
        coverage_90=float(found.covers(site_map.truth, site_map.extent)[scored].mean()),
        profiles=int(scored.sum()),
    )


@dataclass(frozen=True)
class MapUnit(UnitTraits):
    kind: ClassVar[str] = "map"
    can_wait: ClassVar[bool] = True
    label: ClassVar[str] = "maps"
    site_map: SiteMap
    vmp: str
    centre: Point
    axis: int | None  # of the learning rate

    @property
    def key(self) -> str:
        return f"map-{digest([asdict(self), 'every stop'])}"  # stored keys include these words

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        fit, site_map, clock = engine.fitted(needed[self.vmp]), self.site_map, Stopwatch()
        points = [self.centre]
        if self.axis is not None:
            points = slider_line(fit.approximation.preconditioner.warp, self.centre, self.axis)
        shown = {points[0], self.centre, points[-1]}
        parts: list[Tables] = []
        with clock.running():
            for psi in points:
                brief = {} if psi in shown else {"seconds": _SLIDER_SECONDS}
                found = fitted_marginals(fit, site_map, np.array(psi), **brief)
                rows = _regions(RegionRow, "vmp", site_map, found)
                if any(site_map.scored):
                    rows.append(_accuracy(site_map, found))
                if psi in shown:
                    rows += _places(site_map, found)
                parts.append(at_psi(engine.problem.domain.values(psi), tables_of(rows)))
        if any(site_map.scored):
            baselines = site_map.baselines.items()
            parts.append(tables_of(BaselineRow(n, site_map.rmse(guess)) for n, guess in baselines))
        yield Findings(joined(parts)).record(clock.timing)


@dataclass(frozen=True)
class MapComparisonUnit(UnitTraits):
    """The paper's distances between places, and what is needed to draw NUTS under the fits."""

    kind: ClassVar[str] = "map"
    can_wait: ClassVar[bool] = True
    site_map: SiteMap
    comparison: ComparisonUnit

    @property
    def label(self) -> str:
        return f"map {self.comparison.label}"

    @property
    def key(self) -> str:
        return f"map-{digest([asdict(self.site_map), self.comparison.key])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.comparison.needs

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        site_map, site, psi = self.site_map, self.site_map.site, np.array(self.comparison.psi)
        chains = np.stack([chain_of(needed[key]).draws[site] for key in self.comparison.chains])
        sides, rng = halves(chains), np.random.default_rng(seed_of(self.kind, self.comparison.psi))
        floor, joint_floor = row_distances(*sides)
        rows: list[Row] = []
        for method, fits in self.comparison.fits(engine, needed).items():
            count = min(len(sides[0]), JOINT_DRAWS)
            samples = [fit.draws(psi, count, rng, [site])[site] for fit in fits]
            pairs = [[row_distances(x, side) for side in sides] for x in samples]
            each = np.mean(
                [[by_row for by_row, _ in pair] for pair in pairs], axis=1
            )  # (seeds, rows)
            joints = np.mean([[whole for _, whole in pair] for pair in pairs], axis=1)
            (wd, joint), (wd_se, joint_se) = mean_and_se(
                np.column_stack([each.mean(axis=1), joints])
            )
            wd_sd, wd_floor = each.mean(axis=0).std(), floor.mean()
            rows.append(
                MapDistanceRow(
                    method, wd, wd_se, wd_sd, wd_floor, joint, joint_se, joint_floor, count
                )
            )
            if method in ("vmp", "vp"):
                found = fitted_marginals(fits[0], site_map, psi)
                rows += _regions(ComparedRegionRow, method, site_map, found)
        pooled = np.concatenate(chains)
        plotted = site_map.in_km(pooled[evenly_spaced(len(pooled), PLOTTED_DRAWS)]).round(1)
        for label, places in zip(site_map.labels, plotted.swapaxes(0, 1), strict=True):
            rows += [MapDrawRow(label, east, north) for east, north in places]
        yield Findings(tables_of(rows)).record()


class AtlasQuestion(BuiltInQuestion):
    def __init__(self, plan: BasePlan, site_map: SiteMap) -> None:
        super().__init__(plan)
        self.site_map, self._selection = site_map, plan.question(SelectionQuestion)

    def counts(self) -> Counts:
        return {
            RotationUnit: len(self._groups),
            MapComparisonUnit: len(self.plan.references),
            MapUnit: 1,
        }

    def description(self) -> list[str]:
        profiles, scored = len(self.site_map.labels), sum(self.site_map.scored)
        return [f"maps of {profiles} profiles, {scored} of them scored"]

    def units(self, study: StudyView) -> list[Unit]:
        return [
            *self._rotations(study),
            *self._comparisons(study),
            *filter(None, [self._map(study)]),
        ]

    def tables(self, study: StudyView) -> Tables:
        parts = [
            at_psi(self.plan.values(unit.comparison.psi), found.tables)
            for unit in self._comparisons(study)
            if (found := study.found(Findings, unit))
        ]
        groups = [study.found(Findings, unit) for unit in self._rotations(study)]
        if groups and all(groups):
            rotated = joined(group.tables for group in groups if group)
            parts += [rotated, rotated_accuracy(rotated)]
        return joined([*parts, (study.found(Findings, self._map(study)) or Findings()).tables])

    def results(self, study: StudyView) -> dict[str, Any]:
        centre = self._centre(study)
        assert centre
        psi, selection = centre
        return {"map": MapCentre(self.plan.describe(psi), selection, self.plan.rate).as_plain()}

    def _centre(self, study: StudyView) -> tuple[Point, str | None] | None:
        """The psi of the maps, and the selection that chose it. None while that is running."""
        selected = self._selection.selected(study, first=1)
        if selected is None:
            return None
        centre = self.plan.question(SensitivityQuestion).request.centre
        return next(iter(selected.items()), (centre, None))

    def _map(self, study: StudyView) -> MapUnit | None:
        if not (study.vmp and (centre := self._centre(study))):
            return None
        (psi, _), rate = centre, self.plan.rate
        axis = self.plan.problem.domain.names.index(rate) if rate else None
        return MapUnit(self.site_map, study.vmp.key, psi, axis)

    @property
    def _groups(self) -> list[list[int]]:
        """Of the first selection's known places."""
        return [
            rows
            for selection in self._selection.selections[:1]
            for rows in groups_of(self.site_map, selection.select)
        ]

    def _rotations(self, study: StudyView) -> list[RotationUnit]:
        if not (study.vmp and self._groups):
            return []
        first = self._selection.selections[0]
        return [
            RotationUnit(self.site_map, study.vmp.key, first.select, first.box, *group)
            for group in enumerate(self._groups)
        ]

    def _comparisons(self, study: StudyView) -> list[MapComparisonUnit]:
        comparison = self.plan.question(ComparisonQuestion)
        units = (comparison.unit_at(study, point) for point in self.plan.references)
        return [MapComparisonUnit(self.site_map, unit) for unit in units if unit and unit.chains]
