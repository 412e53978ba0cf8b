"""Writes the report of a matrix."""

import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import plotly.graph_objects as go

from vmp_ray.questions.comparison.rows import ElboRow, GapRow
from vmp_ray.reporting import matrix_words
from vmp_ray.reporting.html.page import write_other_page
from vmp_ray.reporting.plots.matrix import matrix_figures
from vmp_ray.study.matrix import CELL, MatrixOutcome

_LISTED_ROWS = 2000  # of a joined table. Its file has them all.


def write_matrix_page(
    path: Path,
    matrix: MatrixOutcome,
    figures: Mapping[str, go.Figure] | None = None,
) -> Path:
    reports = {x.name: matrix.directory.cell(x.name).report_path for x in matrix.outcomes}
    listed = (name for name in (GapRow.table, ElboRow.table) if name in matrix.tables)
    tables = {name: matrix.tables[name] for name in listed}
    write_other_page(
        path,
        Path(__file__).with_name("matrix.html.jinja"),
        matrix=matrix,
        opening=matrix_words.opening(matrix),
        fronts=matrix_words.front_sentences(matrix),
        figures=matrix_figures(matrix) if figures is None else figures,
        cells=matrix_words.cell_table(matrix),
        links={
            name: quote(os.path.relpath(report, path.parent))
            for name, report in reports.items()
            if report.exists()
        },
        tables=tables if all(len(x) <= _LISTED_ROWS for x in tables.values()) else {},
        unlisted={CELL, *(name for x in matrix.outcomes.values() for name in x.manifest.ranges)},
    )
    return path
