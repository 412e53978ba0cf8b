"""Maps of a site of places, in km, and the accuracy of those places."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from vmp_ray.models.atlas.places import SiteMap
from vmp_ray.reporting.html.sliders import Stop, packed, slider_panel
from vmp_ray.reporting.plots.style import COLOURS, DOUBT, PALETTE, Panels, text
from vmp_ray.reporting.summary import method_name, records
from vmp_ray.store.outcome import Outcome

_MAX_PANELS = 40
_RATE_COLOURS = ("#999999", PALETTE[0], PALETTE[1])
_SHADING = {
    "kind": go.Contour,
    "showscale": False,
    "showlegend": False,
    "hoverinfo": "skip",
}
_DRAWS = {"color": COLOURS["nuts"], "size": 3, "opacity": 0.4}
_KNOWN = {"symbol": "x", "color": DOUBT, "size": 9}
_SOURCES = {"held out": "true place", "simulated": "true place", "estimate": "Atlas's estimate"}


def _raster(site_map: SiteMap, levels: str) -> dict[str, Any]:
    """The cells' centres and levels, with the outer ones repeated at the map's edges."""
    values = [int(levels[at : at + 2]) for at in range(0, len(levels), 2)]
    cells = round(len(values) ** 0.5)
    shares = np.r_[0, (np.arange(cells) + 0.5) / cells, 1]
    x, y = site_map.in_km(shares[:, None] * site_map.extent).round(1).T.tolist()
    z = np.pad(np.reshape(values, (cells, cells)).T, 1, mode="edge")
    return {"x": x, "y": y, "z": z.astype(np.uint8)}


def _contour(colour: str, masses: tuple[int, int], **line: Any) -> dict[str, Any]:
    contours = {"start": masses[0], "end": masses[1], "size": 40, "coloring": "none"}
    style = {"color": colour, "width": 1.4, **line}
    return {"kind": go.Contour, "contours": contours, "line": style, "hoverinfo": "skip"}


def _maps(site_map: SiteMap, titles: list[str], columns: int, height: int) -> Panels:
    panels = Panels(titles, columns, height, gap=45)
    (west, south), (east, north) = site_map.in_km([[0, 0], site_map.extent])
    frame = {"mirror": True, "constrain": "domain", "tickfont_size": 9, "ticklen": 2, "nticks": 5}
    for panel in range(len(titles)):
        square = {"scaleanchor": f"x{panel + 1 if panel else ''}"}
        panels.axes(
            panel, frame | {"range": [west, east]}, frame | square | {"range": [south, north]}
        )
    legend = {"orientation": "h", "y": 1 + 30 / panels.figure.layout.height, "yanchor": "bottom"}
    panels.figure.update_layout(legend=legend, margin={"l": 30, "t": 70, "b": 25})
    return panels


def _mark_known(panels: Panels, panel: int, site_map: SiteMap, row: int) -> None:
    if source := site_map.sources[row]:
        east, north = site_map.in_km(site_map.known[row])
        panels.add(panel, _SOURCES[source], [east], [north], mode="markers", marker=_KNOWN)


def _rate_names(outcome: Outcome) -> dict[str, str]:
    """The learning rate at the centre of the maps, and at each end."""
    shown, about = outcome.tables["places"].drop_duplicates("point"), outcome.results["map"]
    names = {}
    for row in shown.to_dict("records"):
        name = f"{about['rate']} = {row[about['rate']]:.3g}" if about["rate"] else "posterior"
        is_selected = about["selection"] and row["point"] == about["point"]
        names[row["point"]] = f"{name} (selected)" if is_selected else name
    return names


def overview(outcome: Outcome) -> go.Figure:
    """The scored profiles, or else the first few."""
    site_map, names = SiteMap(**outcome.site_map), _rate_names(outcome)
    rows = (np.flatnonzero(site_map.scored).tolist() or range(len(site_map.labels)))[:_MAX_PANELS]
    panels = _maps(site_map, [site_map.labels[row] for row in rows], columns=5, height=205)
    levels = outcome.tables["regions"].set_index(["point", "profile"])["levels"]
    inside = {
        "contours": {"start": 90, "end": 90, "size": 40, "showlines": False},
        "colorscale": [[0, "#D5E8F4"], [1, "#FFFFFF"]],
    }
    for panel, row in enumerate(rows):
        central = levels[outcome.results["map"]["point"], site_map.labels[row]]
        panels.add(panel, "inside", **_raster(site_map, central), **_SHADING, **inside)
        for (point, name), colour in zip(names.items(), _RATE_COLOURS, strict=False):
            raster = _raster(site_map, levels[point, site_map.labels[row]])
            panels.add(panel, name, **raster, **_contour(colour, (90, 90)))
        _mark_known(panels, panel, site_map, row)
    return panels.figure


def frame(outcome: Outcome) -> go.Figure:
    """One profile's map, which page/map.js fills. It relies on the order of the traces."""
    site_map = SiteMap(**outcome.site_map)
    panels = _maps(site_map, [""], columns=1, height=520)
    raster = _raster(site_map, outcome.tables["regions"]["levels"].iloc[0])
    shading = {
        "contours": {"start": 50, "end": 90, "size": 40},
        "colorscale": [[0, "#4A9CCB"], [0.5, "#C4DEEE"], [1, "#FFFFFF"]],
        "line": {"color": PALETTE[0]},
    }
    panels.add(0, "regions", **raster, **_SHADING, **shading)
    panels.add(0, "90%, where you began", **raster, **_contour("#555555", (90, 90), dash="dash"))
    panels.add(0, "VP (a refit)", **raster, **_contour(COLOURS["vp"], (50, 90)))
    panels.add(0, "NUTS", [], [], mode="markers", marker=_DRAWS)
    anchors = site_map.in_km(site_map.anchors).T
    rings = {"color": "#777777", "size": 5, "symbol": "circle-open"}
    panels.add(0, "anchors", *anchors, mode="markers", marker=rings)
    panels.add(0, "known place", [], [], mode="markers", marker=_KNOWN | {"size": 13})
    legend = {"x": 0.5, "xanchor": "center", "y": 1.01}
    return panels.figure.update_layout(legend=legend, showlegend=True, margin_t=40)


def content(outcome: Outcome, checked_stops: list[Stop]) -> dict[str, Any]:
    """For page/map.js: the slider's stops, and each profile's regions at each."""
    site_map, about, tables = SiteMap(**outcome.site_map), outcome.results["map"], outcome.tables
    names = list(outcome.manifest["ranges"])
    checked = {stop.label: stop for stop in checked_stops}
    mapped = tables["regions"].drop_duplicates("point").iloc[:, : 1 + len(names)]
    stops = [checked.get(label) or Stop(label, psi) for label, *psi in mapped.to_numpy().tolist()]
    index = {stop.label: n for n, stop in enumerate(stops)}
    profiles: dict[str, dict[str, Any]] = {}
    for label, source, known in zip(site_map.labels, site_map.sources, site_map.known, strict=True):
        x, y = site_map.in_km([known]).T.tolist() if source else ([], [])
        place = {"x": x, "y": y, "name": _SOURCES.get(source, "")}
        profiles[label] = {"vmp": {}, "vp": {}, "nuts": {}, "known": place}
    for row in [*records(tables.get("compared_regions")), *records(tables["regions"])]:
        if row["point"] in index:
            profiles[row["profile"]][row["method"]][index[row["point"]]] = row["levels"]
    for row in records(tables.get("map_draws")):
        if row["point"] in index:
            x, y = profiles[row["profile"]]["nuts"].setdefault(index[row["point"]], ([], []))
            x.append(row["easting"])
            y.append(row["northing"])
    accuracy = {
        row["point"]: f"Over the {row['profiles']} profiles of known place, the RMSE here is "
        f"{row['rmse']:.1f} km, and {row['coverage_90']:.0%} lie in their 90% regions."
        for row in records(tables.get("accuracy"))
    }
    drawn = set(tables["map_draws"]["point"]) if "map_draws" in tables else set()
    stops = [replace(stop, is_compared=stop.label in drawn) for stop in stops]
    axes = [names.index(about["rate"])] if about["rate"] else []
    return {
        "panel": slider_panel(names, axes, stops, index[about["point"]]),
        "accuracy": [accuracy.get(stop.label, "") for stop in stops],
        "regions": packed(list(profiles.values())),
    }


def against_nuts(outcome: Outcome) -> go.Figure:
    """At the last value of psi that was compared."""
    site_map = SiteMap(**outcome.site_map)
    draws, regions = (
        table[table["point"] == table["point"].iloc[-1]]
        for table in (outcome.tables["map_draws"], outcome.tables["compared_regions"])
    )
    labels = site_map.labels[:_MAX_PANELS]
    panels = _maps(site_map, labels, columns=4, height=260)
    for row, label in enumerate(labels):
        own = draws[draws["profile"] == label]
        panels.add(row, "NUTS", own["easting"], own["northing"], mode="markers", marker=_DRAWS)
        for fit in regions[regions["profile"] == label].to_dict("records"):
            style = _contour(COLOURS[fit["method"]], (50, 90))
            panels.add(row, method_name(fit["method"]), **_raster(site_map, fit["levels"]), **style)
        _mark_known(panels, row, site_map, row)
    return panels.figure


def accuracy(outcome: Outcome) -> go.Figure | None:
    table, about = outcome.tables["accuracy"], outcome.results["map"]
    if not about["rate"]:
        return None
    titles = {
        "root_pmse": "Root PMSE (km)",
        "rmse": "RMSE of the posterior mean (km)",
        "coverage_90": "Share of true places in their 90% region",
    }
    panels, x = Panels(list(titles.values()), columns=3), table[about["rate"]]

    def level(panel: int, name: str, value: float, dash: str) -> None:
        line = {"color": COLOURS["nuts"], "dash": dash, "width": 1.2}
        panels.add(panel, name, [x.min(), x.max()], [value] * 2, mode="lines", line=line)

    for panel, column in enumerate(titles):
        panels.add(panel, "VMP", x, table[column], mode="lines", line={"color": COLOURS["vmp"]})
        if about["selection"]:
            at, star = table["point"] == about["point"], {"symbol": "star", "size": 14}
            marker = star | {"color": PALETTE[1]}
            panels.add(panel, "selected", x[at], table[column][at], mode="markers", marker=marker)
        panels.axes(panel, {"title": text(about["rate"])}, {})
    for row, dash in zip(
        outcome.tables["baselines"].to_dict("records"), ("dot", "dash"), strict=False
    ):
        level(1, row["baseline"], row["rmse"], dash)
    level(2, "90%", 0.9, "solid")
    panels.axes(2, {}, {"range": [0, 1.02]})
    return panels.figure.update_layout(legend={"orientation": "h", "y": -0.25})


def places_table(outcome: Outcome) -> pd.DataFrame:
    """Every profile at the central psi, rounded for reading."""
    table = outcome.tables["places"]
    rows = table[table["point"] == outcome.results["map"]["point"]].loc[:, "profile":].round(0)
    return rows.assign(in_90=rows["in_90"].map({1: "yes", 0: "no"})).fillna({"known": ""})
