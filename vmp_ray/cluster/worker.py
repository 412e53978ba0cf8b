"""The Ray actor that holds compiled trainers and samplers.

Importing this must not import JAX, which may start only once Ray has set the visible devices.
"""

import logging
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import ray

from vmp_ray.cluster.head import has_plugin
from vmp_ray.cluster.watchdog import Pulse
from vmp_ray.errors import FitError, InputError, located, without_secrets
from vmp_ray.process import heartbeat
from vmp_ray.process.compile_cache import use_compile_cache
from vmp_ray.process.garbage import collect_seldom
from vmp_ray.process.release import RELEASE

if TYPE_CHECKING:
    from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
    from vmp_ray.units.base import Message, Unit
    from vmp_ray.units.engine import Engine

_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}
_ERROR_LETTERS = 500
_ENGINES = 4  # that are kept, each for one problem


class Shipped(NamedTuple):
    """A study's inputs in Ray's store. Inside a tuple, Ray does not unpickle them early."""

    problem: str  # a hash, which is the same for all inputs that give that problem
    inputs: Any


class Worker:
    """Runs one unit or trial at a time. They all share its compiled programs."""

    _source_paths: frozenset[str] = frozenset()

    def prepare(
        self, first: Shipped | None, role: str, backend: str, release: str, pulse: Pulse
    ) -> None:
        os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)  # JAX refuses it beside the new name
        with self._explaining():
            if release != RELEASE:
                raise FitError(
                    f"{socket.gethostname()} has vmp-ray {RELEASE}, and the driver has {release}. "
                    "Install the same code on every node. If it has changed since the driver's "
                    "Python started, start that again"
                )
            use_compile_cache()
            collect_seldom()
            heartbeat.listeners.append(pulse)
            self._devices, self._inputs = _devices(role, backend), dict[str, Any]()
            self._engine = lru_cache(_ENGINES)(self._new_engine)
            if first:
                self.receive(first)
                self._engine(first.problem)
        node = ray.get_runtime_context().get_node_id()
        self._facts = {"node": node, "backend": backend, "devices": len(self._devices)}

    def receive(self, shipped: Shipped) -> None:
        self._inputs.setdefault(shipped.problem, shipped.inputs)

    def _new_engine(self, problem: str) -> "Engine":
        from vmp_ray.units.engine import Engine

        inputs = ray.get(self._inputs[problem])
        self._source_paths |= inputs.source.paths
        return Engine(inputs.problem(), self._devices)

    def ping(self) -> None:
        pass

    def run(self, shipped: Shipped, unit: "Unit", *needed: bytes) -> Iterator[list["Message"]]:
        """With the archive of each record that it needs, in order."""
        from vmp_ray.cluster.messages import for_driver

        self.receive(shipped)
        archives = dict(zip(unit.needs, needed, strict=True))
        with self._explaining():
            yield from for_driver(self._messages(self._engine(shipped.problem), unit, archives))

    def _messages(
        self, engine: "Engine", unit: "Unit", needed: Mapping[str, bytes]
    ) -> Iterator["Message"]:
        from vmp_ray.store.files import Record, read_record

        for message in unit.run(engine, {key: read_record(x) for key, x in needed.items()}):
            if isinstance(message, Record):
                message.meta["worker"] = self._facts
            yield message

    def begin_trial(self, problem: str, recipe: "Recipe", tracked: "TrackedMarginals") -> None:
        from vmp_ray.inference.training.schedules import TRIAL_REPORTS
        from vmp_ray.units.stopwatch import Stopwatch

        self._clock = Stopwatch()
        with self._explaining(), self._clock.running():
            trainer = self._engine(problem).trainer()
            self._trial = trainer.begin(recipe, tracked, reports=TRIAL_REPORTS)

    def advance_trial(self) -> tuple["TrainingReport", dict[str, Any]]:
        """The timing goes as plain values, so that the trial's proxy need not import the store."""
        with self._explaining(), self._clock.running():
            report = self._trial.advance()
        timing = self._clock.timing
        return report.adding({"seconds": timing.seconds}), timing.as_plain()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Every error leaves as one line, since the driver may fail to unpickle the real one."""
        try:
            yield
        except (FitError, InputError) as error:
            raise FitError(without_secrets(str(error))) from None
        except (Exception, SystemExit) as error:
            where, what = located(error, self._source_paths)
            raise FitError(
                without_secrets(f"the model failed at {where}: {what}" if where else what)
            ) from None


def _devices(role: str, backend: str) -> tuple[Any, ...]:
    import jax

    if backend == "tpu":  # a worker that was just killed may still hold the chip
        from ray._private.accelerators import tpu

        tpu.wait_for_tpu_vfio_ready()
    with _plugin_failures() as failures:
        try:
            if jax.default_backend() == backend:
                return tuple(jax.local_devices())
            detail = ""
        except (RuntimeError, AssertionError) as error:
            detail = f" ({located(error, ())[1]})"
    if backend == "cpu":
        raise FitError(f"JAX cannot start on {socket.gethostname()}{detail}")
    remedy = f"Install vmp-ray[{_EXTRAS[backend]}] on every node"
    if failures or has_plugin(backend):
        detail = f" ({'; '.join(failures)})" if failures else detail
        remedy = (
            "Its plugin is installed, but did not start. Check that this node's driver and "
            "libraries are recent enough for that plugin, and that it can see the device"
        )
    raise FitError(
        f"a worker on {socket.gethostname()} was given a {backend.upper()}, but JAX finds only a "
        f"CPU there{detail}. {remedy}, or set resources.{role}.{backend}s=0"
    )


@contextmanager
def _plugin_failures() -> Iterator[list[str]]:
    """JAX only logs the error of a plugin that cannot start, and goes on without it."""
    failures: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.exc_info and (error := record.exc_info[1]):
            failures.append(" ".join(f"{type(error).__name__}: {error}".split())[:_ERROR_LETTERS])
        return True

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(keep)
    try:
        yield failures
    finally:
        logger.removeFilter(keep)
