"""Maps of a site of places, in km, and the accuracy of those places."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from vmp_ray.models.atlas.places import Marginals, SiteMap
from vmp_ray.models.atlas.rows import BaselineRow, ComparedRegionRow, MapCentre
from vmp_ray.reporting.plots.style import COLOURS, DOUBT, PALETTE, Panels, text
from vmp_ray.reporting.summary import method_name
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import psi_columns

MAX_PANELS = 40  # the paper's held-out anchors; each more slows the page
_RATE_COLOURS = ("#999999", PALETTE[0], PALETTE[1])
_SHADING = {
    "kind": go.Contour,
    "showscale": False,
    "showlegend": False,
    "hoverinfo": "skip",
}
_REGIONS = {
    "contours": {"start": 50, "end": 90, "size": 40},
    "colorscale": [[0, "#4A9CCB"], [0.5, "#C4DEEE"], [1, "#FFFFFF"]],
    "line": {"color": PALETTE[0]},
}
_ANCHORS = {"color": "#777777", "size": 5, "symbol": "circle-open"}
_DRAWS = {"color": COLOURS["nuts"], "size": 3, "opacity": 0.4}
_KNOWN = {"symbol": "x", "color": DOUBT, "size": 9}
SOURCE_NAMES = {"held out": "true place", "simulated": "true place", "estimate": "Atlas's estimate"}


def centre_of(outcome: Outcome) -> MapCentre:
    return MapCentre.of(outcome.results.extras["map"])


def _raster(site_map: SiteMap, levels: str) -> dict[str, Any]:
    return _cells(site_map, np.array([int(levels[n : n + 2]) for n in range(0, len(levels), 2)]))


def _cells(site_map: SiteMap, values: np.ndarray) -> dict[str, Any]:
    """The cells' centres and levels, with the outer ones repeated at the map's edges."""
    cells = round(values.size**0.5)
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
        panels.add(panel, SOURCE_NAMES[source], [east], [north], mode="markers", marker=_KNOWN)


def _rate_names(outcome: Outcome) -> dict[str, str]:
    """The learning rate at the centre of the maps, and at each end."""
    shown, about = outcome.tables["places"].drop_duplicates("point"), centre_of(outcome)
    names = {}
    values = psi_columns(shown, list(outcome.manifest.ranges)).to_dict("records")
    for point, psi in zip(shown["point"], values, strict=True):
        name = f"{about.rate} = {psi[about.rate]:.3g}" if about.rate else "posterior"
        names[point] = f"{name} (selected)" if about.selection and point == about.point else name
    return names


def overview(outcome: Outcome, site_map: SiteMap) -> go.Figure:
    """The scored profiles, or else the first few."""
    names = _rate_names(outcome)
    rows = (np.flatnonzero(site_map.scored).tolist() or range(len(site_map.labels)))[:MAX_PANELS]
    panels = _maps(site_map, [site_map.labels[row] for row in rows], columns=5, height=205)
    levels = outcome.tables["regions"].set_index(["point", "profile"])["levels"]
    inside = {
        "contours": {"start": 90, "end": 90, "size": 40, "showlines": False},
        "colorscale": [[0, "#D5E8F4"], [1, "#FFFFFF"]],
    }
    for panel, row in enumerate(rows):
        central = levels[centre_of(outcome).point, site_map.labels[row]]
        panels.add(panel, "inside", **_raster(site_map, central), **_SHADING, **inside)
        for (point, name), colour in zip(names.items(), _RATE_COLOURS, strict=False):
            raster = _raster(site_map, levels[point, site_map.labels[row]])
            panels.add(panel, name, **raster, **_contour(colour, (90, 90)))
        _mark_known(panels, panel, site_map, row)
    return panels.figure


def frame(outcome: Outcome, site_map: SiteMap) -> go.Figure:
    """One profile's map, which map.js fills. It relies on the order of the traces."""
    panels = _maps(site_map, [""], columns=1, height=520)
    raster = _raster(site_map, outcome.tables["regions"]["levels"].iloc[0])
    panels.add(0, "regions", **raster, **_SHADING, **_REGIONS)
    panels.add(0, "90%, where you began", **raster, **_contour("#555555", (90, 90), dash="dash"))
    panels.add(0, "VP (a refit)", **raster, **_contour(COLOURS["vp"], (50, 90)))
    panels.add(0, "NUTS", [], [], mode="markers", marker=_DRAWS)
    anchors = site_map.in_km(site_map.anchors).T
    panels.add(0, "anchors", *anchors, mode="markers", marker=_ANCHORS)
    panels.add(0, "known place", [], [], mode="markers", marker=_KNOWN | {"size": 13})
    legend = {"x": 0.5, "xanchor": "center", "y": 1.01}
    return panels.figure.update_layout(legend=legend, showlegend=True, margin_t=40)


def placed(site_map: SiteMap, profiles: Sequence[str], found: Marginals) -> go.Figure:
    """New manuscripts' regions and mean places, among the anchors."""
    titles = list(profiles[:MAX_PANELS])
    panels = _maps(site_map, titles, columns=3, height=520 if len(titles) < 3 else 330)
    anchors, means = site_map.in_km(site_map.anchors).T, site_map.in_km(found.mean)
    for row in range(len(titles)):
        panels.add(row, "regions", **_cells(site_map, found.percents[row]), **_SHADING, **_REGIONS)
        panels.add(row, "anchors", *anchors, mode="markers", marker=_ANCHORS)
        star = {"symbol": "star", "size": 12, "color": PALETTE[1]}
        panels.add(row, "mean place", *means[row, :, None], mode="markers", marker=star)
    return panels.figure


def against_nuts(outcome: Outcome, site_map: SiteMap) -> go.Figure:
    """At the last value of psi that was compared."""
    draws, regions = (
        table[table["point"] == table["point"].iloc[-1]]
        for table in (outcome.tables["map_draws"], outcome.tables["compared_regions"])
    )
    labels = site_map.labels[:MAX_PANELS]
    panels = _maps(site_map, labels, columns=4, height=260)
    for row, label in enumerate(labels):
        places = draws[draws["profile"] == label]
        panels.add(
            row, "NUTS", places["easting"], places["northing"], mode="markers", marker=_DRAWS
        )
        for fit in ComparedRegionRow.of(regions[regions["profile"] == label]):
            style = _contour(COLOURS[fit.method], (50, 90))
            panels.add(row, method_name(fit.method), **_raster(site_map, fit.levels), **style)
        _mark_known(panels, row, site_map, row)
    return panels.figure


def accuracy(outcome: Outcome) -> go.Figure | None:
    table, about = outcome.tables["accuracy"], centre_of(outcome)
    if not about.rate:
        return None
    titles = {
        "root_pmse": "Root PMSE (km)",
        "rmse": "RMSE of the posterior mean (km)",
        "coverage_90": "Share of true places in their 90% region",
    }
    panels, x = Panels(list(titles.values()), columns=3), table[about.rate]

    def level(panel: int, name: str, value: float, dash: str) -> None:
        line = {"color": COLOURS["nuts"], "dash": dash, "width": 1.2}
        panels.add(panel, name, [x.min(), x.max()], [value] * 2, mode="lines", line=line)

    for panel, column in enumerate(titles):
        panels.add(panel, "VMP", x, table[column], mode="lines", line={"color": COLOURS["vmp"]})
        if about.selection:
            at, star = table["point"] == about.point, {"symbol": "star", "size": 14}
            marker = star | {"color": PALETTE[1]}
            panels.add(panel, "selected", x[at], table[column][at], mode="markers", marker=marker)
        panels.axes(panel, {"title": text(about.rate)}, {})
    for row, dash in zip(outcome.rows(BaselineRow), ("dot", "dash"), strict=False):
        level(1, row.baseline, row.rmse, dash)
    level(2, "90%", 0.9, "solid")
    panels.axes(2, {}, {"range": [0, 1.05]})
    return panels.figure.update_layout(legend={"orientation": "h", "y": -0.25})
