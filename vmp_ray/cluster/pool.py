"""Keeps as many workers as the work needs and the cluster holds, and replaces those that die."""

import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import ray
from ray.autoscaler.v2.sdk import get_cluster_resource_state
from ray.experimental.internal_kv import internal_kv_get_gcs_client

from vmp_ray.cluster.failures import failure_of
from vmp_ray.cluster.placement import FLOAT64_NOTES, ROUNDING, Demand, Node, amounts_text, demands
from vmp_ray.cluster.session import DIRECT_RESULTS
from vmp_ray.cluster.watchdog import Pulse, Watch
from vmp_ray.cluster.worker import Shipped, Worker
from vmp_ray.errors import FitError, InputError
from vmp_ray.process.release import RELEASE
from vmp_ray.study.backlog import Experience
from vmp_ray.sweep.schema import Sweep

_NOTE_SECONDS = 60  # between notes that no work can run
_REJOIN_SECONDS = 120  # for a lost node, on a cluster that adds none by itself


class WorkerHandle:
    """The driver's view of one worker."""

    def __init__(self, role: str, demand: Demand, first: Shipped | None, patience: float) -> None:
        self.demand, self.name = demand, f"vmp-ray-{uuid.uuid4().hex}"
        kind: Any = ray.remote(Worker)
        self.actor = kind.options(
            name=self.name,
            num_cpus=demand.cpus,
            num_gpus=demand.gpus,
            resources={"TPU": demand.tpus} if demand.tpus else None,
            runtime_env={"env_vars": demand.environment | DIRECT_RESULTS},
        ).remote()
        # A worker gets no work while a call to it is unanswered.
        self.call: Any = self.actor.prepare.remote(
            first, role, demand.backend, RELEASE, Pulse(self.name, patience)
        )
        self.watch = Watch(self.name, patience)
        self.has_started = self.is_busy = False
        self.experience = Experience()


class Pool:
    """Trainers and chains share their workers if they ask for the same."""

    def __init__(
        self, sweep: Sweep, first: Shipped | None, roles: Iterable[str], note: Callable[[str], None]
    ) -> None:
        """A worker has not started until it has built the first problem, if there is one."""
        self._settings, self._first, self._note = sweep.resources, first, note
        self._nodes, self.workers = _live_nodes(), list[WorkerHandle]()
        self._x64 = sweep.train.x64
        self._needed, self.demands = sorted(roles), demands(self._settings, self._nodes)
        autoscale = self._settings.autoscale
        self._can_grow = _is_managed() if autoscale is None else autoscale
        if problem := self._unmet(self._roles):
            raise InputError(problem)
        self._announce()
        self._failed_starts = 0
        self._last_busy = self._last_note = time.monotonic()

    @property
    def _roles(self) -> dict[Demand, str]:
        return {self.demands[role]: role for role in self._needed}

    def _announce(self) -> None:
        trainers, share = self.demands["trainers"], self._settings.trainers
        device = f"{trainers.backend.upper()}s"
        if not trainers.capacity(self._nodes):
            self._note(f"Training waits for a node with {trainers}, since none is up yet.")
        elif device == "CPUs" and share.gpus is None and share.tpus is None:
            self._note("Training on CPUs. No node has a GPU or TPU; if one joins, it is used.")
        else:
            self._note(f"Training on {device}.")
        for backend in sorted({demand.backend for demand in self._roles}):
            if self._x64 and backend in FLOAT64_NOTES:
                self._note(FLOAT64_NOTES[backend])

    def _follow_accelerators(self) -> None:
        """A cluster that can grow is expected to replace those that it has lost."""
        now = demands(self._settings, self._nodes)
        if now != self.demands and not (self._can_grow and now["trainers"].backend == "cpu"):
            self.demands = now
            self._announce()
        for worker in [worker for worker in self.workers if worker.demand not in self._roles]:
            if not worker.is_busy:
                self.dismiss(worker)

    @property
    def is_shared(self) -> bool:
        return len(self._roles) == 1

    def idle(self) -> list[WorkerHandle]:
        return [worker for worker in self.workers if not (worker.call or worker.is_busy)]

    def review(self) -> None:
        """Look at the nodes, which may change what trainers ask for."""
        self._nodes = _live_nodes()
        self._follow_accelerators()

    def staff(self, wanted: Mapping[Demand, int]) -> None:
        """Hire and dismiss, given how many workers of each kind the work could use."""
        targets, held = self._targets(wanted), Counter(worker.demand for worker in self.workers)
        for demand, target in targets.items():
            role = self._roles[demand]
            self.workers += [
                WorkerHandle(role, demand, self._first, self._settings.stall_seconds)
                for _ in range(target - held[demand])
            ]
        for demand, target in targets.items():
            # An idle worker keeps its compiled programs, unless another kind waits for its place.
            is_in_the_way = any(s.demand != demand and not s.has_started for s in self.workers)
            spare = [
                worker
                for worker in self.workers
                if worker.demand == demand
                and not worker.is_busy
                and (self.is_shared or is_in_the_way or not worker.has_started)
            ]
            spare.sort(key=lambda worker: (worker.has_started, worker.experience.has_trained))
            for worker in spare[: max(held[demand] - target, 0)]:
                self.dismiss(worker)

    def _targets(self, wanted: Mapping[Demand, int]) -> dict[Demand, int]:
        """Trainers come first, so that chains do not take the CPUs that an accelerator needs."""
        targets, taken = {}, 0.0
        for demand in sorted(self._roles, key=lambda demand: self._roles[demand] == "chains"):
            free_cpus = sum(node.get("CPU", 0) for node in self._nodes) - taken
            room = max(
                min(demand.capacity(self._nodes), int(free_cpus / demand.cpus + ROUNDING)), 1
            )
            limit = self._settings.workers or room
            targets[demand] = min(wanted.get(demand, 0), limit, limit if self._can_grow else room)
            taken += targets[demand] * demand.cpus
        return targets

    def poll(self) -> bool:
        """Says whether a worker has become ready, or has died while it was not."""
        calls = {worker.call: worker for worker in self.workers if worker.call}
        answered, _ = (
            ray.wait(list(calls), num_returns=len(calls), timeout=0) if calls else ([], [])
        )
        for call in answered:
            self._hear(calls[call])
        return bool(answered)

    def _hear(self, worker: WorkerHandle) -> None:
        try:
            ray.get(worker.call)
        except ray.exceptions.RayError as error:
            failure = failure_of(error)
            if not worker.has_started:
                self._failed_starts += 1
            allowed = self._settings.retries + len(self.workers)
            if not failure.is_loss or self._failed_starts > allowed:
                raise FitError(f"a worker could not start: {failure.reason}") from None
            self.dismiss(worker)
        else:
            worker.call, worker.has_started, self._failed_starts = None, True, 0

    def lose(self, worker: WorkerHandle) -> None:
        """Its node may have died, so the idle workers must answer before they get work."""
        self.dismiss(worker)
        for other in self.idle():
            other.call = other.actor.ping.remote()

    def check_progress(self, waiting: Iterable[Demand]) -> None:
        """Say so if no work can run, and in the end give up."""
        now = time.monotonic()
        if any(worker.is_busy for worker in self.workers):
            self._last_busy = self._last_note = now
            return
        kinds = list(dict.fromkeys(waiting))
        needs, waited = " or ".join(map(str, kinds)), now - self._last_busy
        if (problem := self._unmet(kinds)) and waited > _REJOIN_SECONDS:
            raise FitError(f"a node was lost. {problem}. The same command resumes the study")
        if waited > self._settings.wait_seconds:
            raise FitError(
                f"no worker with {needs} came in {math.floor(waited)} s. Free some, or raise "
                "resources.wait_seconds. The same command resumes the study"
            )
        if now - self._last_note > _NOTE_SECONDS:
            self._last_note = now
            self._note(f"waiting for a worker with {needs}")

    def _unmet(self, kinds: Iterable[Demand]) -> str | None:
        if self._can_grow:
            return None
        for demand in kinds:
            if not (demand.capacity(self._nodes) or demand.is_awaited(self._nodes)):
                sizes = "; ".join(sorted(set(map(amounts_text, self._nodes))))
                return (
                    f"resources.{self._roles[demand]} needs {demand} on one node, and no node has "
                    f"that (they have {sizes}). If the cluster adds nodes, set resources.autoscale"
                )
        return None

    def dismiss(self, worker: WorkerHandle) -> None:
        self.workers.remove(worker)
        ray.kill(worker.actor)
        worker.watch.close()

    def close(self) -> None:
        for worker in list(self.workers):
            self.dismiss(worker)


def _live_nodes() -> list[Node]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _is_managed() -> bool:
    """Ray's launcher and KubeRay, which can add nodes, give each one the name of its type."""
    state = get_cluster_resource_state(internal_kv_get_gcs_client())
    return any(node.ray_node_type_name for node in state.node_states)
