"""Hands the searches and units of a study to workers, and stores what comes back."""

import time
from pathlib import Path
from typing import Any

import ray

from vmp_ray.config.inputs import Inputs
from vmp_ray.errors import FitError
from vmp_ray.inference.reports import Report
from vmp_ray.service.monitor import Monitor
from vmp_ray.service.plan import SearchPlan
from vmp_ray.service.search import SearchRun, TrialEvent
from vmp_ray.service.state import StudyState
from vmp_ray.service.units import FitUnit, Unit
from vmp_ray.service.workers import Seat, describe_failure, start_workers
from vmp_ray.store.files import Record

_POLL_SECONDS = 0.1


class Scheduler:
    def __init__(self, inputs: Inputs, state: StudyState, monitor: Monitor, scratch: Path) -> None:
        self._state, self._monitor, self._scratch = state, monitor, scratch
        counts = state.plan.counts()
        self._seats = start_workers(inputs, counts["trial"] + counts["fit"] + counts["chain"])
        self._idle = list(self._seats)
        self._running: dict[Any, tuple[Seat, Unit]] = {}  # by the stream of each unit's results
        self._search: SearchRun | None = None
        self._lent: list[Seat] = []  # to the search

    def run(self) -> None:
        try:
            self._assign()
            while self._running or self._search:
                ended = [self._poll_units(), self._poll_search()]
                if any(ended):
                    self._assign()
        finally:
            if self._search:
                self._search.stop()
            for seat in self._seats:
                ray.kill(seat.actor)

    def _assign(self) -> None:
        state = self._state
        search = None if self._search else state.next_search()
        running = {unit.key for _, unit in self._running.values()}
        ready = [u for u in state.units() if u.key not in running and not state.settled([u.key])]
        if search and self._idle:
            # The search takes half of the workers, or more if the other units need fewer.
            spare = max(len(self._seats) // 2, len(self._idle) - len(ready), 1)
            self._start_search(search, min(spare, len(self._idle), search.search.trials))
        while self._idle and ready:
            seat = self._idle.pop()
            # Staying with a kind of unit that the worker has compiled saves compiling another.
            unit = next((u for u in ready if u.kind in seat.compiled), ready[0])
            ready.remove(unit)
            seat.compiled.add(unit.kind)
            needed = {key: state.directory.get(key) for key in unit.needs}
            self._running[seat.actor.run.remote(unit, needed)] = seat, unit

    def _start_search(self, search: SearchPlan, seats: int) -> None:
        self._idle.sort(key=lambda seat: FitUnit.kind in seat.compiled)
        self._lent = [self._idle.pop() for _ in range(seats)]
        for seat in self._lent:
            seat.compiled.add(FitUnit.kind)
        actors = [seat.actor for seat in self._lent]
        stored, reference = self._state.trials(search), self._state.search_reference(search)
        self._search = SearchRun(search, stored, actors, reference, self._scratch)

    def _poll_units(self) -> bool:
        """Handle the next message from a worker. Says whether a unit ended."""
        if not self._running:
            time.sleep(_POLL_SECONDS)
            return False
        ready, _ = ray.wait(list(self._running), timeout=_POLL_SECONDS)
        if not ready:
            return False
        stream: Any = ready[0]
        seat, unit = self._running[stream]
        message: Any
        try:
            message = ray.get(next(stream))
        except ray.exceptions.RayError as error:
            if isinstance(error, ray.exceptions.RayActorError):
                seat.hire()
            message = describe_failure(error)
        if isinstance(message, Report):
            assert isinstance(unit, FitUnit)
            self._monitor.report(
                unit.key, unit.label, unit.method, unit.recipe, unit.watch, message
            )
            return False
        del self._running[stream]
        self._idle.append(seat)
        self._settle(unit.key, unit.label, unit.kind, message)
        return True

    def _poll_search(self) -> bool:
        """Handle the search's queued events. Says whether the search ended."""
        search = self._search
        if not search:
            return False
        ended = search.ended  # read first, so that no event can arrive unseen
        while not search.events.empty():
            self._on_trial(search.plan, search.events.get())
        if ended:
            if not self._state.settled(search.plan.trial_keys):
                reason = describe_failure(search.error or FitError("Tune ended early"))
                raise FitError(f"the search stopped: {reason}")
            self._idle += self._lent
            self._search = None
        return ended

    def _on_trial(self, search: SearchPlan, event: TrialEvent) -> None:
        key, label = search.trial_keys[event.number], search.label(event.number)
        if isinstance(event.outcome, Report):
            self._monitor.report(key, label, "trial", event.recipe, search.watch, event.outcome)
        else:
            self._settle(key, label, "trial", event.outcome)

    def _settle(self, key: str, label: str, kind: str, outcome: Record | str) -> None:
        if isinstance(outcome, str):
            self._state.failures[key] = f"{label}: {outcome}"
            self._monitor.ended(key, label, kind, "failed", outcome)
            return
        self._state.directory.put(key, outcome)
        meta = outcome.meta
        detail = f"{meta['seconds'] + meta['compile_seconds']:.0f} s" if "seconds" in meta else ""
        self._monitor.ended(key, label, kind, meta.get("status", "finished"), detail)
