"""A run directory: its inputs, its units of work and its results. See docs/run-directory.md."""

import io
import itertools
import os
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import filelock
import pandas as pd

from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import Inputs
from vmp_ray.errors import InputError, note
from vmp_ray.store import files, migrations
from vmp_ray.store.checkpoints import Checkpoints
from vmp_ray.store.files import Record
from vmp_ray.store.ledger import DAMAGE, LEDGER, DamageError, Ledger, first_few, opening
from vmp_ray.store.results import Outcome, Outline, Results, StageCount, Status
from vmp_ray.store.stored_inputs import DATA, MANIFEST, StoredInputs, settings_texts
from vmp_ray.store.stored_inputs import versions as versions

RESULTS, REPORT = "results.json", "report.html"
MATRIX_FILE, CELLS = "matrix.json", "cells"  # in the directory of a matrix
LOCK = ".lock.held"
_TEXT_COLUMNS = (
    "unit",
    "point",
    "scalar",
    "site",
    "problems",
    "hyperparameter",
    "selection",
    "warnings",
    "method",
    "claim",
    "second",
    "moved",
    "note",
)
_MORE_TEXT = {  # by table, since others may have numbers under these names
    "scenarios": ("scenario", "change"),
    "left_out": ("group",),
    "summaries": ("name", "change"),
    "prior_texts": ("text",),
    "troubled_fits": ("reason",),
}


def table_file(name: str) -> str:
    return f"tables/{name}.csv"


def unit_file(key: str) -> str:
    return f"units/{key}.npz"


def is_matrix(path: Path) -> bool:
    """If its file is lost, its cells still show that."""
    return (path / MATRIX_FILE).exists() or any(path.glob(f"{CELLS}/*/{MANIFEST}"))


@contextmanager
def locked(path: Path, lock_path: Path | None) -> Iterator[None]:
    """Creates a folder, and marks it as ours."""
    with ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / ".lock").touch()
            if lock_path:  # `status` may hold it for a moment
                stack.enter_context(filelock.FileLock(lock_path, timeout=1))
        except filelock.Timeout:
            raise InputError(f"another run is writing to {path}") from None
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}") from None
        yield


def is_locked(lock_path: Path) -> bool:
    try:
        with filelock.FileLock(lock_path, timeout=0):
            return False
    except OSError:  # held, or not ours to try
        return True


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str], *, is_held: bool = False) -> None:
        """A cell shares the lock of its matrix, which the caller may hold already."""
        self.path, self._is_held = Path(path).expanduser().absolute(), is_held
        is_cell = self.path.parent.name == CELLS and is_matrix(self.path.parent.parent)
        self.report_path = self.path / REPORT
        self.tables_path = self.path / "tables"
        self.wandb_path = self.path / "wandb"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.ledger = Ledger(self.path)
        self.stored = StoredInputs(self.path, self.ledger)
        self._lock_path = (self.path.parent.parent if is_cell else self.path) / LOCK
        self._status_path = self.path / "status.json"
        self._results_path = self.path / RESULTS

    @contextmanager
    def writing(self, inputs: Inputs) -> Iterator[None]:
        """Hold the directory for a study of these inputs, creating or restoring it if need be."""
        with self.held():
            self.stored.write(inputs)
            if not self.has_results:
                self._write_sweep(inputs)
            files.remove_partial_files(self.path)
            if units := self.damaged_units():
                note(f"{self.path}: missing or damaged, and so not reused: {first_few(units)}.")
                self.ledger.set_aside(units)
                self.ledger.strike(units)
            yield

    def prepare(self, inputs: Inputs) -> None:
        with self.writing(inputs):
            pass

    def take_over(self, copy: "RunDirectory") -> None:
        """Move in the files of a newer copy of this run. Units that only this one has are kept."""
        group = copy.group
        with self.held():
            if self.stored.exist and self.group != group:
                raise InputError(f"{self.path} holds another run. Choose a directory with --out")
            self.ledger.set_aside(filter(self.ledger.is_damaged, self.ledger.names))
            outdated = *self.tables_path.glob("*.csv"), *self.path.glob("checkpoints/*.npz")
            for path in (self.path / LEDGER, self._results_path, self.report_path, *outdated):
                path.unlink(missing_ok=True)
            found = (path for path in copy.path.rglob("*") if path.is_file())
            for path in sorted(found, key=lambda path: (path.name == LEDGER, path.name == RESULTS)):
                target = self.path / path.relative_to(copy.path)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)

    def check_usable(self) -> None:
        if self.path.exists() and not self.stored.exist:
            if is_matrix(self.path):
                raise InputError(f"{self.path} holds a matrix. Choose another directory with --out")
            ours = self.path.is_dir() and (self.path / ".lock").exists()
            if not ours and files.is_occupied(self.path):
                raise InputError(f"{self.path} exists and is not a run directory. Choose another")

    @contextmanager
    def held(self) -> Iterator[None]:
        self.check_usable()
        with locked(self.path, None if self._is_held else self._lock_path):
            yield

    def is_being_written(self) -> bool:
        return is_locked(self._lock_path)

    def _write_sweep(self, inputs: Inputs) -> None:
        texts = settings_texts(inputs)
        self.ledger.write(texts, copied=texts)

    @property
    def group(self) -> str:
        return self.stored.manifest().group

    def outcome(self, without: Container[str] = ()) -> Outcome:
        """The results of the last study that ran to its end, but for some tables."""
        self.check_finished()
        manifest, results, extension = (
            self.stored.manifest(),
            self._results(),
            self.stored.extension(),
        )
        tables, text_columns = {}, _TEXT_COLUMNS + extension.text_columns
        for name in (name for name in results.tables if name not in without):
            with opening(self.path / table_file(name)):
                content = self.ledger.read(table_file(name))
                tables[name] = files.read_table(
                    io.BytesIO(content), text_columns + _MORE_TEXT.get(name, ())
                )
        sweep = self.stored.sweep()
        later = partial(results.draws_to_reweight, self), self._source_files
        return Outcome(manifest, sweep, results, tables, results.sliders(self), extension, *later)

    def _source_files(self) -> Mapping[str, str]:
        """None, if they are not what was fitted."""
        with suppress(DamageError):
            return self.stored.source().files
        return {}

    def outline(self) -> Outline:
        manifest, sweep, results = self.stored.manifest(), self.stored.sweep(), self.results()
        axes = sorted(manifest.ranges, key=lambda name: name not in sweep.temper)
        axis = results.main_axis if results else next(iter(axes), None)
        return Outline(manifest.group, sweep, axis)

    def inputs(self) -> Inputs:
        return self.stored.read()

    def has(self, key: str) -> bool:
        """A damaged unit counts as absent, so it is done again."""
        return not self._is_unit_damaged(unit_file(key))

    def _is_unit_damaged(self, name: str) -> bool:
        if self.ledger.lists(name):
            return self.ledger.is_damaged(name)
        return not files.is_whole(self.path / name)

    @property
    def _unit_files(self) -> list[str]:
        found = {unit_file(path.stem) for path in self.path.glob("units/[!.]*.npz")}
        return sorted(found | {name for name in self.ledger.names if name.startswith("units/")})

    def damaged_units(self) -> list[str]:
        return list(filter(self._is_unit_damaged, self._unit_files))

    def whole_units(self) -> list[str]:
        """Their keys."""
        return [Path(name).stem for name in self._unit_files if not self._is_unit_damaged(name)]

    def damaged_files(self) -> list[str]:
        """As far as that shows without executing the model."""
        found = [*filter(self.ledger.is_damaged, self.ledger.names), *self.damaged_units()]
        if self.has_results and not self.results():
            found.append(RESULTS)
        if not self.stored.has_data(self.stored.manifest()):
            found.append(DATA)
        return list(dict.fromkeys(found))

    def get(self, key: str) -> Record:
        with opening(self.path / unit_file(key)) as path:
            return files.read_record(path)

    def put(self, key: str, record: Record) -> None:
        files.write_record(self._place_for(key), record)

    def take(self, key: str, other: "RunDirectory") -> None:
        """A unit that another run has stored."""
        files.link(other.path / unit_file(key), self._place_for(key))

    def _place_for(self, key: str) -> Path:
        """The ledger gains the units once the study ends, and not one at a time."""
        name = unit_file(key)
        if self.ledger.is_damaged(name):
            self.ledger.set_aside([name])
        self.ledger.strike([name])
        return self.path / name

    def archive(self, key: str) -> bytes:
        """A unit's file, for a worker to read."""
        with opening(self.path / unit_file(key)) as path:
            return path.read_bytes()

    @property
    def has_results(self) -> bool:
        """Whether a study has run to its end, even if results.json has since been lost."""
        is_recorded = self._results_path.exists() or self.ledger.lists(RESULTS)
        return is_recorded or any(self.tables_path.glob("*.csv"))

    def check_finished(self) -> None:
        if not self.stored.exist and is_matrix(self.path):
            raise InputError(
                f"{self.path} holds a matrix. Name one of its cells, which are the folders in "
                f"{self.path / CELLS}"
            )
        self.stored.manifest()
        if not self.has_results:
            raise InputError(f"{self.path} is not finished. Run its sweep again to resume it")

    def _results(self) -> Results:
        with opening(self._results_path):
            return Results.of_text(self.ledger.read(RESULTS))

    def results(self) -> Results | None:
        """What the last study that ran to its end recorded, unless that is missing or damaged."""
        with suppress(DamageError):
            return self._results()
        return None

    def write_results(
        self, inputs: Inputs, results: Results, tables: Mapping[str, pd.DataFrame]
    ) -> None:
        """Old results go only once the new ones are on disk, and the two are never mixed."""
        earlier, settings = self.results(), settings_texts(inputs)
        texts = {RESULTS: files.json_text(results.as_plain())} | settings
        texts |= {table_file(name): files.table_text(table) for name, table in tables.items()}
        known = [*map(table_file, earlier.tables if earlier else ()), *self.ledger.names]
        outdated = [name for name in known if name.startswith("tables/") and name not in texts]
        self.ledger.write(texts, copied=settings, removed=[RESULTS, REPORT, *outdated])
        self.ledger.enter(self._unit_files)

    def keep_results(self, inputs: Inputs) -> None:
        """They have been checked, and are what these inputs give."""
        self._write_sweep(inputs)
        tables = map(table_file, self._results().tables)
        self.ledger.enter([RESULTS, *tables, *self._unit_files])
        if not self.is_report_damaged():
            self.ledger.enter([REPORT])

    def restore(self, rebuilt: Mapping[str, str], copies: Mapping[str, str], stamp: object) -> bool:
        """Says whether they are on disk. They stay in memory if a run has written since `stamp`."""
        if not (rebuilt or copies):
            return True
        with suppress(OSError, InputError), self.held():
            if self.ledger.stamp == stamp:
                self.ledger.write({**rebuilt, **copies}, copied=copies)
                return True
        self.ledger.in_memory |= rebuilt
        return False

    @property
    def has_lost_ledger(self) -> bool:
        return not self.ledger.is_kept and migrations.has_ledger(self.stored.manifest().format)

    def is_report_damaged(self) -> bool:
        if self.ledger.lists(REPORT):
            return self.ledger.is_damaged(REPORT)
        path = self.report_path
        return path.is_file() and not path.read_bytes().rstrip().endswith(b"</html>")

    def is_concluded(self, plan_key: str) -> bool:
        """Whether this plan has results, and its last run had no failure."""
        results = self.results()
        return bool(
            results
            and results.plan == plan_key
            and not results.failures
            and self.status().phase == "finished"
        )

    def keep_sweep(self, text: str) -> Path:
        """An audit's sweep, for the user to edit. A file that differs may hold their edits."""
        for number in itertools.count(1):
            path = self.path / ("audit.yaml" if number == 1 else f"audit-{number}.yaml")
            if not path.exists() or path.read_bytes() == text.encode():
                break
        files.write_text(path, text)
        return path

    def write_status(self, status: Status) -> None:
        files.write_json(self._status_path, status.as_plain())

    def status(self) -> Status:
        """The driver's own account. If that is absent or damaged, what the other files show."""
        self.stored.manifest()
        with suppress(*DAMAGE):
            return Status.of_text(self._status_path.read_bytes())
        results = self.results()
        kinds = Counter(path.name.split("-")[0] for path in self.path.glob("units/*.npz"))
        kinds["fit"] = sum(kinds.pop(name, 0) for name in ("vmp", "vp", "folds", "refinement"))
        return Status(
            phase="finished" if results else "running",
            error="",
            time=(self._results_path if results else self.path).stat().st_mtime,
            stages={
                kind: StageCount(count, 0, count if results else None)
                for kind, count in sorted(kinds.items())
            },
            running={},
            retried=[],
            failures=results.failures if results else [],
        )


def stored_data(path: Path) -> Data | None:
    """If this is a run's own data file, which its sweep.yaml names."""
    stored = RunDirectory(path.parent).stored
    return stored.data(may_differ=True) if path.name == DATA and stored.exist else None
