"""What `run` and `select` print when they end."""

import textwrap

import pandas as pd

from vmp_ray.questions.sensitivity.curves import InfluenceRow
from vmp_ray.reporting.change_words import referee_table
from vmp_ray.reporting.claim_words import claim_sentences
from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.movement_words import unit_of, unit_sentence
from vmp_ray.reporting.prior_words import misfit_sentences, priors_table, range_sentences
from vmp_ray.reporting.simulation_words import OF_REAL_DATA, simulation_verdict
from vmp_ray.reporting.summary import (
    ONE_RANGE_AT_A_TIME,
    comparison_table,
    cost_sentences,
    estimate_text,
    evidence_table,
    posterior_table,
    selected_values,
    trust_sentence,
    upstream_sentences,
)
from vmp_ray.store.results import Choice, Outcome

_SCALARS, _SITES, _MOVERS, _CHANGES = 16, 8, 4, 21  # that are printed, to keep the summary short
WIDTH = 100  # of a paragraph


def selection_lines(name: str, result: Choice) -> list[str]:
    estimate = estimate_text(result.value, result.se)
    source = ", from corrected draws" if result.corrected else ""
    lines = [f"Selected by {name}, which is {estimate} there{source}:"]
    lines += [f"  {text}" for text in selected_values(result, digits=4)]
    if len(result.region) > 1:
        lines.append(f"  {ONE_RANGE_AT_A_TIME}")
    return lines + [f"  Warning: {warning}." for warning in result.warnings]


def _movement_text(row: InfluenceRow) -> str:
    text = f"{row.hyperparameter} {row.movement:.1f}"
    return f"{text} (partly doubtful)" if row.doubtful else text


def influence_sentences(outcome: Outcome, limit: int) -> list[str]:
    """For the sites that move most: what moves them, and how far."""
    if "influence" not in outcome.tables:
        return []
    table = outcome.tables["influence"]
    sites = table.groupby("site", sort=False)["movement"].max().nlargest(limit).index
    return [
        f"{site}: " + ", ".join(map(_movement_text, InfluenceRow.of(rows)[:_MOVERS]))
        for site, rows in table[table["site"].isin(sites)].groupby("site", sort=False)
    ]


def _referee_lines(table: pd.DataFrame) -> list[str]:
    if table.empty:
        return []
    lines = [plain_table(table.drop(columns="Change", errors="ignore")[:_CHANGES], ": ")]
    if len(table) > _CHANGES:
        lines.append(f"The report has the other {len(table) - _CHANGES}.")
    return [*lines, ""]


def summary_text(outcome: Outcome) -> str:
    paragraphs = [" ".join(sentences) for sentences in simulation_verdict(outcome)]
    if paragraphs:
        paragraphs.append(OF_REAL_DATA)
    paragraphs += claim_sentences(outcome)
    lines = [line for text in paragraphs for line in (textwrap.fill(text, WIDTH), "")]
    for kind in ("scenario", "left_out"):
        lines += _referee_lines(referee_table(outcome, kind))
    priors, compared = priors_table(outcome), comparison_table(outcome)
    if not priors.empty:
        lines += [plain_table(priors, ": "), ""]
        lines += [textwrap.fill(sentence, WIDTH) for sentence in range_sentences(outcome)]
    if not compared.empty:
        if not priors.empty:
            lines.append("")
        lines += [plain_table(compared, ": "), ""]
        if not (evidence := evidence_table(outcome)).empty:
            lines += [plain_table(evidence, ": "), ""]
        lines += ["Gaps are in nats, and distances in NUTS's standard deviations."]
    elif priors.empty and not (moments := posterior_table(outcome, _SCALARS)).empty:
        lines += [plain_table(moments, ", "), ""]
    if priors.empty or not compared.empty:
        lines += cost_sentences(outcome)
    if influence := influence_sentences(outcome, _SITES):
        lines += ["", f"How far each hyperparameter alone moves a site, in {unit_of(outcome)}:"]
        lines += [f"  {sentence}" for sentence in influence]
        lines.append(unit_sentence(outcome))
    for name, result in outcome.results.selections.items():
        lines += ["", *selection_lines(name, result)]
    lines += extra_of(outcome).summary()
    lines += ["", textwrap.fill(trust_sentence(outcome), WIDTH)]
    lines += [textwrap.fill(text, WIDTH) for text in upstream_sentences(outcome)]
    lines += [f"Predictive check: {text}" for text in misfit_sentences(outcome)]
    lines += [f"Warning: {warning}." for warning in outcome.results.warnings]
    lines += [f"Failed: {failure}" for failure in outcome.results.failures]
    return "\n".join(lines).replace("\n\n\n", "\n\n").rstrip("\n")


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
