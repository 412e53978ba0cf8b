"""Hands the trials and units of studies to workers, stores what comes back, and retries losses."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ray

from vmp_ray.cluster.failures import Failure, failure_of
from vmp_ray.cluster.pool import Pool, WorkerHandle
from vmp_ray.cluster.worker import Shipped
from vmp_ray.errors import FitError
from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.process.patience import stall_reason
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.store.files import Record
from vmp_ray.store.records import step_of
from vmp_ray.store.results import Timing
from vmp_ray.study.backlog import Backlog, Identity, Job, Member
from vmp_ray.units.base import Checkpoint
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import Trial, TrialResult

if TYPE_CHECKING:
    from vmp_ray.cluster.search import SearchRun

_POLL_SECONDS, _SEARCH_POLL_SECONDS = 0.1, 0.02
_HEARD_TOGETHER = 4  # workers, before those that have finished get their next units
_REVIEW_SECONDS = 10  # between looks at the cluster's nodes, while nothing happens
_PLANNING_SHARE = (
    0.02  # of the driver's time, while every worker has work. Concluding gets as much.
)
_KEPT_VMPS = 64  # in Ray's store


class Scheduler:
    def __init__(
        self,
        backlog: Backlog,
        remaining: Counter[str],
        monitor: Monitor,
        scratch: Path,
        conclude: Callable[[Member], None],
    ) -> None:
        """It concludes the studies that have ended only while it has time to spare."""
        self._backlog, self._monitor, self._scratch = backlog, monitor, scratch
        self._conclude, members = conclude, backlog.members
        sweep, planned = members[0].inputs.sweep, Counter[Any]()
        for member in members:
            planned.update(member.state.plan.counts_by_type)
        self._settings, self._planned_kinds = sweep.resources, {each.kind for each in planned}
        self._most = int(sum(count * each.worker_share for each, count in planned.items()))
        self._left = remaining.total()
        self._shipped: dict[str, Shipped] = {}  # by problem
        roles = {FitUnit.role, *(each.role for each in planned if remaining[each.kind])}
        first = None if members[0].cell else self._ship(members[0])  # a cell may fail alone
        self._pool = Pool(sweep, first, roles, monitor.note)
        self._running: dict[Identity, tuple[WorkerHandle, Job]] = {}
        self._streams: dict[Any, Job] = {}
        self._search: tuple[Member, SearchRun] | None = None
        self._losses: Counter[Identity] = Counter()  # since the unit's last checkpoint
        self._stalled: set[Identity] = set()
        self._planned_until = self._concluded_until = 0.0
        self._writers = ThreadPoolExecutor(_HEARD_TOGETHER)
        self._storing: dict[Identity, tuple[Future[None], Job, Record]] = {}
        self._kept = lru_cache(_KEPT_VMPS)(
            lambda member, key: ray.put(member.directory.archive(key))
        )

    def run(self) -> None:
        backlog = self._backlog
        try:
            self._assign()
            while self._running or self._storing or backlog.is_waiting or backlog.is_changed:
                changes = [self._poll_units(), self._poll_search()]
                changes += [self._poll_writes(), self._pool.poll()]
                is_due = time.monotonic() > self._next_review
                if any(changes) or is_due or (backlog.is_changed and not self._keeps_list):
                    self._assign()
                self._stop_stalled()
                self._monitor.tick()
                self._conclude_one()
                self._pool.check_progress(self._pool.demands[x.role] for x, _ in backlog.waiting())
        finally:
            self._writers.shutdown()
            if self._search:
                self._search[1].stop()
            self._pool.close()
            for write, job, record in self._storing.values():  # which an interrupt has let finish
                if not write.exception():
                    self._announce(job, record)

    def _conclude_one(self) -> None:
        if self._running and self._backlog.ended and time.monotonic() > self._concluded_until:
            began = time.monotonic()
            self._conclude(self._backlog.ended.popleft())
            self._concluded_until = began + (time.monotonic() - began) / _PLANNING_SHARE

    def _ship(self, member: Member) -> Shipped:
        if (problem := member.scopes["problem"]) not in self._shipped:
            self._shipped[problem] = Shipped(problem, ray.put(member.inputs))
        return self._shipped[problem]

    @property
    def _keeps_list(self) -> bool:
        """Listing the work takes longer as a study grows, so a long list is used for a while."""
        return self._backlog.is_waiting and time.monotonic() < self._planned_until

    def _assign(self) -> None:
        if self._keeps_list:
            self._give_out_jobs()
        if self._pool.idle() or not self._keeps_list:
            self._plan()
            self._give_out_jobs()
        self._next_review = time.monotonic() + _REVIEW_SECONDS

    def _plan(self) -> None:
        began = time.monotonic()
        self._pool.review()
        self._move_fits()
        self._backlog.relist()
        self._follow_search()
        jobs = [job for _, job in self._running.values()]
        jobs += [job for _, job, _ in self._storing.values()]
        tasks = [*self._backlog.waiting(), *((job.task, 1) for job in jobs)]
        wanted, demands = Counter[Any](), self._pool.demands
        for task, count in tasks:
            wanted[demands[task.role]] += count
        if self._pool.is_shared:  # workers start early for the later stages
            unplanned = (x.worker_share * n for x, n in tasks if x.kind not in self._planned_kinds)
            most = max(self._most, int(sum(unplanned)))
            wanted[demands[FitUnit.role]] = min(max(wanted.total(), self._left), most)
        self._planned_until = began + (time.monotonic() - began) / _PLANNING_SHARE
        self._pool.staff(wanted)

    def _move_fits(self) -> None:
        """From CPUs to accelerators that have since become ready. They go on from a checkpoint."""
        demand = self._pool.demands[FitUnit.role]
        free = sum(worker.demand == demand for worker in self._pool.idle())
        misplaced = [
            (stream, job)
            for stream, job in self._streams.items()
            if isinstance(job.task, FitUnit) and self._running[job.identity][0].demand != demand
        ]
        for stream, job in misplaced[:free]:
            del self._streams[stream]
            self._pool.dismiss(self._running.pop(job.identity)[0])
            self._backlog.give_back(job)
            self._monitor.lost(job, f"it moves to a worker with {demand}")

    def _stop_stalled(self) -> None:
        """The worker's death then ends its unit or trial in the usual way."""
        for identity, (worker, _) in self._running.items():
            if identity not in self._stalled and worker.watch.has_stalled():
                self._stalled.add(identity)
                ray.kill(worker.actor)

    def _follow_search(self) -> None:
        """Stops the search that has ended, and starts the one that is due."""
        due = self._backlog.search
        if self._search and not (due and due.plan is self._search[1].plan):
            self._search[1].stop()
            self._search = None
        if due and not self._search:
            from vmp_ray.cluster.search import SearchRun  # Tune is slow to import

            member, plan, reference = due
            stored, problem = member.state.trials(plan), member.scopes["problem"]
            self._search = member, SearchRun(plan, problem, stored, reference, self._scratch)

    def _give_out_jobs(self) -> None:
        for worker in sorted(self._pool.idle(), key=lambda x: not x.experience.has_trained):
            if job := self._choose(worker):
                self._start(worker, job)

    def _choose(self, worker: WorkerHandle) -> Job | None:
        """The search takes half of the workers, or more if the other units need fewer."""
        roles = [role for role, demand in self._pool.demands.items() if demand == worker.demand]
        order = [False]
        if self._search:
            share = max(sum(other.demand == worker.demand for other in self._pool.workers) // 2, 1)
            searching = sum(isinstance(job.task, Trial) for _, job in self._running.values())
            order = [True, False] if searching < share else [False, True]
        jobs = (self._backlog.take(worker.experience, roles, trials=trials) for trials in order)
        return next(filter(None, jobs), None)

    def _start(self, worker: WorkerHandle, job: Job) -> None:
        (member, task), shipped = job, self._ship(job.member)
        worker.is_busy, self._running[job.identity] = True, (worker, job)
        worker.watch.reset()
        self._monitor.started(job)
        if isinstance(task, Trial):
            assert self._search
            ray.wait([worker.actor.receive.remote(shipped)], timeout=_REVIEW_SECONDS)
            self._search[1].offer(task.number, worker.name)
            return
        if isinstance(task, FitUnit):
            checkpoint, damaged = member.directory.checkpoints.latest(task.key)
            task = task.checkpointed(self._settings.checkpoint_seconds, checkpoint)
            self._monitor.resumed(job, step_of(checkpoint) if checkpoint else 0, damaged)
            job = Job(member, task)
        needed = (self._archive(member, key) for key in task.needs)
        self._streams[worker.actor.run.remote(shipped, task, *needed)] = job

    def _archive(self, member: Member, key: str) -> Any:
        """Most units need a VMP."""
        is_vmp = any(unit.key == key for unit in member.state.fits(None) or ())
        return self._kept(member, key) if is_vmp else member.directory.archive(key)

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
        member, unit = job = self._streams.pop(stream)
        try:
            messages = ray.get(next(stream))
        except ray.exceptions.RayError as error:
            messages = [failure_of(error)]
        for message in messages:
            if isinstance(message, Record | Failure):
                self._settle(job.identity, message)
                return True
            assert isinstance(unit, FitUnit)
            if isinstance(message, Checkpoint):
                member.directory.checkpoints.put(unit.key, message.record)
                self._losses.pop(job.identity, None)
            else:
                self._monitor.report(job, unit.method, unit.recipe, unit.tracked, message)
        self._streams[stream] = job  # at the back, so that no worker is always heard first
        return False

    def _poll_search(self) -> bool:
        """Handle the search's queued events. Says whether a trial ended."""
        if not self._search:
            return False
        (member, search), any_ended = self._search, False
        if search.ended:
            reason = failure_of(search.error or FitError("Tune ended early")).reason
            raise FitError(f"the search stopped: {reason}")
        while not search.events.empty():
            event, plan = search.events.get(), search.plan
            job = Job(member, plan.trial(event.number))
            if isinstance(event.outcome, TrainingReport):
                self._monitor.report(job, "trial", event.recipe, plan.tracked, event.outcome)
            else:
                self._settle(job.identity, event.outcome)
                any_ended = True
        return any_ended

    def _settle(self, identity: Identity, outcome: Record | Failure) -> None:
        worker, job = self._running.pop(identity)
        worker.is_busy = False
        if identity in self._stalled:
            self._pool.dismiss(worker)
            self._planned_until = 0.0
            if isinstance(outcome, Failure):
                outcome = Failure(stall_reason(self._settings.stall_seconds))
        elif isinstance(outcome, Failure) and outcome.is_loss:
            self._pool.lose(worker)
            self._planned_until = 0.0  # so that the worker is replaced at once
            self._losses[identity] += 1
            if self._losses[identity] <= self._settings.retries:
                self._backlog.give_back(job)
                self._monitor.lost(job, outcome.reason)
                return
            outcome = Failure(f"{outcome.reason}, and resources.retries is used up")
        self._left -= 1
        if isinstance(outcome, Failure):
            self._backlog.settle(job, outcome.reason)
            self._monitor.ended(job, "failed")
        else:  # a write is mostly a wait for the disk
            write = self._writers.submit(job.member.directory.put, job.task.key, outcome)
            self._storing[identity] = write, job, outcome

    def _poll_writes(self) -> bool:
        """Says whether a result was stored. Writes lag only while no choice of work awaits them."""
        may_lag = self._keeps_list and len(self._storing) < len(self._pool.workers)
        done = [key for key, (write, _, _) in self._storing.items() if not may_lag or write.done()]
        for identity in done:
            write, job, record = self._storing[identity]
            write.result()
            self._backlog.settle(job)
            if isinstance(job.task, FitUnit):
                job.member.directory.checkpoints.discard(job.task.key)
            del self._storing[identity]
            self._announce(job, record)
        return bool(done)

    def _announce(self, job: Job, outcome: Record) -> None:
        task, timing = job.task, Timing.of(outcome.meta)
        seconds = timing.seconds + timing.compile_seconds
        status = TrialResult.of(outcome.meta).status if isinstance(task, Trial) else "finished"
        self._monitor.ended(job, status, f"{seconds:.0f} s" if seconds else "")
