"""From a sweep, or from a live model, to a plan that has been checked before any work."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vmp_ray.api.upstream import opened
from vmp_ray.binding.binding import Binding
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import Completion, Inputs, as_given, functions_of, inputs_of
from vmp_ray.errors import InputError, TrustWarning
from vmp_ray.frontends.pymc import is_model
from vmp_ray.questions.functions import name_of
from vmp_ray.source.isolation import isolated
from vmp_ray.store.run_directory import RunDirectory, stored_data
from vmp_ray.store.stored_inputs import DATA, SWEEP
from vmp_ray.study.plan import Plan
from vmp_ray.sweep.schema import Sweep
from vmp_ray.sweep.sweep_file import SweepSource, SweepTree, read_sweep, read_tree


def read_plan(
    sweep: SweepSource,
    overrides: Sequence[str],
    complete: Completion = as_given,
    out: str | os.PathLike[str] | None = None,
) -> tuple[Inputs, Plan]:
    """Everything that can be checked before any work, for a run into `out`."""
    return plan_of(sweep_tree(sweep, overrides, out), complete, out)


def sweep_tree(
    sweep: SweepSource, overrides: Sequence[str], out: str | os.PathLike[str] | None
) -> SweepTree:
    _check_stored_sweep(sweep, overrides, out)
    return read_tree(sweep, overrides)


def plan_of(
    tree: SweepTree, complete: Completion = as_given, out: str | os.PathLike[str] | None = None
) -> tuple[Inputs, Plan]:
    """It keeps the conventions of the run that it would resume."""
    file = tree.file()
    kept = replace(file.sweep, conventions=run_directory(file.name, out).stored.conventions)
    inputs, problem = inputs_of(replace(file, sweep=kept), stored_data, complete, opened)
    return inputs, tried(Plan.of(inputs, problem))


def live_plan(
    sweep: Sweep,
    model: Any,
    data: Any,
    functions: Sequence[Callable[..., Any]],
    complete: Completion,
    upstream: Any = None,
) -> tuple[Plan, Data]:
    if not (callable(model) or is_model(model)):
        raise InputError(
            f"model must be a NumPyro model function, or a PyMC or Bambi model, not {model!r}"
        )
    if not isinstance(functions, Sequence) or not all(map(callable, functions)):
        raise InputError(f"functions must be a list of functions, not {functions!r}")
    binding = Binding(sweep, model if is_model(model) else isolated(model))
    sources = upstream if isinstance(upstream, list | tuple) else [upstream]
    draws = None if upstream is None else opened(sources)
    bound = binding.read(data, upstream=draws, keeps_unread=True)
    sweep, problem = complete(binding, bound)
    known: dict[str, Any] = functions_of(sweep, problem, lambda key: Path.cwd())
    given = {f"{name_of(function)} ({n})": function for n, function in enumerate(functions, 1)}
    followed = replace(sweep.sensitivity, functions=(*sweep.sensitivity.functions, *given))
    return tried(Plan(replace(sweep, sensitivity=followed), problem, known | given)), bound


def _check_stored_sweep(
    sweep: SweepSource, overrides: Sequence[str], out: str | os.PathLike[str] | None
) -> None:
    """A run that is resumed from its own files must not be resumed from damaged ones."""
    if isinstance(sweep, Mapping) or out is None:
        return
    directory = RunDirectory(out)
    stored, folder = directory.stored, directory.path.resolve()
    if Path(sweep).expanduser().resolve() != folder / SWEEP or not stored.exist:
        return
    if stored.is_sweep_cut():
        raise InputError(
            f"{folder / SWEEP} is missing or cut short. `vmp-ray report {out}` restores it, as "
            "does the original sweep. If you meant to delete its last settings, end it with "
            "a comment"
        )
    file = read_sweep(sweep, overrides)
    if (file.folder_of("model") / file.sweep.model).resolve().is_relative_to(folder / "model"):
        stored.source()
    if [path.resolve() for path in file.data_paths] == [folder / DATA]:
        stored.data()


def run_directory(name: str, out: str | os.PathLike[str] | None) -> RunDirectory:
    return RunDirectory(Path("runs", name) if out is None else out)


def tried(plan: Plan) -> Plan:
    plan.check()
    for text in plan.problem.doubts:
        warnings.warn(text, TrustWarning, stacklevel=4)
    return plan
