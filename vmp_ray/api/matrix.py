"""The public class of a finished matrix."""

import os
from functools import cached_property
from pathlib import Path

import pandas as pd

from vmp_ray.api.reports import report_file
from vmp_ray.reporting.terminal.matrix import matrix_text
from vmp_ray.study.matrix import MatrixOutcome, matrix_outcome


class Matrix:
    """A finished sweep with a `matrix`. `run` and `load` give one. Print it for its summary.

    Example:
        >>> print(vmp_ray.load("runs/matrix"))
        The matrix of ...
    """

    def __init__(self, outcome: MatrixOutcome) -> None:
        self._outcome = outcome

    def __repr__(self) -> str:
        keys = " by ".join(self._outcome.crossing.values)
        return f"<vmp_ray.Matrix: {len(self._outcome.cells)} cells, {keys}>"

    def __str__(self) -> str:
        return matrix_text(self._outcome)

    @property
    def directory(self) -> Path:
        """The matrix's directory, as an absolute path.

        Example:
            >>> (vmp_ray.load("runs/matrix").directory / "cells").exists()
            True
        """
        return self._outcome.directory.path

    @property
    def cells(self) -> dict[str, Path]:
        """The run directory of each cell that has results, by its label. `load` opens one.

        Example:
            >>> label, folder = vmp_ray.load("runs/matrix").cells.popitem()
            >>> type(vmp_ray.load(folder)).__name__
            'Study'
        """
        directory = self._outcome.directory
        return {cell.label: directory.cell(cell.name).path for cell in self._outcome.outcomes}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The cells' tables, joined, with a column for each crossed key under its dotted name.

        The table "cells" has one row for each cell. docs/matrix.md lists its columns.

        Example:
            >>> list(vmp_ray.load("runs/matrix").tables["gaps"])[:2]
            ['flow.width', ...]
        """
        return matrix_outcome(self._outcome.directory, without=()).tables

    @property
    def warnings(self) -> list[str]:
        """Each failure, and each reason to doubt the results, with the cells that it concerns.

        Example:
            >>> vmp_ray.load("runs/matrix").warnings
            [...]
        """
        return [f"work failed {text}" for text in self._outcome.failures] + self._outcome.warnings

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, which is one HTML file that needs no network.

        Args:
            path: The file to write.

        Returns:
            Its absolute path.

        Example:
            >>> vmp_ray.load("runs/matrix").report("matrix.html").name
            'matrix.html'
        """
        from vmp_ray.reporting.html.matrix import write_matrix_page  # Plotly is slow to import

        return write_matrix_page(report_file(path), self._outcome)
