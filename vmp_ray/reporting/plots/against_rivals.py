"""Figures that set the VMP beside refits and NUTS."""

from typing import Any

import pandas as pd
import plotly.graph_objects as go

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.inference.psi.domain import describe
from vmp_ray.reporting.plots.style import COLOURS, NUTS_DENSITY, Panels, colour_of, text
from vmp_ray.reporting.summary import method_name, worst_marginals
from vmp_ray.store.results import Outcome

_UNCONVERGED = "NUTS not converged"
_MAX_POINTS = 12  # that get panels of their own


def _point_title(outcome: Outcome, point: str) -> str:
    """It leaves out the values that all points share."""
    references, points = outcome.tables.get("references"), outcome.results.points
    varied = {k: v for k, v in points[point].items() if any(p[k] != v for p in points.values())}
    title = describe(varied) if varied else point
    doubtful = references is not None and point in set(
        references["point"][~references["converged"]]
    )
    return f"{title} ({_UNCONVERGED})" if doubtful else title


def posteriors(outcome: Outcome) -> go.Figure:
    """For W&B, which cannot run the report's sliders. A menu chooses psi."""
    table = outcome.tables["densities"]
    scalars, points = list(table["scalar"].unique()), list(table["point"].unique())[:_MAX_POINTS]
    panels = Panels(scalars, columns=5, height=170 if len(scalars) > 3 else 260)
    owners = []
    for point in points:
        groups = table[table["point"] == point].groupby(["method", "scalar"], sort=False)
        listed = set()
        for (method, scalar), bins in sorted(groups, key=lambda group: group[0][0] != "nuts"):
            line = {
                "color": colour_of(method, table["method"].unique()),
                "width": 1.6,
                "dash": "dot" if method == "vp" else None,
            }
            panels.add(
                scalars.index(scalar),
                method_name(method),
                bins["value"],
                bins["density"].round(8),
                mode="lines",
                visible=point == points[0],
                showlegend=method not in listed,
                **(NUTS_DENSITY if method == "nuts" else {"line": line}),
            )
            listed.add(method)
            owners.append(point)
    buttons = [
        {
            "label": text(_point_title(outcome, point)),
            "method": "restyle",
            "args": ["visible", [owner == point for owner in owners]],
        }
        for point in points
    ]
    figure, height = panels.figure, panels.figure.layout.height
    menu = {
        "buttons": buttons,
        "x": 0,
        "xanchor": "left",
        "y": 1 + 35 / height,
        "yanchor": "bottom",
    }
    figure.update_yaxes(visible=False, rangemode="tozero")
    return figure.update_layout(updatemenus=[menu], margin={"t": 80, "l": 20})


def pairs(outcome: Outcome) -> go.Figure | None:
    table = outcome.tables["draws"]
    scalars, points = list(table["scalar"].unique()), list(table["point"].unique())[:_MAX_POINTS]
    if len(scalars) < 2:
        return None
    panels = Panels([_point_title(outcome, point) for point in points], columns=3, height=290)
    for (point, method), draws in table.groupby(["point", "method"], sort=False):
        if point in points:
            x, y = (draws["value"][draws["scalar"] == scalar] for scalar in scalars)
            marker = {
                "color": colour_of(method, table["method"].unique()),
                "size": 3.5,
                "opacity": 0.5,
            }
            panels.add(
                points.index(point), method_name(method), x, y, mode="markers", marker=marker
            )
    for panel in range(len(points)):
        panels.axes(panel, *({"title": {"text": text(name), "standoff": 2}} for name in scalars))
    return panels.figure.update_layout(legend_itemsizing="constant")


def _against_axis(outcome: Outcome, rows: pd.DataFrame) -> tuple[list[float], dict[str, Any]]:
    """Each row's value of the main hyperparameter, and the points as hover text."""
    axis, points = outcome.results.main_axis, outcome.results.points
    x = [points[point].get(axis or "", 0.0) for point in rows["point"]]
    return x, {"mode": "markers", "hovertext": [text(point) for point in rows["point"]]}


def _error_bars(rows: pd.DataFrame) -> dict[str, Any]:
    return {"array": list(rows["se"].fillna(0)), "thickness": 1.2, "width": 3}


def _axis_title(outcome: Outcome) -> dict[str, Any]:
    return {"title": text(outcome.results.main_axis or "")}


def gaps(outcome: Outcome) -> go.Figure:
    stages = outcome.tables["gaps"].groupby("stage")
    panels = Panels([f"Stage {stage}" for stage, _ in stages], columns=2)
    for panel, (_, rows) in enumerate(stages):
        x, style = _against_axis(outcome, rows)
        style |= {"marker": {"color": COLOURS["vmp"], "size": 8}, "showlegend": False}
        panels.add(panel, "gap", x, rows["gap"], error_y=_error_bars(rows), **style)
        y_axis = {"title": "VP's ELBO minus VMP's (nats)", "rangemode": "tozero", "zeroline": True}
        panels.axes(panel, _axis_title(outcome), y_axis)
    return panels.figure


def distances(outcome: Outcome) -> go.Figure:
    table = outcome.tables["distances"]
    panels = Panels(["Worst marginal W1", "Joint W2"], columns=2)
    for panel, part in enumerate((worst_marginals(table), table[table["scalar"] == JOINT])):
        floors = part.drop_duplicates("point")
        x, style = _against_axis(outcome, floors)
        dash = {"symbol": "line-ew", "size": 18, "line": {"color": COLOURS["nuts"], "width": 2}}
        panels.add(panel, "noise floor", x, floors["floor"], marker=dash, **style)
        for (method, converged), rows in part.groupby(["method", "reference_converged"]):
            x, style = _against_axis(outcome, rows)
            name = method_name(method) + ("" if converged else f" ({_UNCONVERGED})")
            symbol = "x" if not converged else "circle" if method == "vmp" else "diamond"
            style["marker"] = {
                "color": colour_of(method, table["method"].unique()),
                "size": 8,
                "symbol": symbol,
            }
            panels.add(panel, name, x, rows["distance"], error_y=_error_bars(rows), **style)
        y_axis = {"title": "distance to NUTS (sd)", "rangemode": "tozero"}
        panels.axes(panel, _axis_title(outcome), y_axis)
    return panels.figure
