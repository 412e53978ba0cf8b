"""Figures of the search and of training."""

import numpy as np
import plotly.graph_objects as go

from vmp_ray.reporting.plots.style import PALETTE, Panels, colour_of, text
from vmp_ray.reporting.summary import method_name
from vmp_ray.store.results import Outcome

_LOSS_TITLES = {
    "validation/stage_one": "Negative ELBO above the fit's best",
    "validation/stage_two_kl": "Stage two's KL divergence",
    "wasserstein/mean": "Mean marginal W1 to NUTS (sd)",
    "learning_rate": "Learning rate",
}
_STATUS_SYMBOLS = {"finished": "circle", "cut": "circle-open", "diverged": "x"}


def search(outcome: Outcome) -> go.Figure:
    table = outcome.tables["trials"]
    keys = [name for name in table if name.startswith(("train.", "flow."))]
    space = outcome.sweep.search.space if outcome.sweep.search else {}
    methods = list(table["method"].unique())
    titles = [f"{method_name(method)}: {key}" for method in methods for key in keys]
    panels = Panels(titles, columns=min(len(keys), 4), height=290)
    for offset, method in enumerate(methods):
        trials = table[table["method"] == method]
        # Diverged trials have no score, and are drawn above all the others.
        top = trials["objective"].max() + 0.15 * (np.ptp(trials["objective"].dropna()) or 1)
        trials = trials.fillna({"objective": top})
        for panel, key in enumerate(keys, offset * len(keys)):
            for (status, best), rows in trials.groupby(["status", "best"]):
                marker = {
                    "symbol": "star" if best else _STATUS_SYMBOLS[status],
                    "size": 14 if best else 8,
                }
                panels.add(
                    panel,
                    "best" if best else status,
                    rows[key],
                    rows["objective"],
                    mode="markers",
                    marker=marker | {"color": PALETTE[1 if best else 0]},
                    hovertext=[f"trial {number}" for number in rows["trial"]],
                )
            logged = str(space[key]).startswith("LogUniform")
            x_axis = {"type": "log", "dtick": "D2", "tickformat": "~g"} if logged else {}
            panels.axes(panel, x_axis, {"title": "last objective" if key == keys[0] else None})
    return panels.figure


def losses(outcome: Outcome) -> go.Figure | None:
    table = outcome.tables["history"]
    if not table["step"].any():
        return None
    metrics = [name for name in _LOSS_TITLES if name in set(table["metric"])]
    panels = Panels([_LOSS_TITLES[name] for name in metrics], columns=2, height=300)
    for panel, metric in enumerate(metrics):
        rows = table[table["metric"] == metric]
        if metric == "validation/stage_one":
            # Each psi has its own evidence. The VMP's trials and fits share their values of psi.
            owner = rows["unit"].where(rows["method"] != "vmp", "VMP")
            rows = rows.assign(value=rows["value"] - rows.groupby(owner)["value"].transform("min"))
            rows = rows[rows["value"] > 0]
        # One trace holds all of a method's curves, since Plotly is slow to add many.
        for (kind, method), curves in rows.groupby(["kind", "method"], sort=False):
            is_trial = kind == "trial"
            starts = np.flatnonzero(curves["unit"] != curves["unit"].shift())
            x, y, units = (
                np.insert(curves[column].to_numpy(object), starts[1:], None)  # type: ignore[call-overload]
                for column in ("step", "value", "unit")
            )
            panels.add(
                panel,
                f"{method_name(method)} {kind}s",
                x,
                y,
                mode="lines",
                line={
                    "color": colour_of(method, table["method"].unique()),
                    "width": 1 if is_trial else 1.5,
                    "dash": "dot" if is_trial else None,
                },
                opacity=0.6 if is_trial or method == "vp" else 1,
                hovertext=[text(unit) for unit in units],
            )
        y_axis = (
            {}
            if metric == "learning_rate"
            else {
                "type": "log",
                "tickformat": "~g",
                "dtick": 1 if np.ptp(np.log10(rows["value"].clip(1e-9))) > 2 else "D2",
            }
        )
        panels.axes(panel, {"title": {"text": "step", "standoff": 2}}, y_axis)
    return panels.figure
