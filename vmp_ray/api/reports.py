"""Keeps a run directory's report.html whole."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vmp_ray.errors import InputError, note
from vmp_ray.store.ledger import found_damaged
from vmp_ray.store.run_directory import REPORT, RunDirectory
from vmp_ray.study.matrix import MatrixOutcome


def report_file(path: str | os.PathLike[str]) -> Path:
    """Where a user has asked for a report."""
    if (file := Path(path).expanduser().absolute()).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as report.html")
    return file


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
