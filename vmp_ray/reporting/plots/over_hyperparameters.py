"""Figures whose axes are hyperparameters: sensitivity, selection profiles and the trust map."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from vmp_ray.inference.verdicts import MAX_PARETO_K
from vmp_ray.questions.comparison.rows import AUTO
from vmp_ray.questions.sensitivity.trust import TrustRow
from vmp_ray.reporting.movement_words import unit_of
from vmp_ray.reporting.plots.scale import Scale, hover
from vmp_ray.reporting.plots.style import COLOURS, DOUBT, PALETTE, Panels, text
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import psi_columns

_SHOWN_SCALARS = 6
_SHOWN_SITES, _GRID_SITES = 15, 24
_SHOWN_AXES = 5
_FULL_COLOUR = 3  # of movement
_SHOWN_MARGINS = 12  # below an optimum, which leaves what is as good a visible band
_VERDICT_SYMBOLS = {"good": "circle", "doubtful": "x", "uninformative": "square"}


def _scales(outcome: Outcome) -> list[Scale]:
    return [Scale(outcome, name) for name in outcome.manifest.ranges]


def _main_scales(outcome: Outcome) -> list[Scale]:
    """As many as fit side by side: the main axis, and those that move the posterior most."""
    names = list(outcome.manifest.ranges)
    if len(names) > _SHOWN_AXES and "influence" in outcome.tables:
        reach = outcome.tables["influence"].groupby("hyperparameter")["movement"].max()
        names.sort(key=lambda name: (name != outcome.results.main_axis, -reach.get(name, 0)))
    return [Scale(outcome, name) for name in names[:_SHOWN_AXES]]


def _influence_grid(table: pd.DataFrame, unit: str) -> go.Figure:
    """For more hyperparameters than there are colours."""
    grid = table.pivot_table("movement", "hyperparameter", "site")
    grid = grid.loc[grid.max(axis=1).sort_values().index, grid.max().nlargest(_GRID_SITES).index]
    figure = Panels([""], columns=1, height=24 * len(grid) + 30).figure
    figure.add_heatmap(
        x=list(map(text, grid.columns)),
        y=list(map(text, grid.index)),
        z=grid.to_numpy().tolist(),
        texttemplate="%{z:.1f}",
        colorscale=[[0, "#ffffff"], [1, PALETTE[0]]],
        zmin=0,
        zmax=_FULL_COLOUR,
        showscale=False,
        hovertemplate="%{y} moves %{x} by %{z:.2f} " + f"{unit}<extra></extra>",
    )
    figure.update_xaxes(type="category", side="top").update_yaxes(type="category")
    return figure.update_layout(margin_b=20)


def influence_bars(outcome: Outcome) -> go.Figure:
    table, unit = outcome.tables["influence"], unit_of(outcome)
    if len(outcome.manifest.ranges) > _SHOWN_AXES:
        return _influence_grid(table, unit)
    sites = table.groupby("site")["movement"].max().nlargest(_SHOWN_SITES).index
    figure = Panels([""], columns=1, height=230).figure
    for index, name in enumerate(outcome.manifest.ranges):
        rows = table[table["hyperparameter"] == name].set_index("site").reindex(sites)
        colour, x = PALETTE[index % len(PALETTE)], [text(site) for site in sites]
        figure.add_bar(
            x=x,
            y=list(rows["movement"]),
            name=text(name),
            marker_color=colour,
            texttemplate="%{y:.1f}",
        )
    figure.update_xaxes(type="category")
    return figure.update_layout(showlegend=True, yaxis_title=f"movement ({unit})", margin_t=20)


def sensitivity_curves(outcome: Outcome) -> go.Figure | None:
    if "influence" not in outcome.tables:
        return None
    table, scales = outcome.tables["sensitivity"], _main_scales(outcome)
    ranked = outcome.tables["influence"].sort_values(["rank", "movement"], ascending=[True, False])
    scalars = list(ranked["scalar"].unique())[:_SHOWN_SCALARS]
    columns = len(scales) if len(scales) > 1 else 3
    panels = Panels([name for name in scalars for _ in scales], columns, height=230)
    for row, scalar in enumerate(scalars):
        of_scalar = table[table["scalar"] == scalar]
        for panel, scale in enumerate(scales, row * len(scales)):
            rows = of_scalar[of_scalar["hyperparameter"] == scale.name]
            x = scale(rows["value"])
            band = {"fill": "toself", "fillcolor": "rgba(0,114,178,0.18)", "mode": "none"}
            edge = [*rows["q5"], *rows["q95"][::-1]]
            panels.add(panel, "90% interval", [*x, *x[::-1]], edge, hoverinfo="skip", **band)
            line = {"mode": "lines", "line": {"color": PALETTE[0]}}
            panels.add(panel, "mean", x, rows["mean"], **line, **hover(rows["value"], rows["mean"]))
            if "corrected" in rows and (mended := rows[rows["corrected"]]).size:
                ring = {"symbol": "circle-open", "color": COLOURS[AUTO], "size": 7}
                x, y = scale(mended["value"]), mended["mean"]
                panels.add(panel, "corrected", x, y, mode="markers", marker=ring)
            if (doubtful := rows[rows["doubtful"]]).size:
                cross = {"mode": "markers", "marker": {"symbol": "x", "color": DOUBT}}
                panels.add(panel, "doubtful", scale(doubtful["value"]), doubtful["mean"], **cross)
            # One scale for a row, so that hyperparameters can be compared by eye.
            first = row * len(scales)
            shared = {"matches": f"y{first + 1 if first else ''}"} if panel > first else {}
            panels.axes(panel, scale.axis, shared)
    return panels.figure


def selection_profiles(outcome: Outcome) -> go.Figure | None:
    if "sensitivity" not in outcome.tables:
        return None
    table, selections, scales = (
        outcome.tables["profiles"],
        outcome.results.selections,
        _scales(outcome),
    )
    groups = table.groupby(["selection", "hyperparameter"], sort=False)
    titles = [name for (name, _), _ in groups]
    panels = Panels(titles, columns=min(max(len(scales), 2), _SHOWN_AXES), height=270)
    for panel, ((name, hyperparameter), rows) in enumerate(groups):
        scale = next(scale for scale in scales if scale.name == hyperparameter)
        line = {"mode": "lines", "line": {"color": "#888888", "width": 1.5}}
        panels.add(
            panel,
            "criterion",
            scale(rows["at"]),
            rows["value"],
            **line,
            **hover(rows["at"], rows["value"]),
        )
        good, at = rows[rows["as_good"]], selections[name].psi[hyperparameter]
        dots = {"mode": "markers", "marker": {"color": PALETTE[0], "size": 6}}
        panels.add(
            panel,
            "as good",
            scale(good["at"]),
            good["value"],
            **dots,
            **hover(good["at"], good["value"]),
        )
        best = rows["value"].iloc[int(np.argmin(np.abs(rows["at"] - at)))]
        star = {"mode": "markers", "marker": {"color": PALETTE[1], "size": 14, "symbol": "star"}}
        panels.add(panel, "selected", scale([at]), [best], **star, **hover([at], [best]))
        panels.axes(
            panel, scale.axis, _near_optimum(rows, best) | {"tickfont_size": 9, "ticklen": 2}
        )
    return panels.figure


def _near_optimum(rows: pd.DataFrame, best: float) -> dict[str, Any]:
    """A criterion can plunge at the ends of a range, which would flatten all the rest."""
    reach, furthest = (
        _SHOWN_MARGINS * rows["margin"].median(),
        rows["value"].iloc[np.argmax(abs(rows["value"] - best))],
    )
    if not abs(furthest - best) > 4 * reach > 0:
        return {}
    side = np.sign(furthest - best)
    return {"range": sorted([best + side * reach, best - side * reach / 8])}


def trust_map(outcome: Outcome) -> go.Figure | None:
    if "sensitivity" not in outcome.tables:
        return None
    table, scales = outcome.tables["trust"], _main_scales(outcome)
    psi = psi_columns(table, list(outcome.manifest.ranges))
    position = {scale.name: scale(psi[scale.name]) for scale in scales}
    main = next(scale for scale in scales if scale.name == outcome.results.main_axis)
    others: list[Any] = [scale for scale in scales if scale is not main] or [None]
    stages = list(table["stage"].unique())
    titles = [f"Stage {stage}" if len(stages) > 1 else "" for stage in stages for _ in others]
    panels = Panels(titles, columns=max(len(others), 2), height=330)
    k = table["pareto_k"].clip(-0.5, 2)
    for panel, (stage, other) in enumerate((stage, other) for stage in stages for other in others):
        y = position[other.name] if other else k.to_numpy()
        for verdict, symbol in _VERDICT_SYMBOLS.items():
            rows = ((table["stage"] == stage) & (table["verdict"] == verdict)).to_numpy()
            if not rows.any():
                continue
            outline = {
                "color": DOUBT if verdict == "doubtful" else "#666666",
                "width": 1.5 if verdict == "doubtful" else 0.5,
            }
            marker: dict[str, Any] = {
                "symbol": symbol,
                "size": 11 if verdict == "doubtful" else 9,
                "line": outline,
            }
            key = {"mode": "markers", "marker": marker | {"color": "white"}}  # for the legend
            panels.add(panel, verdict, [None], [None], **key)
            marker |= {"color": list(k[rows]), "coloraxis": "coloraxis"}
            hover = [
                f"{text(row.point)}<br>k {row.pareto_k:.2f}, efficiency {row.efficiency:.0%}"
                for row in TrustRow.of(table[rows])
            ]
            style = {"mode": "markers", "marker": marker, "hovertext": hover, "hoverinfo": "text"}
            panels.add(panel, verdict, position[main.name][rows], y[rows], **style)
        panels.axes(panel, main.axis, other.axis if other else {"title": "Pareto k, capped at 2"})
    bar = {"title": "Pareto k", "thickness": 12, "len": 0.6, "y": 0, "yanchor": "bottom"}
    colours = {"colorscale": "YlGnBu", "cmin": 0, "cmax": 2 * MAX_PARETO_K, "colorbar": bar}
    return panels.figure.update_layout(coloraxis=colours, showlegend=True)
