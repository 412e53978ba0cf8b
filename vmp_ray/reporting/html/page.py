"""Writes report.html: one file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import plotly.offline
import yaml
from markupsafe import Markup

from vmp_ray.models.atlas import figures as maps
from vmp_ray.reporting import summary
from vmp_ray.reporting.html import findings as verdict
from vmp_ray.reporting.html import marginals
from vmp_ray.reporting.html.sliders import checked_points
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.store.files import write_text
from vmp_ray.store.run_directory import RunDirectory

_PLOT_OPTIONS = {"displaylogo": False, "responsive": True}


def _table(table: pd.DataFrame, without: Any = ()) -> Markup:
    shown = table.drop(
        columns=[name for name in table if name in without or name.startswith("psi.")]
    )
    cells = shown.to_html(
        index=False, border=0, na_rep="", float_format="{:.5g}".format, escape=True
    )
    return Markup(cells)


def write_report(directory: RunDirectory) -> Path:
    outcome = directory.outcome()
    loader = jinja2.FileSystemLoader([Path(__file__).parent, Path(maps.__file__).parent])
    templates = jinja2.Environment(loader=loader, autoescape=True)
    templates.filters["table"] = _table
    stops = checked_points(outcome)
    drawn, contents = figures(outcome, without=["posteriors"]), {}
    if scalars := marginals.scalars_of(outcome):
        drawn["marginals"] = marginals.frame(scalars)
        contents["marginals"] = marginals.content(outcome, stops, scalars)
    if "regions" in outcome.tables:
        drawn["profile"], contents["map"] = maps.frame(outcome), maps.content(outcome, stops)
    options = {"full_html": False, "include_plotlyjs": False, "config": _PLOT_OPTIONS}
    page = templates.get_template("report.html.jinja").render(
        **vars(outcome),
        plots={name: Markup(plot.to_html(div_id=name, **options)) for name, plot in drawn.items()},
        contents=contents,
        verdict=verdict.verdict(outcome),
        doubts=verdict.doubts(outcome, stops),
        reassurances=verdict.reassurances(outcome),
        comparison=summary.comparison_table(outcome),
        moments=summary.posterior_table(outcome, limit=200),
        map_distances=summary.map_distance_table(outcome),
        places=maps.places_table(outcome) if "places" in outcome.tables else None,
        costs=summary.cost_sentences(outcome),
        sweep_text=yaml.safe_dump(outcome.sweep, sort_keys=False, default_flow_style=None),
        source=lambda name: Markup(loader.get_source(templates, name)[0]),
        plotly=Markup(plotly.offline.get_plotlyjs()),
    )
    write_text(directory.report_path, page)
    return directory.report_path
