"""Writes report.html: one file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import plotly.offline
import yaml
from markupsafe import Markup

from vmp_ray.reporting.figures import figures
from vmp_ray.reporting.maps import places_table, profile_choices
from vmp_ray.reporting.summary import (
    accuracy_sentences,
    comparison_table,
    cost_sentences,
    estimate_text,
    map_distance_table,
    posterior_table,
    trust_sentence,
)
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
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    templates.filters["table"] = _table
    plots = {
        name: Markup(
            figure.to_html(
                full_html=False, include_plotlyjs=False, div_id=name, config=_PLOT_OPTIONS
            )
        )
        for name, figure in figures(outcome).items()
    }
    page = templates.get_template("report.html.jinja").render(
        **vars(outcome),
        plots=plots,
        estimate_text=estimate_text,
        trust=trust_sentence(outcome),
        comparison=comparison_table(outcome),
        moments=posterior_table(outcome, limit=200),
        accuracy=accuracy_sentences(outcome),
        map_distances=map_distance_table(outcome),
        places=places_table(outcome) if "places" in outcome.tables else None,
        profile_choices=profile_choices(outcome) if "regions" in outcome.tables else [],
        costs=cost_sentences(outcome),
        sweep_text=yaml.safe_dump(outcome.sweep, sort_keys=False, default_flow_style=None),
        plotly=Markup(plotly.offline.get_plotlyjs()),
    )
    write_text(directory.report_path, page)
    return directory.report_path
