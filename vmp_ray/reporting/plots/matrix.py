"""A matrix's figures: each measure against each crossed key, and error against cost."""

from typing import Any

import numpy as np
import plotly.graph_objects as go

from vmp_ray.questions.comparison.scores import Means, over_seeds
from vmp_ray.reporting.matrix_words import TITLES, shown_measures
from vmp_ray.reporting.plots.style import PALETTE, Panels, text
from vmp_ray.study.matrix import MatrixOutcome
from vmp_ray.sweep.matrix import value_text

_COLUMNS = 3
_MOST_LINES, _MOST_FRONTS, _MOST_TICKS = 60, 6, 8
_WIDE = 4  # a ratio of largest to least, from which an axis is logarithmic
_LETTERS = 24  # of a tick
_MEAN, _FAINT = "#000000", "#aaaaaa"


def matrix_figures(matrix: MatrixOutcome) -> dict[str, go.Figure]:
    figures = {}
    for number, key in enumerate(matrix.crossing.values if shown_measures(matrix) else (), 1):
        figures[f"key_{number}"] = _against_key(matrix, key)
    if front := _front(matrix):
        figures["front"] = front
    return figures


def _bars(se: np.ndarray) -> dict[str, Any]:
    return {"array": np.nan_to_num(se).tolist(), "thickness": 1.2, "width": 3}


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Plotly's own ticks on a logarithmic axis would write 20 as 2."""
    if not (values.min() > 0 and values.max() >= _WIDE * values.min()):
        return {"type": "linear"}
    low, high = np.log10([values.min(), values.max()])
    ticks = np.outer(10.0 ** np.arange(np.floor(low), high + 1), [1, 2, 5]).ravel().tolist()
    return {"type": "log", "tickvals": ticks, "ticktext": [f"{tick:g}" for tick in ticks]}


def _axis(matrix: MatrixOutcome, key: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Each value's place. Text is placed in the order in which it was listed."""
    values = matrix.crossing.column(key)
    is_numeric = type(values[0]) in (int, float)
    places = np.array(values if is_numeric else range(len(values)), float)
    axis = (_scale(places) if is_numeric else {}) | {"title": text(key)}
    if len(values) <= _MOST_TICKS or not is_numeric:
        labels = [text(value_text(value)[-_LETTERS:]) for value in values]
        axis |= {"tickvals": places.tolist(), "ticktext": labels}
    return places, axis


def _against_key(matrix: MatrixOutcome, key: str) -> go.Figure:
    scores, measures = matrix.scores, shown_measures(matrix)
    panels = Panels([TITLES[name] for name in measures], _COLUMNS, height=280)
    (places, axis), lines = _axis(matrix, key), scores.numbers(key).T
    order, others = np.argsort(places), [name for name in matrix.crossing.values if name != key]
    is_named = len(lines) <= len(PALETTE)

    def add(panel: int, name: str, found: Means, colour: str, width: float, **style: Any) -> None:
        style |= {"mode": "lines+markers", "line": {"color": colour, "width": width}}
        errors = _bars(found.se[order])
        panels.add(panel, name, places[order], found.mean[order], error_y=errors, **style)

    for panel, measure in enumerate(measures):
        for number, cells in enumerate(lines if 1 < len(lines) <= _MOST_LINES else ()):
            label = matrix.cells[cells[0]].part(others).label
            name, colour = (label, PALETTE[number]) if is_named else ("each cell", _FAINT)
            found = over_seeds(scores.seeds[measure][cells])
            add(panel, name, found, colour, 1, hovertext=text(label), opacity=0.8)
        add(panel, "mean" if others else "VMP", scores.along(key, measure), _MEAN, 2.5)
        if measure == "distance":
            floors = scores.references["floor"].to_numpy()[lines.T]
            style = {"mode": "lines", "line": {"color": _FAINT, "dash": "dash"}}
            panels.add(panel, "noise floor", places[order], over_seeds(floors).mean[order], **style)
        panels.axes(
            panel, axis, {"rangemode": "tozero", "zeroline": True, "exponentformat": "none"}
        )
    return _with_legend_below(panels.figure)


def _with_legend_below(figure: go.Figure) -> go.Figure:
    legend = {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"}
    return figure.update_layout(legend=legend, height=figure.layout.height + 40)


def _front(matrix: MatrixOutcome) -> go.Figure | None:
    scores = matrix.scores
    if not (fronts := list(scores.fronts())[:_MOST_FRONTS]):
        return None
    titles = [matrix.cells[front.cells[0]].part(scores.posterior_keys).label for front in fronts]
    panels, seconds = Panels(titles, 2, height=360), over_seeds(scores.seeds["seconds"])
    efforts = [key for key in matrix.crossing.values if key not in scores.posterior_keys]
    for panel, front in enumerate(fronts):
        errors = over_seeds(scores.seeds[front.measure])
        rest = np.setdiff1d(front.cells, front.best)
        for name, cells, colour in (
            ("other cells", rest, _FAINT),
            ("front", front.best, PALETTE[0]),
        ):
            parts = [matrix.cells[number].part(efforts) for number in cells]
            mode = "markers+text" if len(front.cells) <= _MOST_TICKS else "markers"
            panels.add(
                panel,
                name,
                seconds.mean[cells],
                errors.mean[cells],
                error_x=_bars(seconds.se[cells]),
                error_y=_bars(errors.se[cells]),
                mode="lines+markers+text" if name == "front" else mode,
                line={"color": colour, "shape": "hv"},
                marker={"color": colour, "size": 8},
                text=[text(", ".join(map(value_text, part.values.values()))) for part in parts],
                textposition="top right",
                cliponaxis=False,
                hovertext=[text(part.label) for part in parts],
            )
        x = _scale(seconds.mean[front.cells])
        x["title"] = f"seconds of training (labels: {text(', '.join(efforts))})"
        panels.axes(panel, x, {"title": TITLES[front.measure]})
    return _with_legend_below(panels.figure.update_layout(margin_r=70))
