"""A hyperparameter as a plot's axis."""

from typing import Any

import numpy as np

from vmp_ray.reporting.plots.style import text
from vmp_ray.store.results import Outcome


class Scale:
    """Places a hyperparameter's values so that its sensitivity curves have even steps."""

    def __init__(self, outcome: Outcome, name: str) -> None:
        curves = outcome.tables["sensitivity"]
        self.name, self._values = name, np.unique(curves["value"][curves["hyperparameter"] == name])

    def __call__(self, values: Any) -> np.ndarray:
        return np.interp(values, self._values, np.arange(len(self._values)))

    @property
    def axis(self) -> dict[str, Any]:
        ticks = self._values[::3]
        digits = next(
            (n for n in range(2, 12) if len({f"{x:.{n}g}" for x in ticks}) == len(ticks)), 12
        )
        labels = [
            f"{float(f'{0 if abs(x) < 1e-12 * np.ptp(ticks) else x:.{digits}g}'):g}" for x in ticks
        ]
        title = {"text": text(self.name), "standoff": 2}
        style = {"title": title, "tickangle": 0, "tickfont_size": 10}
        return style | {"tickvals": list(self([*map(float, labels)])), "ticktext": labels}


def hover(*columns: Any) -> dict[str, Any]:
    lines = [", ".join(f"{value:.4g}" for value in row) for row in zip(*columns, strict=True)]
    return {"hovertext": lines, "hoverinfo": "text"}
