"""Maps of a site of places, in km, and the accuracy of those places."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from vmp_ray.inference.places import SiteMap
from vmp_ray.reporting.style import COLOURS, PALETTE, Panels, text
from vmp_ray.reporting.summary import method_name
from vmp_ray.store.run_directory import Outcome

_MAX_PANELS = 40
_RATE_COLOURS = ("#999999", PALETTE[0], PALETTE[1])
_SHADING = {
    "kind": go.Contour,
    "showscale": False,
    "showlegend": False,
    "hoverinfo": "skip",
}
_KNOWN = {"symbol": "x", "color": "#C00000", "size": 9}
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
    """For each mapped point, the learning rate there."""
    shown, about = outcome.tables["regions"].drop_duplicates("point"), outcome.results["map"]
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


def one_profile(outcome: Outcome) -> go.Figure:
    """The first profile at each learning rate. The page's script swaps in any other."""
    site_map, names = SiteMap(**outcome.site_map), _rate_names(outcome)
    panels = _maps(site_map, list(names.values()), columns=3, height=340)
    first = outcome.tables["regions"].drop_duplicates("point")
    shading = {
        "contours": {"start": 50, "end": 90, "size": 40},
        "colorscale": [[0, "#4A9CCB"], [0.5, "#C4DEEE"], [1, "#FFFFFF"]],
        "line": {"color": PALETTE[0]},
    }
    for panel, levels in enumerate(first["levels"]):
        panels.add(panel, "regions", **_raster(site_map, levels), **_SHADING, **shading)
        dots = {"color": "#777777", "size": 3}
        panels.add(
            panel, "anchors", *site_map.in_km(site_map.anchors).T, mode="markers", marker=dots
        )
        panels.add(panel, "known place", [None], [None], mode="markers", marker=_KNOWN)
    return panels.figure


def profile_choices(outcome: Outcome) -> list[dict[str, Any]]:
    """For the page's script: each profile's label, known place and levels."""
    site_map = SiteMap(**outcome.site_map)
    levels = outcome.tables["regions"].groupby("profile")["levels"].agg(list)
    return [
        {
            "label": label + (f" ({source})" if source == "held out" else ""),
            "name": _SOURCES.get(source, "no known place"),
            "place": site_map.in_km(known).round(1).tolist() if source else [None, None],
            "levels": levels[label],
        }
        for label, source, known in zip(
            site_map.labels, site_map.sources, site_map.known, strict=True
        )
    ]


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
        dots = {"color": COLOURS["nuts"], "size": 3, "opacity": 0.4}
        panels.add(row, "NUTS", own["easting"], own["northing"], mode="markers", marker=dots)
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
