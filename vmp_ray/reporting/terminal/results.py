"""What `run` and `select` print when they end."""

import pandas as pd

from vmp_ray.reporting.summary import (
    comparison_table,
    cost_sentences,
    estimate_text,
    posterior_table,
    selected_values,
    trust_sentence,
)
from vmp_ray.store.results import Choice, Outcome
from vmp_ray.store.rows import InfluenceRow

_SCALARS, _SITES = 16, 8  # that are printed, so that the summary fits on one screen


def selection_lines(name: str, result: Choice) -> list[str]:
    estimate, source = estimate_text(result.value, result.se), ", from corrected draws"
    lines = [f"Selected by {name}, which is {estimate} there{source * result.corrected}:"]
    lines += [f"  {text}" for text in selected_values(result, digits=4)]
    return lines + [f"  Warning: {warning}." for warning in result.warnings]


def _movement_text(row: InfluenceRow) -> str:
    return f"{row.hyperparameter} {row.movement:.1f}" + " (partly doubtful)" * row.doubtful


def influence_sentences(outcome: Outcome, limit: int) -> list[str]:
    """For the sites that move most: what moves them, and how far."""
    if "influence" not in outcome.tables:
        return []
    table = outcome.tables["influence"]
    sites = table.groupby("site", sort=False)["movement"].max().nlargest(limit).index
    return [
        f"{site}: " + ", ".join(map(_movement_text, InfluenceRow.of(rows)))
        for site, rows in table[table["site"].isin(sites)].groupby("site", sort=False)
    ]


def summary_text(outcome: Outcome) -> str:
    table = comparison_table(outcome)
    if table.empty:
        table = posterior_table(outcome, _SCALARS)
        lines = [plain_table(table, ", "), ""] if not table.empty else []
    else:
        lines = [plain_table(table, ": "), ""]
        lines += ["Gaps are in nats, and distances in NUTS's standard deviations."]
    lines += cost_sentences(outcome)
    if influence := influence_sentences(outcome, _SITES):
        lines += ["", "How far each hyperparameter moves a site, in posterior sds:"]
        lines += [f"  {sentence}" for sentence in influence]
    for name, result in outcome.results.selections.items():
        lines += ["", *selection_lines(name, result)]
    lines += outcome.extra.summary()
    lines += ["", *filter(None, [trust_sentence(outcome)])]
    lines += [f"Warning: {warning}." for warning in outcome.results.warnings]
    lines += [f"Failed: {failure}" for failure in outcome.results.failures]
    return "\n".join(lines)


def plain_table(table: pd.DataFrame, separator: str) -> str:
    """Headings break into lines at the separator, to keep the table narrow."""
    headings = [name.split(separator) for name in table]
    depth = max(map(len, headings))
    columns = [
        [*lines, *[""] * (depth - len(lines)), *table[name]]
        for lines, name in zip(headings, table, strict=True)
    ]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    lines = ("   ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    return "\n".join(filter(None, lines))
