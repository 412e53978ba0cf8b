"""Writes report.html: one file that needs no network."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import plotly.graph_objects as go
import plotly.offline
import yaml
from markupsafe import Markup

from vmp_ray.inference import verdicts
from vmp_ray.reporting import claim_words, movement_words, prior_words, summary
from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.html import findings, marginals
from vmp_ray.reporting.html.sliders import checked_points
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.plots.style import PAGE_OPTIONS
from vmp_ray.store.files import write_text
from vmp_ray.store.results import Outcome
from vmp_ray.store.run_directory import RunDirectory

_LISTED_SCALARS = 200  # tables/posteriors.csv has them all


def _table(table: pd.DataFrame, without: Any = ()) -> Markup:
    shown = table.drop(
        columns=[name for name in table if name in without or name.startswith("psi.")]
    )
    cells = shown.to_html(
        index=False, border=0, na_rep="", float_format="{:.5g}".format, escape=True
    )
    return Markup(cells)


def _plot(figure: go.Figure, name: str) -> Markup:
    options = {"full_html": False, "include_plotlyjs": False, "config": PAGE_OPTIONS}
    return Markup(figure.to_html(div_id=name, **options))


def _environment(other: Path | None) -> jinja2.Environment:
    """Of the templates here, and of those beside another one."""
    loader = jinja2.FileSystemLoader([path.parent for path in (Path(__file__), other) if path])
    templates = jinja2.Environment(loader=loader, autoescape=True)
    templates.filters |= {"table": _table, "plot": _plot}
    templates.globals["source"] = lambda name: Markup(loader.get_source(templates, name)[0])
    return templates


def write_other_page(path: Path, template: Path, **values: Any) -> None:
    page = _environment(template).get_template(template.name)
    write_text(path, page.render(plotly=Markup(plotly.offline.get_plotlyjs()), **values))


def _templates(outcome: Outcome) -> jinja2.Environment:
    """They all know the verdict."""
    templates = _environment(extra_of(outcome).template)
    templates.globals |= {
        "results": outcome.results,
        "verdict": findings.answers(outcome),
        "doubts": findings.doubts(outcome, checked_points(outcome)),
        "reassurances": findings.reassurances(outcome),
        "priors": prior_words.priors_table(outcome),
    }
    return templates


def verdict_html(outcome: Outcome) -> str:
    return _templates(outcome).get_template("notebook.html.jinja").render()


def write_report(directory: RunDirectory) -> Path:
    return write_page(directory.report_path, directory.outcome())


def write_page(path: Path, outcome: Outcome, made: Mapping[str, go.Figure] | None = None) -> Path:
    """With its figures, if they are already at hand."""
    extra, points, templates = extra_of(outcome), checked_points(outcome), _templates(outcome)
    spans: dict[tuple[float, float], list[str]] = {}
    for name, ends in outcome.manifest.ranges.items():
        spans.setdefault(ends, []).append(name)
    made, contents = made or figures(outcome, without=["posteriors"]), {}
    drawn = {name: figure for name, figure in made.items() if name != "posteriors"}
    if scalars := marginals.scalars_of(outcome):
        drawn["marginals"] = marginals.frame(scalars)
        contents["marginals"] = marginals.content(outcome, points, scalars)
    page = templates.get_template("report.html.jinja").render(
        manifest=outcome.manifest,
        sweep=outcome.sweep,
        tables=outcome.tables,
        curves=outcome.sliders,
        plots={name: _plot(figure, name) for name, figure in drawn.items()},
        contents=contents,
        extra=extra.template_values(checked_points(outcome, corrected=False)),
        extra_template=extra.template.name if extra.template else None,
        spans=spans,
        centre=claim_words.place_text(outcome, outcome.results.centre),
        misfits=prior_words.misfit_sentences(outcome),
        limits=verdicts,
        movement_unit=movement_words.unit_sentence(outcome),
        comparison=summary.comparison_table(outcome),
        evidence=summary.evidence_table(outcome),
        moments=summary.posterior_table(outcome, _LISTED_SCALARS),
        costs=summary.cost_sentences(outcome),
        sweep_text=yaml.safe_dump(
            outcome.sweep.as_plain(), sort_keys=False, default_flow_style=None
        ),
        plotly=Markup(plotly.offline.get_plotlyjs()),
    )
    write_text(path, page)
    return path
