"""The Ray actors that hold compiled trainers and samplers."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import ray

from vmp_ray.config.inputs import Inputs
from vmp_ray.errors import FitError, InputError
from vmp_ray.inference.reports import Recipe, Report, Watch
from vmp_ray.service.cluster import WORKER_ENVIRONMENT
from vmp_ray.service.stopwatch import Stopwatch
from vmp_ray.service.units import Engine, Unit
from vmp_ray.store.files import Record


class Worker:
    """Lives for a whole study, so its trials, fits and chains share compiled programs."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._inputs.problem())

    def run(self, unit: Unit, needed: Mapping[str, Record]) -> Iterator[Report | Record]:
        yield from unit.run(self._engine, needed)

    def begin_trial(self, recipe: Recipe, watch: Watch) -> None:
        self._clock = Stopwatch()
        with self._clock.running():
            self._trial = self._engine.trainer().begin(recipe, watch)

    def advance_trial(self) -> tuple[Report, dict[str, Any]]:
        with self._clock.running():
            report = self._trial.advance()
        metrics = report.metrics | {"seconds": self._clock.seconds}
        return replace(report, metrics=metrics), asdict(self._clock)


class Seat:
    """The driver's view of one worker."""

    def __init__(self, inputs: Any) -> None:
        """`inputs` is a reference to the study's inputs in Ray's object store."""
        self._inputs = inputs
        self.hire()

    def hire(self) -> None:
        """Start a worker: the first, or one in place of a worker that died."""
        options = {"num_cpus": 1, "runtime_env": {"env_vars": WORKER_ENVIRONMENT}}
        self.actor: Any = ray.remote(Worker).options(**options).remote(self._inputs)
        self.compiled: set[str] = set()  # the kinds of unit that it has run


def start_workers(inputs: Inputs, limit: int) -> list[Seat]:
    """One worker for each free CPU, up to the sweep's own limit and the amount of work."""
    total = int(ray.cluster_resources().get("CPU", 0))
    if not total:
        raise InputError("the Ray cluster has no CPUs")
    free = max(int(ray.available_resources().get("CPU", 0)), 1)
    shared_inputs = ray.put(inputs)
    count = min(inputs.sweep.resources.workers or free, total, limit)
    return [Seat(shared_inputs) for _ in range(count)]


def describe_failure(error: BaseException) -> str:
    """One line, without Ray's wrapping."""
    while isinstance(error, ray.exceptions.RayTaskError):
        error = error.cause
    if isinstance(error, FitError | InputError):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
