"""Stores a fit that was made in Python as a run directory."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vmp_ray.api.mending import write_report
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import Inputs
from vmp_ray.errors import InputError, located
from vmp_ray.frontends.numpyro import function_of
from vmp_ray.inference.numerics.comparing import is_same
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem, landmark_outputs
from vmp_ray.questions.functions import UserFunction, loaded, name_of, trial_draws
from vmp_ray.source.live_source import source_of
from vmp_ray.source.model_source import ModelSource
from vmp_ray.store.files import Record, WriteError, is_content, is_occupied, remove_partial_files
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.conclusion import concluded, finish_here
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.sweep_file import check_storable
from vmp_ray.units.base import Unit

_DIFFERS = "its text does not compute what it does, as when it was wrapped after its definition"


def storable_inputs(name: str, plan: Plan, data: Data, model: Any) -> Inputs:
    """With source text for each live function. What would be loaded is tried against the fit.

    The plan has a copy of the user's model, with its outer variables as they were in the fit.
    """
    problem = plan.problem
    check_storable(plan.sweep.arguments)
    for key, value in data.values.items():
        if np.asarray(value).dtype.kind not in "biufcMm":
            raise InputError(
                f"the data's '{key}' is a {type(value).__name__}, and a run stores only arrays of "
                "numbers and columns of text. Give its parts as separate entries, and fit again"
            )
    ranges = {axis.name: (axis.low, axis.high) for axis in problem.domain.axes}
    functions = {key: _function_source(own, problem) for key, own in plan.functions.items()}
    try:
        rest = ranges, functions, "", plan.extension, problem.labels, problem.target.model.idle
        source = (
            model
            if isinstance(model, ModelSource)
            else source_of(model, function_of(problem.target))
        )
        inputs = Inputs(name, plan.sweep, source, data, *rest, problem.doubts)
        with tempfile.TemporaryDirectory() as folder, RunDirectory(folder).writing(inputs):
            _check_same(
                landmark_outputs(RunDirectory(folder).inputs().problem()), landmark_outputs(problem)
            )
    except Exception as error:
        raise _cannot_store("the model", error) from None
    return inputs


def _function_source(function: UserFunction, problem: Problem) -> ModelSource:
    if isinstance(function, ModelSource):
        return function
    try:
        source, draws = source_of(function, function), trial_draws(problem)
        with precision(problem.x64):
            _check_same(*(loaded(own, problem)(draws) for own in (source, function)))
    except Exception as error:
        raise _cannot_store(f"the function '{name_of(function)}'", error) from None
    return source


def _check_same(one: Any, other: Any) -> None:
    if not is_same(one, other):
        raise InputError(_DIFFERS)


def _cannot_store(what: str, error: Exception) -> InputError:
    reason = error if isinstance(error, InputError) else located(error, ())[1]
    return InputError(
        f"{what} cannot be saved as source text: {reason}. Put it in a .py file, with what it "
        "uses, import it from there and fit again. Give any table that it reads as data. "
        "Until then, report(path) and to_arviz still work"
    )


def _check_empty(path: Path) -> None:
    if is_occupied(path):
        raise InputError(f"{path} is not empty, and a saved run replaces nothing. Choose another")


@contextmanager
def _staged(directory: RunDirectory) -> Iterator[RunDirectory]:
    """A hidden run inside the folder, which becomes its content only once it is whole."""
    path = directory.path
    _check_empty(path)
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    with directory.held():
        _check_empty(path)  # another save may have ended meanwhile
        staging, moved = path / ".run.partial", []
        try:
            remove_partial_files(path)
            staging.mkdir()
            yield RunDirectory(staging)
            for entry in list(filter(is_content, staging.iterdir())):
                moved.append(entry.rename(path / entry.name))
        except BaseException as error:
            with suppress(OSError):
                for entry in (staging, *moved, *path.glob(".lock*")):
                    if entry.is_dir():
                        shutil.rmtree(entry)
                    entry.unlink(missing_ok=True)
                for folder in created:
                    folder.rmdir()
            if isinstance(error, OSError):
                reason = str(error).replace(str(staging), str(path))
                raise WriteError(f"{reason}. Nothing was saved, so you can save again") from None
            raise
        shutil.rmtree(staging)


def save_run(
    directory: RunDirectory,
    inputs: Inputs,
    problem: Problem,
    records: Mapping[str, Record],
    run: Callable[[Unit], Record],
) -> Path:
    with _staged(directory) as staged, staged.writing(inputs):
        state = StudyState(Plan.of(inputs, problem), staged)
        for key, record in records.items():
            staged.put(key, record)
        finish_here(state, run)
        staged.write_results(inputs, *concluded(state))
        write_report(staged)
    return directory.path


def copy_run(source: RunDirectory, copy: RunDirectory) -> Path:
    """The copy can be written to, even if the source cannot."""
    _check_empty(copy.path)
    if copy.path.resolve().is_relative_to(source.path.resolve()):
        raise InputError(f"{copy.path} is inside the run itself. Choose another folder")
    source.check_finished()
    with _staged(copy) as staged:
        _copy_folder(source.path, staged.path)
        staged.ledger.write(source.ledger.in_memory)
    return copy.path


def _copy_folder(source: Path, copy: Path) -> None:
    copy.mkdir(exist_ok=True)
    for entry in filter(is_content, source.iterdir()):
        if entry.is_dir() and not entry.is_symlink():
            _copy_folder(entry, copy / entry.name)
        else:
            shutil.copyfile(entry, copy / entry.name, follow_symlinks=False)
