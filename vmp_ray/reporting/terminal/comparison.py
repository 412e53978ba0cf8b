"""What `vmp-ray compare` prints."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from vmp_ray.questions.base import Frames
from vmp_ray.reporting.summary import VALUES_HEADING, mean_and_sd, probability_text, with_error
from vmp_ray.reporting.terminal.results import plain_table

_SCALARS = 6  # at each value
_NO_BREAK = "\n"  # no heading is divided


def comparison_text(tables: Frames, warnings: Sequence[str]) -> str:
    parts, runs = [], list(tables["settings"])[1:]
    if tables["settings"].empty:
        parts.append("The runs have the same model, data and settings.")
    else:
        parts.append(f"Settings that differ:\n{plain_table(tables['settings'], _NO_BREAK)}")

    def add(title: str, rows: pd.DataFrame, keys: list[str], text: Callable[[Any], str]) -> None:
        lines: dict[tuple[Any, ...], dict[str, str]] = {}
        for row in rows.to_dict("records"):
            lines.setdefault(tuple(str(row[key]) for key in keys), {})[row["run"]] = text(row)
        cells = [[*key, *(line.get(run, "") for run in runs)] for key, line in lines.items()]
        headings = [VALUES_HEADING if key == "point" else key for key in keys] + runs
        parts.append(f"{title}:\n{plain_table(pd.DataFrame(cells, columns=headings), _NO_BREAK)}")

    posteriors = _most_shifted(tables["posteriors"])
    some = (
        ", for the scalars whose means differ most"
        if len(posteriors) < len(tables["posteriors"])
        else ""
    )
    add(
        f"Mean (sd){some}",
        posteriors,
        ["point", "scalar"],
        lambda x: mean_and_sd(x["mean"], x["sd"]),
    )
    if "claims" in tables:
        add("Probability", tables["claims"], ["point", "claim"], _probability)
    if "gaps" in tables:
        title = "Amortisation gap in nats, where a run has a refit"
        add(title, tables["gaps"], ["point", "stage"], lambda x: with_error(x["gap"], x["se"]))
    if "costs" in tables:
        add("Seconds once, and then for each value", tables["costs"], ["method"], _cost)
    parts.append("\n".join(f"Warning: {warning}." for warning in warnings))
    return "\n\n".join(filter(None, parts))


def _most_shifted(table: pd.DataFrame) -> pd.DataFrame:
    sizes = table["shift"].abs().groupby([table["point"], table["scalar"]], sort=False).max()
    ranks = sizes.fillna(0).groupby("point").rank(method="first", ascending=False)
    return table[
        pd.MultiIndex.from_frame(table[["point", "scalar"]]).isin(ranks.index[ranks <= _SCALARS])
    ]


def _probability(row: Any) -> str:
    return probability_text(row["probability"], row["se"], is_doubtful=row["doubtful"])


def _cost(row: Any) -> str:
    return f"{row['seconds_once']:.3g}, {row['seconds_per_psi']:.2g}"
