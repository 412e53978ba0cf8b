"""The units that map a site of places: over the learning rate, and beside NUTS."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np

from vmp_ray.inference.analysis.slider_stops import slider_line
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.distances import JOINT_DRAWS, halves, row_distances
from vmp_ray.inference.checks.gap import mean_and_se
from vmp_ray.inference.draws.scalars import evenly_spaced
from vmp_ray.inference.psi.domain import Point
from vmp_ray.models.atlas.places import Marginals, SiteMap, marginals
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.records import chain_of
from vmp_ray.store.rows import Rows, at_psi
from vmp_ray.study.units.base import Engine, seed_of
from vmp_ray.study.units.comparison import CompareUnit
from vmp_ray.study.units.stopwatch import Stopwatch

_CELLS = 24  # along each side of a map, if the fit has no grid of its own
_PLOTTED_DRAWS = 400


def _marginals(fit: Fitted, site_map: SiteMap, psi: np.ndarray, seconds: float) -> Marginals:
    evaluator, approximation = fit
    grid = evaluator.family.grid
    noise = evaluator.family.even_noise(evaluator.effort.drawn(1024 if grid else 4096, seconds))
    chunks = evaluator.atoms(site_map.site, approximation, psi, noise)
    return marginals(chunks, site_map.extent, grid.size if grid else _CELLS)


def _region_rows(method: str, site_map: SiteMap, found: Marginals) -> Rows:
    """Each row's levels as text: two digits of percent for each cell."""
    percents = np.minimum(100 * found.levels, 99).astype(int)
    return [
        {"method": method, "profile": label, "levels": "".join(f"{n:02}" for n in own.flat)}
        for label, own in zip(site_map.labels, percents, strict=True)
    ]


def _place_rows(site_map: SiteMap, found: Marginals) -> Rows:
    mean, known = site_map.in_km(found.mean), site_map.in_km(site_map.known)
    covered = found.covers(np.array(site_map.known, dtype=float), site_map.extent)
    columns = {
        "profile": site_map.labels,
        "easting": mean[:, 0],
        "northing": mean[:, 1],
        "sd_easting": site_map.scale * found.sd[:, 0],
        "sd_northing": site_map.scale * found.sd[:, 1],
        "area_90": site_map.scale**2 * found.areas(site_map.extent),
        "known": site_map.sources,
        "known_easting": known[:, 0],
        "known_northing": known[:, 1],
        "error": np.linalg.norm(mean - known, axis=1),
        "in_90": np.where(np.isnan(known[:, 0]), np.nan, covered),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _accuracy(site_map: SiteMap, found: Marginals) -> dict[str, float]:
    scored, rmse = np.array(site_map.scored), site_map.rmse(found.mean)
    variance = site_map.scale**2 * np.sum(found.sd[scored] ** 2, axis=1).mean()
    return {
        "root_pmse": float(np.sqrt(rmse**2 + variance)),
        "rmse": rmse,
        "coverage_90": float(found.covers(site_map.truth, site_map.extent)[scored].mean()),
        "profiles": int(scored.sum()),
    }


@dataclass(frozen=True)
class MapUnit:
    kind: ClassVar[str] = "map"
    label: ClassVar[str] = "maps"
    site_map: SiteMap
    vmp: str
    centre: Point
    axis: int | None  # of the learning rate

    @property
    def key(self) -> str:
        return f"map-{digest([asdict(self), 'every stop'])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        fit, site_map, clock = engine.fitted(needed[self.vmp]), self.site_map, Stopwatch()
        stops = [self.centre]
        if self.axis is not None:
            stops = slider_line(fit.approximation.start.warp, self.centre, self.axis)
        shown = {stops[0], self.centre, stops[-1]}
        tables: dict[str, Rows] = {"places": [], "regions": [], "accuracy": [], "baselines": []}
        with clock.running():
            for psi in stops:
                found = _marginals(fit, site_map, np.array(psi), 6 if psi in shown else 2)
                rows = {"accuracy": [_accuracy(site_map, found)]} if any(site_map.scored) else {}
                rows["regions"] = _region_rows("vmp", site_map, found)
                if psi in shown:
                    rows["places"] = _place_rows(site_map, found)
                for name, own in rows.items():
                    tables[name] += [at_psi(engine.problem.domain.values(psi), row) for row in own]
        if any(site_map.scored):
            tables["baselines"] = [
                {"baseline": name, "rmse": site_map.rmse(guesses)}
                for name, guesses in site_map.baselines.items()
            ]
        yield Record({"tables": tables} | asdict(clock))


@dataclass(frozen=True)
class MapCompareUnit:
    """The paper's distances between places, and what is needed to draw NUTS under the fits."""

    kind: ClassVar[str] = "map"
    site_map: SiteMap
    comparison: CompareUnit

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
        tables: dict[str, Rows] = {"map_distances": [], "compared_regions": []}
        for method, fits in self.comparison.fits(engine, needed).items():
            count = min(len(sides[0]), JOINT_DRAWS)
            samples = [fit.draws(psi, count, rng, [site])[site] for fit in fits]
            by_seed = np.array(
                [[np.append(*row_distances(x, side)) for side in sides] for x in samples]
            ).mean(axis=1)
            each, joint = by_seed[:, :-1], by_seed[:, -1]
            mean, se = mean_and_se(np.column_stack([each.mean(axis=1), joint]))
            tables["map_distances"].append(
                {"method": method, "wd": mean[0], "wd_se": se[0], "wd_sd": each.mean(axis=0).std()}
                | {"wd_floor": floor.mean(), "joint": mean[1], "joint_se": se[1]}
                | {"joint_floor": joint_floor, "draws": count}
            )
            if method in ("vmp", "vp"):
                found = _marginals(fits[0], site_map, psi, 6)
                tables["compared_regions"] += _region_rows(method, site_map, found)
        pooled = np.concatenate(chains)
        plotted = site_map.in_km(pooled[evenly_spaced(len(pooled), _PLOTTED_DRAWS)]).round(1)
        tables["map_draws"] = [
            {"profile": label, "easting": east, "northing": north}
            for label, own in zip(site_map.labels, plotted.swapaxes(0, 1), strict=True)
            for east, north in own
        ]
        yield Record({"tables": tables})
