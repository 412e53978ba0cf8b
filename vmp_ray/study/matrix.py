"""A matrix: the plan of each of its cells, and their results together."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from vmp_ray.binding.inputs import Inputs
from vmp_ray.questions.comparison.scores import Scores
from vmp_ray.store.ledger import DamageError
from vmp_ray.store.matrix_directory import MatrixDirectory, MatrixManifest
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import with_columns
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.mending import mend, stored_plan
from vmp_ray.study.plan import Plan
from vmp_ray.sweep.matrix import Cell, Crossing

CELL = "cell"  # the column of its folder's name, and the kind by which cells are counted
# Long tables, which only figures read
PLOTTED = ("history", "densities", "draws", "histograms", "prior_texts", "prior_curves", "ranks")
_CHANGED = "it has since been run with other settings. Run the matrix again"


class PlannedCell(NamedTuple):
    cell: Cell
    inputs: Inputs
    plan: Plan


class MatrixPlan(NamedTuple):
    name: str
    crossing: Crossing
    cells: Sequence[PlannedCell]  # those that were read alike share one `Problem`


@dataclass(frozen=True)
class MatrixOutcome:
    directory: MatrixDirectory
    manifest: MatrixManifest
    crossing: Crossing
    cells: Sequence[Cell]
    outcomes: Mapping[Cell, Outcome]
    errors: Mapping[Cell, str]  # of the cells that have none

    @cached_property
    def scores(self) -> Scores:
        tables = (self.outcomes[x].tables if x in self.outcomes else {} for x in self.cells)
        return Scores.of(self.crossing, list(tables))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The table `cells`, and each of the cells' own, joined."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for cell, outcome in self.outcomes.items():
            for name, table in outcome.tables.items():
                parts.setdefault(name, []).append(with_columns(self._row(cell), table))
        joined = {
            name: pd.concat([x for x in tables if len(x)] or tables[:1], ignore_index=True)
            for name, tables in parts.items()
        }
        listed = pd.DataFrame(self._row(x) | {"status": self._status(x)} for x in self.cells)
        return {"cells": listed.join(self.scores.table()), **joined}

    def _row(self, cell: Cell) -> dict[str, object]:
        return self.crossing.row(cell) | {CELL: cell.name}

    def _status(self, cell: Cell) -> str:
        if cell in self.errors:
            return "failed"
        return "partly failed" if self.outcomes[cell].results.failures else "finished"

    @property
    def failures(self) -> list[str]:
        found = {cell: [error] for cell, error in self.errors.items()}
        found |= {cell: outcome.results.failures for cell, outcome in self.outcomes.items()}
        return self._by_cells(found)

    @property
    def warnings(self) -> list[str]:
        found = {}
        for cell, outcome in self.outcomes.items():
            found[cell] = list(outcome.results.warnings)
            for name, choice in outcome.results.selections.items():
                found[cell] += [f"for the selection by {name}, {text}" for text in choice.warnings]
        return self._by_cells(found)

    def _by_cells(self, texts: Mapping[Cell, Sequence[str]]) -> list[str]:
        """Each text once, after the cells that have it."""
        cells: dict[str, list[Cell]] = {}
        for cell, of_cell in texts.items():
            for text in dict.fromkeys(of_cell):
                cells.setdefault(text, []).append(cell)
        return [f"in {self.crossing.describe(found)}: {text}" for text, found in cells.items()]


def cell_outcome(run: RunDirectory, without: Container[str] = PLOTTED) -> Outcome:
    """Its model is executed only if some result has to be rebuilt."""
    try:
        return run.outcome(without)
    except DamageError:
        mend(run, lambda: stored_plan(run, run.inputs()))
        return run.outcome(without)


def matrix_outcome(
    directory: MatrixDirectory,
    without: Container[str] = PLOTTED,
    known: Mapping[str, Outcome] | None = None,
) -> MatrixOutcome:
    """Of the last matrix that ran to its end. Some cells' outcomes may be known, by name."""
    manifest, results = directory.manifest(), directory.results()
    crossing, outcomes, errors = Crossing(results.crossed), {}, {}
    for cell in (cells := list(crossing.cells())):
        if cell.name in results.errors:
            errors[cell] = results.errors[cell.name]
            continue
        outcome = (known or {}).get(cell.name) or cell_outcome(directory.cell(cell.name), without)
        if outcome.results.plan == results.plans.get(cell.name):
            outcomes[cell] = outcome
        else:
            errors[cell] = _CHANGED
    return MatrixOutcome(directory, manifest, crossing, cells, outcomes, errors)
