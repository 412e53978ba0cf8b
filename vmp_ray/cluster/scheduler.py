"""Hands the trials and units of a study to workers, stores what comes back, and retries losses."""

import time
from collections import Counter, deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import ray

from vmp_ray.cluster.failures import Failure, failure_of
from vmp_ray.cluster.placement import Demand
from vmp_ray.cluster.pool import Pool, Seat
from vmp_ray.cluster.search import SearchRun
from vmp_ray.config.inputs import Inputs
from vmp_ray.errors import FitError
from vmp_ray.inference.training.recipes import Report
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.store.files import Record
from vmp_ray.study.state import StudyState
from vmp_ray.study.units.base import ChainUnit, Checkpoint, FitUnit, Unit

_POLL_SECONDS, _SEARCH_POLL_SECONDS = 0.1, 0.02
_REVIEW_SECONDS = 10  # between looks at the cluster's nodes, while nothing happens
_PLANNING_SHARE = 0.02  # of the driver's time, while every worker has work


@dataclass(frozen=True)
class Trial:
    kind: ClassVar[str] = "trial"
    key: str
    label: str
    number: int


Job = Unit | Trial


class Scheduler:
    def __init__(
        self,
        inputs: Inputs,
        state: StudyState,
        remaining: Counter[str],
        monitor: Monitor,
        scratch: Path,
    ) -> None:
        self._state, self._monitor, self._scratch = state, monitor, scratch
        self._settings = inputs.sweep.resources
        # The other units are too short to be worth a worker that must compile afresh.
        self._most = sum(state.plan.counts[kind] for kind in ("trial", "fit", "chain"))
        self._left = remaining.total()
        roles = ["trainers", *["chains"] * (remaining["chain"] > 0)]
        self._pool = Pool(inputs, roles, monitor.note)
        self._running: dict[str, tuple[Seat, Job]] = {}  # by key
        self._waiting: dict[str, deque[tuple[int, Job]]] = {}  # by kind, each with its rank
        self._streams: dict[Any, Unit] = {}
        self._search: SearchRun | None = None
        self._losses: Counter[str] = Counter()  # by key, since the unit's last checkpoint
        self._planned_until = 0.0

    def run(self) -> None:
        try:
            self._assign()
            while self._running or self._waiting:
                changes = [self._poll_units(), self._poll_search(), self._pool.poll()]
                if any(changes) or time.monotonic() > self._next_review:
                    self._assign()
                self._pool.check_progress(set(map(self._demand, self._waiting)))
        finally:
            if self._search:
                self._search.stop()
            self._pool.close()

    def _demand(self, kind: str) -> Demand:
        return self._pool.demands["chains" if kind == ChainUnit.kind else "trainers"]

    def _assign(self) -> None:
        """Listing the work takes longer as a study grows, so a long list is used for a while."""
        if time.monotonic() < self._planned_until:
            self._fill_seats()
        if self._pool.idle() or not self._waiting or time.monotonic() >= self._planned_until:
            self._plan()
            self._fill_seats()
        self._next_review = time.monotonic() + _REVIEW_SECONDS

    def _plan(self) -> None:
        began, state = time.monotonic(), self._state
        jobs: list[Job] = [*self._trials(), *state.units()]
        jobs = [job for job in jobs if not state.settled([job.key])]
        self._waiting = {}
        for rank, job in enumerate(jobs):
            if job.key not in self._running:
                self._waiting.setdefault(job.kind, deque()).append((rank, job))
        wanted = Counter(self._demand(job.kind) for job in jobs)
        if self._pool.is_shared:  # workers start early for the later stages
            wanted[self._pool.demands["trainers"]] = min(max(len(jobs), self._left), self._most)
        self._planned_until = began + (time.monotonic() - began) / _PLANNING_SHARE
        self._pool.staff(wanted)

    def _fill_seats(self) -> None:
        for seat in sorted(self._pool.idle(), key=lambda seat: FitUnit.kind not in seat.compiled):
            if kind := self._choose(seat):
                self._start(seat, self._waiting[kind].popleft()[1])
                if not self._waiting[kind]:
                    del self._waiting[kind]

    def _trials(self) -> list[Trial]:
        """Of the search that is under way, or else of the next one, which this starts."""
        state = self._state
        if self._search and state.settled(self._search.plan.trial_keys):
            self._search.stop()
            self._search = None
        if not self._search and (plan := state.next_search()):
            reference = state.search_reference(plan)
            self._search = SearchRun(plan, state.trials(plan), reference, self._scratch)
        if not self._search:
            return []
        plan = self._search.plan
        return [Trial(key, plan.label(n), n) for n, key in enumerate(plan.trial_keys)]

    def _choose(self, seat: Seat) -> str | None:
        """The kind of work that the worker should take next."""
        suited = [kind for kind in self._waiting if self._demand(kind) == seat.demand]
        units = [kind for kind in suited if kind != Trial.kind]
        if Trial.kind in suited:
            # The search takes half of the workers, or more if the other units need fewer.
            share = max(sum(other.demand == seat.demand for other in self._pool.seats) // 2, 1)
            searching = sum(isinstance(job, Trial) for _, job in self._running.values())
            if searching < share or not units:
                return Trial.kind
        # Staying with a kind of unit that the worker has compiled saves compiling another.
        known = [kind for kind in units if kind in seat.compiled]
        return min(known or units, key=lambda kind: self._waiting[kind][0][0], default=None)

    def _start(self, seat: Seat, job: Job) -> None:
        seat.is_busy, self._running[job.key] = True, (seat, job)
        seat.compiled.add(FitUnit.kind if isinstance(job, Trial) else job.kind)
        self._monitor.started(job.label)
        if isinstance(job, Trial):
            assert self._search
            self._search.offer(job.number, seat.name)
            return
        directory = self._state.directory
        if isinstance(job, FitUnit):
            checkpoint, damaged = directory.checkpoints.latest(job.key)
            job = job.checkpointed(self._settings.checkpoint_seconds, checkpoint)
            self._monitor.resumed(job.label, checkpoint.meta["step"] if checkpoint else 0, damaged)
        needed = {key: directory.get(key) for key in job.needs}
        self._streams[seat.actor.run.remote(job, needed)] = job

    def _poll_units(self) -> bool:
        """Handle the next message from a worker. Says whether a unit ended."""
        # A trial's end arrives on a queue that Ray cannot wait on, and leaves its worker idle.
        pause = _SEARCH_POLL_SECONDS if self._search else _POLL_SECONDS
        if not self._streams:
            time.sleep(pause)
            return False
        ready, _ = ray.wait(list(self._streams), timeout=pause)
        if not ready:
            return False
        stream: Any = ready[0]
        unit = self._streams.pop(stream)
        try:
            message = ray.get(next(stream))
        except ray.exceptions.RayError as error:
            message = failure_of(error)
        if isinstance(message, Record | Failure):
            self._settle(unit.key, message)
            return True
        self._streams[stream] = unit  # at the back, so that no worker is always heard first
        assert isinstance(unit, FitUnit)
        if isinstance(message, Checkpoint):
            self._state.directory.checkpoints.put(unit.key, message.record)
            self._losses.pop(unit.key, None)
        else:
            self._monitor.report(
                unit.key, unit.label, unit.method, unit.recipe, unit.watch, message
            )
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
            if isinstance(event.outcome, Report):
                self._monitor.report(key, label, "trial", event.recipe, plan.watch, event.outcome)
            else:
                self._settle(key, event.outcome)
                any_ended = True
        return any_ended

    def _settle(self, key: str, outcome: Record | Failure) -> None:
        seat, job = self._running.pop(key)
        seat.is_busy = False
        if isinstance(outcome, Failure) and outcome.is_loss:
            self._pool.lose(seat)
            self._planned_until = 0.0  # so that the worker is replaced at once
            self._losses[key] += 1
            if self._losses[key] <= self._settings.retries:
                self._monitor.lost(key, job.label, outcome.reason)
                return
            outcome = Failure(f"{outcome.reason}, and resources.retries is used up")
        self._left -= 1
        if isinstance(outcome, Failure):
            self._state.failures[key] = job.label, outcome.reason
            self._monitor.ended(key, job.label, job.kind, "failed")
            return
        self._state.put(key, outcome)
        meta = outcome.meta
        detail = f"{meta['seconds'] + meta['compile_seconds']:.0f} s" if "seconds" in meta else ""
        self._monitor.ended(key, job.label, job.kind, meta.get("status", "finished"), detail)
