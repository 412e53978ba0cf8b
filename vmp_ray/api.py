"""The Python interface: `run`, `load`, `fit`, and what they return."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from vmp_ray.config.inputs import Inputs, checked_problem, read_inputs, select_data
from vmp_ray.config.isolation import isolated
from vmp_ray.config.sweep_file import SweepSource
from vmp_ray.config.validation import parse_sweep
from vmp_ray.errors import FitError, InputError
from vmp_ray.posterior import MetaPosterior
from vmp_ray.store.files import Record
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.plan import Plan
from vmp_ray.study.units.base import Engine, Unit, run_here
from vmp_ray.study.units.sensitivity import try_functions


class Study(MetaPosterior):
    """A finished run directory."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory, self._outcome = directory, directory.outcome()
        inputs, results = directory.inputs(), self._outcome.results
        problem, key = inputs.problem(), results["vmp"]
        plan = Plan(inputs.sweep, problem, inputs.functions, inputs.site_map)
        super().__init__(
            plan, Engine(problem), (key, directory.get(key)), results["settings"]["vp"]
        )
        self._mode_doubts = results["mode_doubts"]

    @property
    def directory(self) -> Path:
        return self._directory.path

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of results, by name. docs/run-directory.md lists their columns."""
        return self._outcome.tables

    @property
    def warnings(self) -> list[str]:
        return list(self._outcome.results["warnings"])

    def _record(self, unit: Unit, *, keep: bool = True) -> Record:
        if unit.key not in self._records and self._directory.has(unit.key):
            self._records[unit.key] = self._directory.get(unit.key)
        is_new = unit.key not in self._records
        record = super()._record(unit)
        if keep and is_new:
            with suppress(OSError):  # a read-only run can still be used
                self._directory.put(unit.key, record)
        return record


def read_plan(sweep: SweepSource, overrides: Sequence[str]) -> tuple[Inputs, Plan]:
    """Everything that can be checked before any work."""
    inputs, problem = read_inputs(sweep, overrides)
    plan = Plan(inputs.sweep, problem, inputs.functions, inputs.site_map)
    try_functions(problem, plan.sensitivity)
    plan.counts  # noqa: B018 (makes every automatic choice, which may refuse a setting)
    return inputs, plan


def run_sweep(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None,
    overrides: Sequence[str],
    address: str | None,
) -> RunDirectory:
    from vmp_ray.runner import run_study  # `fit` and `load` need none of its imports

    # The driver leaves accelerators to the workers. This does nothing once JAX has started.
    jax.config.update("jax_platforms", "cpu")
    inputs, plan = read_plan(sweep, overrides)
    directory = RunDirectory(Path("runs", inputs.name) if out is None else out)
    run_study(inputs, plan, directory, address)
    return directory


def run(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Sequence[str] = (),
    address: str | None = None,
) -> Study:
    """Run or resume a sweep: a file, a bundled sweep's name, or a mapping with a file's keys.

    Raises FitError if any unit of work failed. The rest is stored, and `load` opens it.
    """
    directory = run_sweep(sweep, out, overrides, address)
    if failures := directory.outcome().results["failures"]:
        raise FitError(f"some work in {directory.path} failed. {failures[0]}")
    return Study(directory)


def load(directory: str | os.PathLike[str]) -> Study:
    """Open a run directory. This executes the model's source, so load only runs that you trust."""
    return Study(RunDirectory(directory))


def fit(
    model: Callable[..., Any],
    data: Mapping[str, Any] | pd.DataFrame | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    temper: Mapping[str, Sequence[str]] | None = None,
    local: Sequence[str] | None = None,
    *,
    train: Mapping[str, Any] | None = None,
    flow: Mapping[str, Any] | None = None,
) -> MetaPosterior:
    """Train a VMP in this process, with no Ray. The arguments are a sweep file's sections."""
    if not callable(model):
        raise InputError(f"model must be a NumPyro model function, not {model!r}")
    sections = {"hyperparameters": hyperparameters, "temper": temper, "local": local}
    sweep = parse_sweep({"model": "function", "train": train, "flow": flow, **sections})
    given: dict[Any, Any] = {} if data is None else dict(data.items())
    model = isolated(model)
    problem = checked_problem(sweep, model, select_data(model, given, sweep.hyperparameters))
    plan, engine = Plan(sweep, problem), Engine(problem)
    unit = plan.fit(None, 0, {})
    return MetaPosterior(plan, engine, (unit.key, run_here(unit, engine)), {})
