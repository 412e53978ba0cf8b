"""The directory of a matrix: a run directory for each cell, and what they give together."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from vmp_ray.errors import InputError
from vmp_ray.store import files
from vmp_ray.store.ledger import DAMAGE, DamageError, opening
from vmp_ray.store.migrations import FORMAT
from vmp_ray.store.results import Outline, Status, Stored
from vmp_ray.store.run_directory import (
    CELLS,
    LOCK,
    MATRIX_FILE,
    REPORT,
    RESULTS,
    RunDirectory,
    is_locked,
    is_matrix,
    locked,
    table_file,
)
from vmp_ray.store.stored_inputs import new_group
from vmp_ray.sweep.matrix import Crossing

_STATUS = "status.json"


@dataclass(frozen=True)
class MatrixManifest(Stored):
    """matrix.json"""

    format: int
    name: str
    group: str  # in W&B
    crossed: dict[str, list[Any]]  # as it was last asked for


@dataclass(frozen=True)
class MatrixResults(Stored):
    """results.json"""

    crossed: dict[str, list[Any]]
    plans: dict[str, str]  # by cell that has results: its plan's key
    errors: dict[str, str]  # by cell that has none: why


class MatrixDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self.report_path, self.wandb_path = self.path / REPORT, self.path / "wandb"

    def cell(self, name: str, *, is_held: bool = False) -> RunDirectory:
        return RunDirectory(self.path / CELLS / name, is_held=is_held)

    def stored_cells(self) -> list[str]:
        """With those that the matrix no longer lists."""
        return sorted(path.parent.name for path in self.path.glob(f"{CELLS}/*/units"))

    def check_usable(self) -> None:
        if is_matrix(self.path):
            return
        if (single := RunDirectory(self.path)).stored.exist:
            raise InputError(f"{self.path} holds a run with no matrix. Choose another with --out")
        single.check_usable()

    @contextmanager
    def held(self) -> Iterator[None]:
        self.check_usable()
        with locked(self.path, self.path / LOCK):
            yield

    def is_being_written(self) -> bool:
        return is_locked(self.path / LOCK)

    def begin(self, name: str, crossing: Crossing) -> None:
        group = new_group(name)
        with suppress(DamageError):
            group = self.group
        manifest = MatrixManifest(FORMAT, name, group, dict(crossing.values))
        files.write_json(self.path / MATRIX_FILE, manifest.as_plain())
        files.remove_partial_files(self.path)

    def manifest(self) -> MatrixManifest:
        with opening(self.path / MATRIX_FILE) as path:
            manifest = MatrixManifest.of_text(path.read_bytes())
        if manifest.format > FORMAT:
            raise InputError(
                f"{self.path} has format {manifest.format}, and this version of vmp-ray "
                f"reads formats up to {FORMAT}. Upgrade vmp-ray"
            )
        return manifest

    @property
    def group(self) -> str:
        return self.manifest().group

    def outline(self) -> Outline:
        crossing = Crossing(self.manifest().crossed)
        first = self.cell(next(crossing.cells()).name).outline()
        return replace(first, group=self.group, crossed=tuple(crossing.values))

    @property
    def has_results(self) -> bool:
        return (self.path / RESULTS).exists()

    def results(self) -> MatrixResults:
        if not self.has_results:
            raise InputError(f"{self.path} is not finished. Run its sweep again to resume it")
        with opening(self.path / RESULTS) as path:
            return MatrixResults.of_text(path.read_bytes())

    def write_results(self, results: MatrixResults) -> None:
        """The report and the joined tables follow from these, so any earlier ones go first."""
        for path in (self.report_path, *self.path.glob(table_file("*"))):
            path.unlink(missing_ok=True)
        files.write_json(self.path / RESULTS, results.as_plain())

    def write_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            files.write_table(self.path / table_file(name), table)

    def write_status(self, status: Status) -> None:
        files.write_json(self.path / _STATUS, status.as_plain())

    def status(self) -> Status:
        with suppress(*DAMAGE):
            return Status.of_text((self.path / _STATUS).read_bytes())
        phase: Any = "finished" if self.has_results else "running"
        return Status(phase, "", self.path.stat().st_mtime, {}, {}, [], [])

    def damaged_files(self) -> list[str]:
        return [
            f"{CELLS}/{name}/{file}"
            for name in self.stored_cells()
            for file in self.cell(name).damaged_files()
        ]

    def take_over(self, copy: "MatrixDirectory") -> None:
        """Move in the files of a newer copy of this matrix."""
        with self.held():
            if is_matrix(self.path) and self.group != copy.group:
                raise InputError(f"{self.path} holds another run. Choose a directory with --out")
            for path in (self.path / RESULTS, self.report_path, *self.path.glob(table_file("*"))):
                path.unlink(missing_ok=True)
            files.write_text(self.path / MATRIX_FILE, (copy.path / MATRIX_FILE).read_text())
            for folder in sorted(copy.path.glob(f"{CELLS}/*")):
                if (cell := copy.cell(folder.name)).stored.exist:
                    self.cell(folder.name, is_held=True).take_over(cell)
            others = (path for path in copy.path.rglob("*") if path.is_file())
            for path in sorted(others, key=lambda path: path.name == RESULTS):
                if (name := path.relative_to(copy.path)).parts[0] != CELLS:
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    path.replace(self.path / name)


def directory_at(path: str | os.PathLike[str]) -> RunDirectory | MatrixDirectory:
    single = RunDirectory(path)
    if not single.stored.exist and is_matrix(single.path):
        return MatrixDirectory(path)
    return single
