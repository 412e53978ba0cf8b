"""All that defines a study: its sweep, its model's source and its data."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vmp_ray.binding.binding import Binding, bound_target
from vmp_ray.binding.coding import Data
from vmp_ray.binding.extension import Extension, extension_of
from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import NumPyroProblem
from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.draws.scalars import Labels
from vmp_ray.inference.model.left_out import Grouping
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Axis, Domain
from vmp_ray.inference.psi.rho import flattened
from vmp_ray.process.patience import within
from vmp_ray.readers.data import read_with_gaps, with_gaps
from vmp_ray.readers.draws import ReadDraws, read_draws
from vmp_ray.source.model_source import ModelSource, find_function, find_model
from vmp_ray.sweep.claims import parse_claim
from vmp_ray.sweep.schema import Select, Sweep
from vmp_ray.sweep.sweep_file import SweepFile, SweepSource, read_sweep

FITTING = ("train", "flow", "search", "compare")  # the sections that a model is not read by


@dataclass(frozen=True)
class Inputs:
    """Plain values, which can be stored or sent to a worker."""

    name: str
    sweep: Sweep
    source: ModelSource
    data: Data
    ranges: Mapping[str, tuple[float, float]]  # of the amortised hyperparameters, as trained
    functions: Mapping[str, ModelSource]  # of the draws, by their reference in the sweep
    data_note: str  # what the data are, if the user gave none
    extension: Extension
    labels: Labels  # as in `Problem`
    idle: Mapping[str, Sequence[int]]  # as in `Model`
    doubts: tuple[str, ...]  # as in `Problem`

    def keeping(self, conventions: Conventions) -> "Inputs":
        return replace(self, sweep=replace(self.sweep, conventions=conventions))

    def fitted_as(self, sweep: Sweep) -> "Inputs":
        """With those sections of a sweep of the same precision."""
        sections = {name: getattr(sweep, name) for name in FITTING}
        return replace(self, sweep=replace(self.sweep, **sections))

    @property
    def _groups(self) -> Grouping | None:
        """A run keeps its last groups, even if its sweep has moved on."""
        groups = self.data.groups
        return groups if groups and groups.column == self.sweep.leave_out else None

    def problem(self) -> Problem:
        """Execute the model's source. The inputs were checked when they were first read."""
        sweep = self.sweep
        with precision(sweep.train.x64):
            model = self.source.load()
        target = bound_target(sweep, model, self.data, idle=self.idle)
        rhos = flattened(sweep.hyperparameters)
        axes = (
            Axis(name, rhos[name], *self.ranges[name])
            for name in target.model.hyperparameters.amortised
        )
        domain = Domain(tuple(axes))
        found: dict[str, Any] = {"doubts": self.doubts, "groups": self._groups}
        return NumPyroProblem(target, domain, sweep.train.x64, self.labels, **found)


Completion = Callable[[Binding, Data], tuple[Sweep, Problem]]  # may add to the sweep
Opening = Callable[[Sequence[Path]], ReadDraws]  # of upstream draws


def as_given(binding: Binding, data: Data) -> tuple[Sweep, Problem]:
    return binding.sweep, binding.problem(data)


def read_inputs(source: SweepSource, overrides: Sequence[str] = ()) -> tuple[Inputs, Problem]:
    return inputs_of(read_sweep(source, overrides))


def inputs_of(
    file: SweepFile,
    stored_data: Callable[[Path], Data | None] = lambda path: None,
    complete: Completion = as_given,
    opened: Opening = read_draws,
) -> tuple[Inputs, Problem]:
    """Read and check a sweep's model and data. A run's own data have been read already."""
    model_source = find_model(file.sweep.model, file.folder_of("model"))
    with within(file.sweep.resources.stall_seconds, model_source.paths):
        return _checked(file, model_source, stored_data, complete, opened)


def _checked(
    file: SweepFile,
    model_source: ModelSource,
    stored_data: Callable[[Path], Data | None],
    complete: Completion,
    opened: Opening,
) -> tuple[Inputs, Problem]:
    sweep = file.sweep
    with precision(sweep.train.x64):
        model = model_source.load()
    model_source = model_source.keeping(model)
    if misplaced := set(sweep.options) - {sweep.model}:
        name = min(misplaced)
        raise InputError(f"{file.label}: the section {name} goes with model: {name}")
    kind, binding, paths = extension_of(sweep.model), Binding(sweep, model), file.data_paths
    stored = stored_data(paths[0]) if len(paths) == 1 else None
    upstream = _upstream(file, stored, opened)
    if dataset := kind.read(file):
        if sweep.columns or sweep.missing:
            raise InputError(f"{file.label}: columns and missing do not apply to this model's data")
        data, data_note, extension = Data(dataset.arguments), dataset.note, kind(dataset.facts)
        if upstream:
            data = binding.read(dataset.arguments, upstream=upstream)
        data = binding.with_groups(data)
    else:
        data = binding.read_again(stored) if stored else binding.read(*paths, upstream=upstream)
        data_note, extension = "", kind()
    try:
        sweep, problem = complete(binding, data)
        selects = tuple(
            with_truth(select, file.folder_of("select"), extension) for select in sweep.select
        )
        functions = functions_of(sweep, problem, file.folder_of)
    except InputError as error:
        raise InputError(f"{file.label}: {error}") from None
    ranges = {axis.name: (axis.low, axis.high) for axis in problem.domain.axes}
    sweep = replace(sweep, select=selects)
    found = problem.labels, problem.target.model.idle, problem.doubts
    inputs = Inputs(
        file.name, sweep, model_source, data, ranges, functions, data_note, extension, *found
    )
    return inputs, problem


def _upstream(file: SweepFile, stored: Data | None, opened: Opening) -> ReadDraws | None:
    """A run's own data hold its upstream draws already."""
    paths = file.upstream_paths
    if stored and paths != (file.data_paths if stored.upstream else ()):
        raise InputError(
            f"{file.label}: {file.data_paths[0]} is a run's own, and goes only with the upstream "
            "draws that it was stored with. Give the original data"
        )
    return opened(paths) if paths and not stored else None


def functions_of(
    sweep: Sweep, problem: Problem, folder_of: Callable[[str], Path]
) -> dict[str, ModelSource]:
    """Each is sought from the folder of the key that names it."""
    claimed = (reference for claim in sweep.claims for reference in parse_claim(claim).references)
    keys = {reference: "claims" for reference in claimed if reference not in problem.target.outline}
    keys |= {select.function: "select" for select in sweep.select if select.function}
    keys |= dict.fromkeys(sweep.sensitivity.functions, "sensitivity")
    if sweep.simulate and sweep.simulate.model:
        keys[sweep.simulate.model] = "simulate"
    return {reference: find_function(reference, folder_of(key)) for reference, key in keys.items()}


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
