"""The figure of the posterior predictive check."""

import numpy as np
import plotly.graph_objects as go

from vmp_ray.reporting.plots.style import PALETTE, Panels
from vmp_ray.store.results import Outcome

_MOST_SITES = 24


def histograms(outcome: Outcome) -> go.Figure:
    groups = list(outcome.tables["histograms"].groupby("site", sort=False))[:_MOST_SITES]
    panels = Panels([str(site) for site, _ in groups], columns=3, height=260)
    for panel, (_, rows) in enumerate(groups):
        x = rows[["low", "high"]].to_numpy().ravel()
        low, high, mean = (np.repeat(rows[name].to_numpy(), 2) for name in ("q5", "q95", "mean"))
        band = {"fill": "toself", "fillcolor": "rgba(0,114,178,0.18)", "mode": "none"}
        edge = [*low, *high[::-1]]
        panels.add(panel, "90% of simulations", [*x, *x[::-1]], edge, hoverinfo="skip", **band)
        panels.add(panel, "their mean", x, mean, mode="lines", line={"color": PALETTE[0]})
        dots = {"mode": "markers", "marker": {"color": "#222222", "size": 7}}
        panels.add(panel, "data", (rows["low"] + rows["high"]) / 2, rows["observed"], **dots)
        panels.axes(panel, {}, {"title": "count"} if panel % 3 == 0 else {})
    return panels.figure
