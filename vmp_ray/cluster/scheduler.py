"""Hands the trials and units of a study to workers, stores what comes back, and retries losses."""

import time
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ray

from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster.failures import Failure, failure_of
from vmp_ray.cluster.placement import Demand
from vmp_ray.cluster.pool import Pool, WorkerHandle
from vmp_ray.errors import FitError
from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.process.patience import stall_reason
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.store.files import Record
from vmp_ray.store.records import step_of
from vmp_ray.store.results import Timing
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.state import StudyState
from vmp_ray.units.base import Checkpoint, Unit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import Trial, TrialResult

if TYPE_CHECKING:
    from vmp_ray.cluster.search import SearchRun

_POLL_SECONDS, _SEARCH_POLL_SECONDS = 0.1, 0.02
_HEARD_TOGETHER = 4  # workers, before those that have finished get their next units
_REVIEW_SECONDS = 10  # between looks at the cluster's nodes, while nothing happens
_PLANNING_SHARE = 0.02  # of the driver's time, while every worker has work


Task = Unit | Trial


class Scheduler:
    def __init__(
        self,
        inputs: Inputs,
        state: StudyState,
        directory: RunDirectory,
        remaining: Counter[str],
        monitor: Monitor,
        scratch: Path,
    ) -> None:
        self._state, self._monitor, self._scratch = state, monitor, scratch
        self._settings, self._directory = inputs.sweep.resources, directory
        planned = state.plan.counts_by_type
        self._most = int(sum(count * each.worker_share for each, count in planned.items()))
        self._left = remaining.total()
        roles = {FitUnit.role, *(each.role for each in planned if remaining[each.kind])}
        self._pool = Pool(inputs, roles, monitor.note)
        self._running: dict[str, tuple[WorkerHandle, Task]] = {}  # by key
        self._waiting: dict[str, deque[tuple[int, Task]]] = {}  # by kind, each with its rank
        self._streams: dict[Any, Unit] = {}
        self._search: SearchRun | None = None
        self._losses: Counter[str] = Counter()  # by key, since the unit's last checkpoint
        self._stalled: set[str] = set()
        self._planned_until = 0.0
        self._writers = ThreadPoolExecutor(_HEARD_TOGETHER)
        self._storing: dict[str, tuple[Future[None], Task, Record]] = {}  # by key
        self._kept = cache(lambda key: ray.put(directory.archive(key)))  # most units need a VMP

    def run(self) -> None:
        try:
            self._assign()
            while self._running or self._waiting or self._storing:
                changes = [self._poll_units(), self._poll_search()]
                changes += [self._poll_writes(), self._pool.poll()]
                if any(changes) or time.monotonic() > self._next_review:
                    self._assign()
                self._stop_stalled()
                self._monitor.tick()
                self._pool.check_progress(set(map(self._waiting_demand, self._waiting)))
        finally:
            self._writers.shutdown()
            if self._search:
                self._search.stop()
            self._pool.close()

    def _waiting_demand(self, kind: str) -> Demand:
        _, task = self._waiting[kind][0]
        return self._pool.demands[task.role]

    @property
    def _keeps_list(self) -> bool:
        """Listing the work takes longer as a study grows, so a long list is used for a while."""
        return bool(self._waiting) and time.monotonic() < self._planned_until

    def _assign(self) -> None:
        if self._keeps_list:
            self._give_out_tasks()
        if self._pool.idle() or not self._keeps_list:
            self._plan()
            self._give_out_tasks()
        self._next_review = time.monotonic() + _REVIEW_SECONDS

    def _plan(self) -> None:
        began, state = time.monotonic(), self._state
        self._pool.review()
        self._move_fits()
        tasks: list[Task] = [*self._trials(), *state.units()]
        tasks = [task for task in tasks if not state.settled([task.key])]
        self._waiting = {}
        for rank, task in enumerate(tasks):
            if task.key not in self._running and task.key not in self._storing:
                self._waiting.setdefault(task.kind, deque()).append((rank, task))
        wanted = Counter(self._pool.demands[task.role] for task in tasks)
        if self._pool.is_shared:  # workers start early for the later stages
            unplanned = [task for task in tasks if task.kind not in state.plan.counts]
            most = max(self._most, int(sum(task.worker_share for task in unplanned)))
            wanted[self._pool.demands[FitUnit.role]] = min(max(len(tasks), self._left), most)
        self._planned_until = began + (time.monotonic() - began) / _PLANNING_SHARE
        self._pool.staff(wanted)

    def _move_fits(self) -> None:
        """From CPUs to accelerators that have since become ready. They go on from a checkpoint."""
        demand = self._pool.demands[FitUnit.role]
        free = sum(worker.demand == demand for worker in self._pool.idle())
        misplaced = [
            (stream, unit)
            for stream, unit in self._streams.items()
            if isinstance(unit, FitUnit) and self._running[unit.key][0].demand != demand
        ]
        for stream, unit in misplaced[:free]:
            del self._streams[stream]
            self._pool.dismiss(self._running.pop(unit.key)[0])
            self._monitor.lost(unit.key, unit.label, f"it moves to a worker with {demand}")

    def _stop_stalled(self) -> None:
        """The worker's death then ends its unit or trial in the usual way."""
        for key, (worker, _) in self._running.items():
            if key not in self._stalled and worker.watch.has_stalled():
                self._stalled.add(key)
                ray.kill(worker.actor)

    def _give_out_tasks(self) -> None:
        for worker in sorted(
            self._pool.idle(), key=lambda worker: FitUnit.kind not in worker.compiled
        ):
            if kind := self._choose(worker):
                self._start(worker, self._waiting[kind].popleft()[1])
                if not self._waiting[kind]:
                    del self._waiting[kind]

    def _trials(self) -> list[Trial]:
        """Of the search that is under way, or else of the next one, which this starts."""
        state = self._state
        if self._search and state.settled(self._search.plan.trial_keys):
            self._search.stop()
            self._search = None
        if not self._search and (plan := state.next_search()):
            from vmp_ray.cluster.search import SearchRun  # Tune is slow to import

            reference = state.search_reference(plan)
            self._search = SearchRun(plan, state.trials(plan), reference, self._scratch)
        if not self._search:
            return []
        plan = self._search.plan
        return [Trial(key, plan.label(n), n) for n, key in enumerate(plan.trial_keys)]

    def _choose(self, worker: WorkerHandle) -> str | None:
        """The kind of work that the worker should take next."""
        suited = [kind for kind in self._waiting if self._waiting_demand(kind) == worker.demand]
        units = [kind for kind in suited if kind != Trial.kind]
        if Trial.kind in suited:
            # The search takes half of the workers, or more if the other units need fewer.
            share = max(sum(other.demand == worker.demand for other in self._pool.workers) // 2, 1)
            searching = sum(isinstance(task, Trial) for _, task in self._running.values())
            if searching < share or not units:
                return Trial.kind
        # Staying with a kind of unit that the worker has compiled saves compiling another.
        known = [kind for kind in units if kind in worker.compiled]
        return min(known or units, key=lambda kind: self._waiting[kind][0][0], default=None)

    def _start(self, worker: WorkerHandle, task: Task) -> None:
        worker.is_busy, self._running[task.key] = True, (worker, task)
        worker.compiled.add(FitUnit.kind if isinstance(task, Trial) else task.kind)
        worker.watch.reset()
        self._monitor.started(task.label)
        if isinstance(task, Trial):
            assert self._search
            self._search.offer(task.number, worker.name)
            return
        if isinstance(task, FitUnit):
            checkpoint, damaged = self._directory.checkpoints.latest(task.key)
            task = task.checkpointed(self._settings.checkpoint_seconds, checkpoint)
            self._monitor.resumed(task.label, step_of(checkpoint) if checkpoint else 0, damaged)
        needed = map(self._archive, task.needs)
        self._streams[worker.actor.run.remote(task, *needed)] = task

    def _archive(self, key: str) -> Any:
        is_vmp = any(unit.key == key for unit in self._state.fits(None) or ())
        return self._kept(key) if is_vmp else self._directory.archive(key)

    def _poll_units(self) -> bool:
        """Handle the workers' next messages. Says whether a unit ended."""
        # A trial's end arrives on a queue that Ray cannot wait on, and leaves its worker idle.
        pause = _SEARCH_POLL_SECONDS if self._search else _POLL_SECONDS
        if not self._streams:
            time.sleep(pause)
            return False
        streams = list(self._streams)
        ready = ray.wait(streams, num_returns=len(streams), timeout=0)[0]
        ready = ready or ray.wait(streams, timeout=pause)[0]
        ended = [self._hear(stream) for stream in ready[:_HEARD_TOGETHER]]
        return any(ended)

    def _hear(self, stream: Any) -> bool:
        unit = self._streams.pop(stream)
        try:
            messages = ray.get(next(stream))
        except ray.exceptions.RayError as error:
            messages = [failure_of(error)]
        for message in messages:
            if isinstance(message, Record | Failure):
                self._settle(unit.key, message)
                return True
            assert isinstance(unit, FitUnit)
            if isinstance(message, Checkpoint):
                self._directory.checkpoints.put(unit.key, message.record)
                self._losses.pop(unit.key, None)
            else:
                self._monitor.report(
                    unit.key, unit.label, unit.method, unit.recipe, unit.tracked, message
                )
        self._streams[stream] = unit  # at the back, so that no worker is always heard first
        return False

    def _poll_search(self) -> bool:
        """Handle the search's queued events. Says whether a trial ended."""
        search, any_ended = self._search, False
        if search and search.ended:
            reason = failure_of(search.error or FitError("Tune ended early")).reason
            raise FitError(f"the search stopped: {reason}")
        while search and not search.events.empty():
            event, plan = search.events.get(), search.plan
            key, label = plan.trial_keys[event.number], plan.label(event.number)
            if isinstance(event.outcome, TrainingReport):
                self._monitor.report(key, label, "trial", event.recipe, plan.tracked, event.outcome)
            else:
                self._settle(key, event.outcome)
                any_ended = True
        return any_ended

    def _settle(self, key: str, outcome: Record | Failure) -> None:
        worker, task = self._running.pop(key)
        worker.is_busy = False
        if key in self._stalled:
            self._pool.dismiss(worker)
            self._planned_until = 0.0
            if isinstance(outcome, Failure):
                outcome = Failure(stall_reason(self._settings.stall_seconds))
        elif isinstance(outcome, Failure) and outcome.is_loss:
            self._pool.lose(worker)
            self._planned_until = 0.0  # so that the worker is replaced at once
            self._losses[key] += 1
            if self._losses[key] <= self._settings.retries:
                self._monitor.lost(key, task.label, outcome.reason)
                return
            outcome = Failure(f"{outcome.reason}, and resources.retries is used up")
        self._left -= 1
        if isinstance(outcome, Failure):
            self._state.failures[key] = task.label, outcome.reason
            self._monitor.ended(key, task.label, task.kind, "failed")
        else:  # a write is mostly a wait for the disk
            write = self._writers.submit(self._directory.put, key, outcome)
            self._storing[key] = write, task, outcome

    def _poll_writes(self) -> bool:
        """Says whether a result was stored. Writes lag only while no choice of work awaits them."""
        may_lag = self._keeps_list and len(self._storing) < len(self._pool.workers)
        keys = [key for key, (write, _, _) in self._storing.items() if not may_lag or write.done()]
        for key in keys:
            write, task, record = self._storing.pop(key)
            write.result()
            self._stored(key, task, record)
        return bool(keys)

    def _stored(self, key: str, task: Task, outcome: Record) -> None:
        self._state.note_stored(key)
        if isinstance(task, FitUnit):
            self._directory.checkpoints.discard(key)
        timing = Timing.of(outcome.meta)
        seconds = timing.seconds + timing.compile_seconds
        status = TrialResult.of(outcome.meta).status if isinstance(task, Trial) else "finished"
        detail = f"{seconds:.0f} s" if seconds else ""
        self._monitor.ended(key, task.label, task.kind, status, detail)
