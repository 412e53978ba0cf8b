"""Writes report.html: one file that needs no network."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
import plotly.offline
import yaml
from markupsafe import Markup

from vmp_ray.inference import verdicts
from vmp_ray.reporting import claim_words, movement_words, prior_words, summary
from vmp_ray.reporting.change_words import referee_table
from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.html import claim_tables, findings, marginals
from vmp_ray.reporting.html.sliders import checked_points
from vmp_ray.reporting.html.tables import table_html
from vmp_ray.reporting.methods_text import methods_paragraph
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.plots.simulation import rank_tests
from vmp_ray.reporting.simulation_words import coverage_sentences
from vmp_ray.source.frozen import FROZEN
from vmp_ray.store.files import write_text
from vmp_ray.store.results import Outcome
from vmp_ray.store.run_directory import RunDirectory

_LISTED_SCALARS = 200  # tables/posteriors.csv has them all


_FIGURE = Markup(
    '<figure><div id="{0}"></div><figcaption class="save">'
    '<button data-figure="{0}" aria-label="Save this figure as SVG">SVG</button> '
    '<button data-figure="{0}" aria-label="Save this figure as PNG">PNG</button>'
    '</figcaption></figure><script>drawFigure("{0}", {1});</script>'
)


def _plot(figure: go.Figure, name: str) -> Markup:
    """Plotly's JSON escapes whatever could end a script."""
    return _FIGURE.format(name, Markup(figure.to_json()))


def _environment(other: Path | None) -> jinja2.Environment:
    """Of the templates here, and of those beside another one."""
    loader = jinja2.FileSystemLoader([path.parent for path in (Path(__file__), other) if path])
    templates = jinja2.Environment(loader=loader, autoescape=True)
    templates.filters |= {"table": table_html, "plot": _plot}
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
        "answers": findings.first_answers(outcome),
        "verdict": findings.answers(outcome),
        "doubts": findings.doubts(outcome, checked_points(outcome)),
        "reassurances": findings.reassurances(outcome),
        "priors": prior_words.priors_table(outcome),
    }
    return templates


def _simulation_values(outcome: Outcome) -> dict[str, Any]:
    ranked_at = rank_tests(outcome)["point"].iloc[0] if "calibration" in outcome.tables else ""
    return {"coverage": coverage_sentences(outcome), "ranked_at": ranked_at}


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
        referee={kind: referee_table(outcome, kind) for kind in ("scenario", "left_out")},
        simulation=_simulation_values(outcome),
        safe_ranges=claim_tables.safe_ranges(outcome),
        tipping_points=claim_tables.tipping_points(outcome),
        has_widths=any(".width" in name for name in outcome.manifest.ranges),
        methods=methods_paragraph(outcome),
        model_files={name: text for name, text in outcome.source().items() if name != FROZEN},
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
