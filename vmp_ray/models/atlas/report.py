"""What the atlas adds to the terminal's summary, to the report and to W&B."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import plotly.graph_objects as go

from vmp_ray.models.atlas import figures
from vmp_ray.models.atlas.places import SiteMap
from vmp_ray.models.atlas.rows import (
    AccuracyRow,
    BaselineRow,
    ComparedRegionRow,
    MapDistanceRow,
    MapDrawRow,
    RegionRow,
    RotatedAccuracyRow,
)
from vmp_ray.reporting.extra import ExtraFigures
from vmp_ray.reporting.html.sliders import SliderPoint, packed, slider_panel
from vmp_ray.reporting.summary import VALUES_HEADING, method_name, with_error
from vmp_ray.reporting.terminal.results import plain_table
from vmp_ray.store.rows import psi_columns


@dataclass(frozen=True)
class AtlasFigures(ExtraFigures):
    site_map: SiteMap

    template = Path(__file__).with_name("maps.html.jinja")
    plotted_tables = (RegionRow.table,)

    def findings(self) -> list[str]:
        outcome, centre = self.outcome, figures.centre_of(self.outcome)
        rows = [row for row in outcome.rows(AccuracyRow) if row.point == centre.point]
        if not rows:
            return []
        (row,) = rows
        rivals = (f"{rival.baseline}, {rival.rmse:.1f} km" for rival in outcome.rows(BaselineRow))
        where = "the selected values" if centre.selection else centre.point
        sentences = [
            f"At {where}, the {row.profiles} profiles of known place are located with an RMSE of "
            f"{row.rmse:.1f} km, and {row.coverage_90:.0%} lie in their 90% regions.",
            f"Baselines: {'; '.join(rivals)}.",
        ]
        if centre.selection and outcome.sweep.select[0].truth is not None:
            sentences.insert(
                1, "The values were selected on these same profiles, so those figures flatter them."
            )
        honest = [
            f"When each quarter of the {held.profiles} profiles of known place is located at "
            f"values that the others chose, the RMSE is {held.rmse:.1f} ± {held.rmse_se:.1f} km, "
            f"and {held.coverage_90:.0%} ± {held.coverage_se:.0%} lie in their 90% regions."
            for held in outcome.rows(RotatedAccuracyRow)
        ]
        return honest + sentences

    def summary(self) -> list[str]:
        lines = []
        if not (distances := self._distances()).empty:
            lines += ["", "Distances to NUTS's places, in scaled coordinates:"]
            lines.append(plain_table(distances, ": "))
        return [*lines, "", *findings] if (findings := self.findings()) else lines

    def plots(self) -> dict[str, go.Figure | None]:
        outcome, tables = self.outcome, self.outcome.tables
        return {
            "accuracy": figures.accuracy(outcome) if AccuracyRow.table in tables else None,
            "overview": figures.overview(outcome, self.site_map) if self._has_maps else None,
            "against_nuts": (
                figures.against_nuts(outcome, self.site_map) if MapDrawRow.table in tables else None
            ),
        }

    def template_values(self, points: list[SliderPoint]) -> dict[str, Any]:
        values = {"map_distances": self._distances(), "centre": figures.centre_of(self.outcome)}
        if not self._has_maps:
            return values
        return values | {
            "site_map": self.site_map,
            "frame": figures.frame(self.outcome, self.site_map),
            "content": self._slider_content(points),
            "places": self._places(),
        }

    @property
    def _has_maps(self) -> bool:
        """Their unit may have failed."""
        return RegionRow.table in self.outcome.tables

    def _distances(self) -> pd.DataFrame:
        """The paper's table, with its noise floors. Empty unless NUTS was run."""
        return pd.DataFrame(
            {
                VALUES_HEADING: row.point,
                "fit": method_name(row.method),
                "WD": with_error(row.wd, row.wd_se),
                "WD: sd over profiles": f"{row.wd_sd:.3f}",
                "WD: floor": f"{row.wd_floor:.3f}",
                "joint WD": with_error(row.joint, row.joint_se),
                "joint WD: floor": f"{row.joint_floor:.3f}",
            }
            for row in self.outcome.rows(MapDistanceRow)
        )

    def _places(self) -> pd.DataFrame:
        """Every profile at the central psi, rounded for reading."""
        table, centre = self.outcome.tables["places"], figures.centre_of(self.outcome)
        rows = table[table["point"] == centre.point].loc[:, "profile":].round(0)
        return rows.assign(in_90=rows["in_90"].map({1: "yes", 0: "no"})).fillna({"known": ""})

    def _slider_content(self, checked_points: list[SliderPoint]) -> dict[str, Any]:
        """For map.js: the slider's points, and each profile's regions at each."""
        outcome, centre = self.outcome, figures.centre_of(self.outcome)
        names, checked = list(outcome.manifest.ranges), {s.label: s for s in checked_points}
        mapped = outcome.tables[RegionRow.table].drop_duplicates("point")
        compared = {row.point for row in outcome.rows(MapDrawRow)}
        values = psi_columns(mapped, names).to_numpy().tolist()
        points = [
            replace(checked.get(label) or SliderPoint(label, psi), is_compared=label in compared)
            for label, psi in zip(mapped["point"], values, strict=True)
        ]
        index = {point.label: n for n, point in enumerate(points)}
        accuracy = {
            row.point: f"Over the {row.profiles} profiles of known place, the RMSE here is "
            f"{row.rmse:.1f} km, and {row.coverage_90:.0%} lie in their 90% regions."
            for row in outcome.rows(AccuracyRow)
        }
        axes = [names.index(centre.rate)] if centre.rate else []
        return {
            "panel": slider_panel(names, axes, points, index[centre.point]),
            "accuracy": [accuracy.get(point.label, "") for point in points],
            "regions": packed(self._by_profile(index)),
        }

    def _by_profile(self, index: dict[str, int]) -> list[dict[str, Any]]:
        """Its known place, and by method and point its regions or draws."""
        site_map, outcome, profiles = self.site_map, self.outcome, dict[str, dict[str, Any]]()
        for label, source, known in zip(
            site_map.labels, site_map.sources, site_map.known, strict=True
        ):
            x, y = site_map.in_km([known]).T.tolist() if source else ([], [])
            place: dict[str, object] = {
                "x": x,
                "y": y,
                "name": figures.SOURCE_NAMES.get(source, ""),
            }
            profiles[label] = {"vmp": {}, "vp": {}, "nuts": {}, "known": place}
        for region in [*outcome.rows(ComparedRegionRow), *outcome.rows(RegionRow)]:
            if region.point in index:
                profiles[region.profile][region.method][index[region.point]] = region.levels
        for draw in outcome.rows(MapDrawRow):
            if draw.point in index:
                x, y = profiles[draw.profile]["nuts"].setdefault(index[draw.point], ([], []))
                x.append(draw.easting)
                y.append(draw.northing)
        return list(profiles.values())
