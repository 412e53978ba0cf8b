"""Figures of a simulation study: its rates, its coverage and bias, and its ranks."""

from typing import Any

import pandas as pd
import plotly.graph_objects as go

from vmp_ray.inference.verdicts import COVERAGE
from vmp_ray.reporting.plots.scale import hover
from vmp_ray.reporting.plots.style import DOUBT, PALETTE, Panels, text
from vmp_ray.reporting.simulation_words import (
    at_main_value,
    lines,
    main_scalars,
    rates_by_claim,
    section_of,
    truth_text,
)
from vmp_ray.store.results import Outcome

_PANELS, _SCALARS, _RANKED = 12, 4, 12
_LOGGED = 10  # the ratio of an axis's ends from which it is logarithmic
_MARKED = 0.01  # of the fits at a value, in doubt
_GUIDE = {"mode": "lines", "line": {"color": "#888888", "dash": "dot", "width": 1}}


def _along(outcome: Outcome, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """If no hyperparameter moves alone, the values stand side by side."""
    return lines(outcome, table) or {"": table.assign(x=table["point"].map(text))}


def _curves(
    panels: Panels, panel: int, outcome: Outcome, rows: pd.DataFrame, columns: tuple[str, str]
) -> None:
    """One for each truth, of a column and its error."""
    is_line = rows["x"].dtype.kind in "if"
    for number, (truth, curve) in enumerate(rows.groupby("truth")):
        y, se = (curve[column] for column in columns)
        colour = PALETTE[number % len(PALETTE)]
        style: dict[str, Any] = {
            "mode": "lines+markers" if is_line else "markers",
            "marker": {"size": 5},
        }
        style |= {"line": {"color": colour}, "legendrank": number} | hover(y, se)
        bars = {"array": list(2 * se), "thickness": 1, "width": 0, "color": colour}
        panels.add(panel, truth_text(outcome, truth), curve["x"], y, error_y=bars, **style)  # type: ignore[arg-type]
    if len(marked := rows[rows["failed"] + rows["doubtful"] > _MARKED * rows["count"]]):
        cross = {
            "mode": "markers",
            "marker": {"symbol": "x-thin", "line": {"color": DOUBT, "width": 1}},
        }
        panels.add(
            panel, f"over {_MARKED:.0%} of fits in doubt", marked["x"], marked[columns[0]], **cross
        )


def _guide(panels: Panels, panel: int, name: str, rows: pd.DataFrame, height: float) -> None:
    ends = rows["x"].iloc[[0, -1]]
    panels.add(panel, name, ends, [height] * 2, hoverinfo="skip", **_GUIDE)


def _axis(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    axis: dict[str, Any] = {"title": {"text": text(name), "standoff": 2}}
    if name and 0 < _LOGGED * rows["x"].min() < rows["x"].max():
        axis |= {"type": "log", "tickvals": list(rows["x"].unique()[::2]), "tickformat": ".2~g"}
    return axis


def operating(outcome: Outcome) -> go.Figure:
    shown = [
        (claim, name, rows)
        for claim, of_claim in rates_by_claim(outcome).items()
        for name, rows in _along(outcome, of_claim).items()
    ][:_PANELS]
    panels, alpha = (
        Panels([claim for claim, *_ in shown], 2, 360),
        section_of(outcome).allowed_error,
    )
    for panel, (_, name, rows) in enumerate(shown):
        _curves(panels, panel, outcome, rows, ("rate", "se"))
        if (rows["true_share"] == 0).any():
            _guide(panels, panel, f"a type I error of {alpha:.6g}", rows, alpha)
        panels.axes(panel, _axis(name, rows), {"title": "rate of success", "rangemode": "tozero"})
    return panels.figure


def recovery(outcome: Outcome) -> go.Figure:
    table = outcome.tables["recovery"]
    scalars, (name, line) = (
        main_scalars(outcome, table)[:_SCALARS],
        next(iter(_along(outcome, table).items())),
    )
    panels = Panels([scalar for scalar in scalars for _ in range(2)], 2, 280)
    for number, scalar in enumerate(scalars):
        rows = line[line["scalar"] == scalar]
        _curves(panels, 2 * number, outcome, rows, ("coverage_90", "coverage_se"))
        _guide(panels, 2 * number, "90%, and no bias", rows, COVERAGE)
        _curves(panels, 2 * number + 1, outcome, rows, ("bias", "bias_se"))
        _guide(panels, 2 * number + 1, "90%, and no bias", rows, 0)
        for panel, title in enumerate(("coverage", "bias"), 2 * number):
            panels.axes(panel, _axis(name, rows), {"title": title})
    return panels.figure


def rank_tests(outcome: Outcome) -> pd.DataFrame:
    """Those that are plotted: the worst at the main value."""
    main = at_main_value(outcome, outcome.tables["calibration"])
    return main.nsmallest(_RANKED, "p_value").sort_index()


def ranks(outcome: Outcome) -> go.Figure:
    tests, table = rank_tests(outcome), outcome.tables["ranks"]
    table = table[table["point"] == tests["point"].iloc[0]]
    titles = [f"{x.scalar}: {'passes' if x.passes else 'fails'}" for x in tests.itertuples()]
    panels = Panels(titles, 3, 240)
    for panel, scalar in enumerate(tests["scalar"]):
        rows = table[table["scalar"] == scalar]
        x = [0, *rows["below"], 1]
        share, low, high = ([0, *(rows[n] - rows["below"]), 0] for n in ("share", "low", "high"))
        band = {"fill": "toself", "fillcolor": "#dddddd", "mode": "none", "hoverinfo": "skip"}
        panels.add(panel, "95% band", [*x, *x[::-1]], [*low, *high[::-1]], **band)
        panels.add(panel, "ranks", x, share, mode="lines", line={"color": PALETTE[0]})
        title = {"title": "excess share"} if panel % 3 == 0 else {}
        panels.axes(panel, {"title": {"text": "rank of the truth", "standoff": 2}}, title)
    return panels.figure
