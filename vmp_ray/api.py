"""The Python interface: `run`, `load`, `fit`, and what they return."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.config.inputs import checked_problem, read_inputs, select_data
from vmp_ray.config.schema import parse_sweep
from vmp_ray.config.sweep_file import SweepSource
from vmp_ray.errors import FitError, InputError, TrustWarning, suggest
from vmp_ray.inference.convergence import assess
from vmp_ray.inference.scalars import Draws, concatenate
from vmp_ray.service.doubts import fit_doubts
from vmp_ray.service.plan import Plan, Settings
from vmp_ray.service.units import Engine, Point, Unit, run_here
from vmp_ray.store.files import Record
from vmp_ray.store.records import chain_of
from vmp_ray.store.run_directory import RunDirectory

_METHODS = ("vmp", "vp", "nuts")


class MetaPosterior:
    """The posterior at every value of the amortised hyperparameters."""

    def __init__(self, plan: Plan, engine: Engine, vmp: Record, vp_settings: Settings) -> None:
        self._plan, self._engine, self._vmp, self._vp_settings = plan, engine, vmp, vp_settings
        self._records: dict[str, Record] = {}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The trained range of each amortised hyperparameter."""
        return {axis.name: (axis.low, axis.high) for axis in self._plan.problem.domain.axes}

    def sample(
        self, n: int, seed: int = 0, *, method: str = "vmp", **psi: float
    ) -> dict[str, np.ndarray]:
        """`n` draws of each latent and deterministic site, at the given hyperparameters.

        `method="vp"` refits at psi, and `"nuts"` runs the reference there, in this process.
        """
        for name, value, least in (("the number of draws", n, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
        if method not in _METHODS:
            raise InputError(f"unknown method '{method}'. {suggest(method, _METHODS)}")
        # Only the VMP is confined to the range that it was trained on.
        vector = self._plan.problem.psi(psi, extrapolate=method != "vmp")
        point = tuple(vector.tolist())
        if method == "nuts":
            draws, doubts = self._nuts(point, int(n), int(seed))
        else:
            record = self._vmp if method == "vmp" else self._refit(point)
            evaluator, approximation = self._engine.fitted(record)
            noise = evaluator.family.noise(np.random.default_rng(seed), int(n))
            draws, doubts = evaluator.sample(approximation, vector, noise), fit_doubts(record)
        if undefined := [site for site in draws if not np.isfinite(draws[site]).all()]:
            doubts.append(f"some draws of {', '.join(undefined)} are not finite")
        for doubt in doubts:
            warnings.warn(doubt, TrustWarning, stacklevel=2)
        return {site: draws[site] for site in self._plan.problem.target.reported}

    def _refit(self, point: Point) -> Record:
        return self._record(self._plan.fit(point, 0, self._vp_settings))

    def _nuts(self, point: Point, count: int, seed: int) -> tuple[Draws, list[str]]:
        usual = self._plan.compare.nuts
        settings = replace(usual, draws=max(usual.draws, count))
        units = self._plan.chains(point, settings, purpose=seed or "reference")
        chains = [chain_of(self._record(unit)) for unit in units]
        problems = assess(chains, self._plan.problem.target.latents).problems
        draws = concatenate(chain.draws for chain in chains)
        spaced = np.linspace(0, settings.draws_per_chain * settings.chains - 1, count).astype(int)
        doubts = [f"NUTS has not converged: {'; '.join(problems)}"] if problems else []
        return {site: values[spaced] for site, values in draws.items()}, doubts

    def _record(self, unit: Unit) -> Record:
        if unit.key not in self._records:
            self._records[unit.key] = run_here(unit, self._engine)
        return self._records[unit.key]


class Study(MetaPosterior):
    """A finished run directory."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory, self._outcome = directory, directory.outcome()
        inputs, results = directory.inputs(), self._outcome.results
        problem = inputs.problem()
        vmp = directory.get(results["vmp"])
        super().__init__(
            Plan(inputs.sweep, problem), Engine(problem), vmp, results["settings"]["vp"]
        )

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

    def _record(self, unit: Unit) -> Record:
        if self._directory.has(unit.key):
            return self._directory.get(unit.key)
        record = super()._record(unit)
        with suppress(OSError):  # a read-only run can still be sampled
            self._directory.put(unit.key, record)
        return record


def run_sweep(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None,
    overrides: Sequence[str],
    address: str | None,
) -> RunDirectory:
    from vmp_ray.service.study import run_study  # `fit` and `load` need none of its imports

    inputs, problem = read_inputs(sweep, overrides)
    directory = RunDirectory(Path("runs", inputs.name) if out is None else out)
    run_study(inputs, Plan(inputs.sweep, problem), directory, address)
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
        raise FitError(f"{len(failures)} units of work in {directory.path} failed. {failures[0]}")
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
    problem = checked_problem(sweep, model, select_data(model, given, sweep.hyperparameters))
    plan, engine = Plan(sweep, problem), Engine(problem)
    return MetaPosterior(plan, engine, run_here(plan.fit(None, 0, {}), engine), {})
