"""Keeps a run directory's report.html whole."""

from collections.abc import Mapping
from typing import Any

from vmp_ray.errors import note
from vmp_ray.store.ledger import found_damaged
from vmp_ray.store.run_directory import REPORT, RunDirectory
from vmp_ray.study.matrix import MatrixOutcome


def store_report(directory: RunDirectory) -> None:
    from vmp_ray.reporting.html import page  # Plotly is slow to import

    with directory.ledger.rewriting(REPORT):
        page.write_report(directory)


def store_matrix_report(matrix: MatrixOutcome, figures: Mapping[str, Any] | None = None) -> None:
    """With the joined tables."""
    from vmp_ray.reporting.html.matrix import write_matrix_page

    matrix.directory.write_tables(matrix.tables)
    write_matrix_page(matrix.directory.report_path, matrix, figures)


def mend_report(directory: RunDirectory) -> None:
    if not directory.is_report_damaged():
        return
    opening = f"{directory.path}: {found_damaged([REPORT])}"
    try:
        store_report(directory)
    except OSError:
        note(f"{opening}, and it cannot be written. Use report(path).")
    else:
        note(f"{opening}, and rebuilt.")
