"""All that defines a study: its sweep, its model's source and its data."""

import copy
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.config.model_source import ModelSource, find_function, find_model
from vmp_ray.config.schema import Select, Sweep
from vmp_ray.config.sweep_file import SweepFile, SweepSource, read_sweep
from vmp_ray.errors import InputError, suggest
from vmp_ray.extension import Dataset, Extension, extension_of
from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.model.refusals import arguments_of
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem, build_problem
from vmp_ray.inference.psi.domain import Axis, Domain
from vmp_ray.inference.psi.rho import Rho
from vmp_ray.readers.data import as_numbers, read_data, read_with_gaps, with_gaps

# Arguments of `.sample`, which takes the amortised hyperparameters as keywords too.
RESERVED_NAMES = ("n", "seed", "method", "extrapolate", "resample", "sites")


@dataclass(frozen=True)
class Inputs:
    """Plain values, which can be stored or sent to a worker."""

    name: str
    sweep: Sweep
    source: ModelSource
    data: Mapping[str, Any]
    ranges: Mapping[str, tuple[float, float]]  # of the amortised hyperparameters, as trained
    functions: Mapping[str, ModelSource]  # of the draws, by their reference in the sweep
    data_note: str  # what the data are, if the user gave none
    extension: Extension

    def problem(self) -> Problem:
        """Execute the model's source. The inputs were checked when they were first read."""
        sweep = self.sweep
        with precision(sweep.train.x64):
            model = self.source.load()
        target = Target.of(model, self.data, sweep.hyperparameters, sweep.temper, sweep.local)
        rhos = {name: x for name, x in sweep.hyperparameters.items() if isinstance(x, Rho)}
        axes = (Axis(name, rho, *self.ranges[name]) for name, rho in rhos.items())
        return Problem(target, Domain(tuple(axes)), sweep.train.x64)


def read_inputs(source: SweepSource, overrides: Sequence[str] = ()) -> tuple[Inputs, Problem]:
    """Read and check a sweep, its model and its data."""
    file = read_sweep(source, overrides)
    sweep = file.sweep
    model_source = find_model(sweep.model, file.folder_of("model"))
    with precision(sweep.train.x64):
        model = model_source.load()
    for name in set(sweep.options) - {sweep.model}:
        raise InputError(f"{file.label}: the section {name} goes with model: {name}")
    kind = extension_of(sweep.model)
    data, data_note, facts = kind.read(file) or Dataset(_read_data(file, model))
    extension = kind(facts)
    try:
        problem = checked_problem(sweep, model, data)
        selects = tuple(
            with_truth(select, file.folder_of("select"), extension) for select in sweep.select
        )
        folders = dict.fromkeys(sweep.sensitivity.functions, file.folder_of("sensitivity"))
        functions = {
            reference: find_function(reference, folders.get(reference, file.folder_of("select")))
            for reference in sweep.function_references
        }
    except InputError as error:
        raise InputError(f"{file.label}: {error}") from None
    ranges = {axis.name: (axis.low, axis.high) for axis in problem.domain.axes}
    sweep = replace(sweep, select=selects)
    inputs = Inputs(file.name, sweep, model_source, data, ranges, functions, data_note, extension)
    return inputs, problem


def _read_data(file: SweepFile, model: Callable[..., Any]) -> dict[str, Any]:
    paths = file.data_paths
    where = ", ".join(map(str, paths))
    names, takes_any = arguments_of(model)
    wanted = [name for name in names if name not in file.sweep.hyperparameters]
    data, unread = read_data(paths, wanted, and_others=takes_any)
    for name in set(unread) & set(names) & set(file.sweep.hyperparameters):
        raise InputError(f"'{name}' is both in {where} and under hyperparameters. Remove one")
    _refuse_unread(model, {*data, *file.sweep.hyperparameters}, unread, where)
    return data


def with_truth(select: Select, folder: Path, extension: Extension) -> Select:
    """Known values as nested lists with None for gaps, read from their file if one is named."""
    if select.truth is None and CRITERIA[select.criterion].takes("truth"):
        featured = extension.featured_site
        if featured and featured.truth is not None and select.site in (None, featured.name):
            select = replace(select, site=featured.name, truth=featured.truth)
    if select.truth is None:
        return select
    if isinstance(select.truth, str | os.PathLike):
        truth = read_with_gaps(folder / Path(select.truth).expanduser(), select.site or "")
    else:
        truth = with_gaps(select.truth, "select.truth")
    return replace(select, truth=np.where(np.isnan(truth), None, truth).tolist())  # type: ignore[call-overload]


def select_data(
    model: Callable[..., Any], given: Mapping[str, Any], hyperparameters: Iterable[str]
) -> dict[str, Any]:
    """The entries of in-memory data that the model names. Lists and columns become arrays."""
    names, takes_any = arguments_of(model)
    # Arrays are copied: the caller may change theirs, and JAX remembers one's first precision.
    data = {name: copy.copy(value) for name, value in given.items() if takes_any or name in names}
    for name, value in data.items():
        if isinstance(value, list | pd.Series):
            data[name] = as_numbers(value, f"data '{name}'")
    unread = [str(name) for name in given if name not in data]
    _refuse_unread(model, {*data, *hyperparameters}, unread, "the data")
    return data


def _refuse_unread(
    model: Callable[..., Any], passed: set[str], unread: list[str], where: str
) -> None:
    for name, parameter in inspect.signature(model).parameters.items():
        is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        # `y=None` with a column `Y` would silently turn the observations into latents.
        is_needed = parameter.default is parameter.empty or name.lower() in map(str.lower, unread)
        if where and is_named and is_needed and name not in passed:
            raise InputError(
                f"the model needs '{name}', which is neither under hyperparameters nor in {where}"
                + (f". {suggest(name, unread)}" if unread else "")
            )


def checked_problem(sweep: Sweep, model: Callable[..., Any], data: Mapping[str, Any]) -> Problem:
    for name, value in sweep.hyperparameters.items():
        if name in RESERVED_NAMES and isinstance(value, Rho):
            raise InputError(
                f"hyperparameters.{name}: rename it, since sample has an option '{name}'"
            )
    return build_problem(
        model, data, sweep.hyperparameters, sweep.temper, sweep.local, x64=sweep.train.x64
    )
