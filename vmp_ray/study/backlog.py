"""The work that some studies have left, and which of it a worker should take next.

A lone sweep is one study, and a matrix has one for each cell. A unit that several need runs once.
"""

from collections import Counter, deque
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vmp_ray.binding.inputs import Inputs
from vmp_ray.errors import FitError
from vmp_ray.store import keys
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.store.stored_inputs import fingerprint_of
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.matrix import Cell
from vmp_ray.units.base import Unit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import SearchPlan, Trial

Task = Unit | Trial
Identity = tuple[str, str]  # what the studies that share a unit have in common, and its key


class Programs(NamedTuple):
    """Tasks that agree in these trace nothing anew, and those of one shape compile nothing."""

    shape: str
    problem: str
    kind: str = ""


@dataclass(eq=False)
class Member:
    inputs: Inputs
    state: StudyState
    directory: RunDirectory
    cell: Cell | None = None
    error: FitError | None = None  # that left it with no results

    @cached_property
    def scopes(self) -> dict[str, str]:
        return keys.scopes(fingerprint_of(self.inputs), self.inputs.sweep)

    @cached_property
    def programs(self) -> Programs:
        inputs, recipe = self.inputs, self.state.plan.fit(None, 0, {}).recipe
        shapes = {name: np.shape(value) for name, value in inputs.data.values.items()}
        parts = keys.of_model(inputs.source), shapes, [*inputs.ranges], recipe.flow.identity
        return Programs(keys.digest([*parts, recipe.train.batch]), self.scopes["problem"])

    def identity(self, task: Task) -> Identity:
        return self.scopes[task.sharing] if task.sharing else str(self.directory.path), task.key

    @contextmanager
    def failing_alone(self) -> Iterator[None]:
        """A cell keeps its error, and the others go on."""
        try:
            yield
        except FitError as error:
            if not self.cell:
                raise
            self.error = error

    def remaining(self) -> Counter[str]:
        with self.failing_alone():
            return self.state.remaining()
        return Counter()

    def labelled(self, text: str) -> str:
        return f"{self.cell.label}: {text}" if self.cell else text

    def failure_lines(self) -> list[str]:
        lines = self.state.failure_lines() if self.state.failures else []
        if self.error and not any(line in str(self.error) for line in lines):
            lines.append(str(self.error))
        return list(map(self.labelled, lines))


class Job(NamedTuple):
    member: Member
    task: Task

    @property
    def identity(self) -> Identity:
        return self.member.identity(self.task)


class Search(NamedTuple):
    member: Member
    plan: SearchPlan
    reference: np.ndarray | None


@dataclass
class Experience:
    """What one worker has run."""

    programs: set[Programs] = field(default_factory=set)  # with each kind, and with none
    shapes: set[str] = field(default_factory=set)

    @property
    def has_trained(self) -> bool:
        return any(programs.kind == FitUnit.kind for programs in self.programs)


class Backlog:
    def __init__(self, members: Sequence[Member], others: Iterable[RunDirectory] = ()) -> None:
        """The other runs may have stored units that the members need."""
        self.members = members
        self.search: Search | None = None  # one at a time, as Tune needs
        self.ended: deque[Member] = deque()  # those that have no work left
        self.on_shared: Callable[[Job], None] = lambda job: None  # is told of each that is not run
        self._order = {member: number for number, member in enumerate(members)}
        self._changed, self._awaiting_search = set(members), set[Member]()
        self._waiting: dict[Programs, dict[Member, deque[tuple[int, Task]]]] = {}
        self._kinds: set[str] = set()  # that have ever waited
        self._taken: dict[Member, set[str]] = {member: set() for member in members}
        self._followers: dict[Identity, list[Job]] = {}  # of each job that has been taken
        self._failures: dict[Identity, str] = {}
        self._begun: set[Programs] = set()  # without their kinds
        self._holders: dict[Identity, list[RunDirectory]] = {}
        for directory in others:
            scopes = keys.scopes(directory.stored.manifest().fingerprint, directory.stored.sweep())
            self._note_held(directory, scopes.values())
        for member in members if len(members) > 1 else ():
            self._note_held(member.directory, member.scopes.values())

    def _note_held(self, directory: RunDirectory, scopes: Iterable[str]) -> None:
        stored = [path.stem for path in directory.path.glob("units/*.npz")]
        for identity in ((scope, key) for scope in scopes for key in stored):
            self._holders.setdefault(identity, []).append(directory)

    def _holder(self, identity: Identity) -> RunDirectory | None:
        """A copy that proves damaged is forgotten."""
        holders = self._holders.get(identity, [])
        while holders and not holders[-1].has(identity[1]):
            holders.pop()
        return holders[-1] if holders else None

    def counts(self) -> tuple[Counter[str], Counter[str]]:
        """By kind: all the units, and those that are left to run. Shared ones count once."""
        totals, left, seen = Counter[str](), Counter[str](), set[Identity]()
        for member in self.members:
            left += member.remaining()
            totals.update(member.state.counts())
            for unit in filter(lambda unit: unit.sharing, member.state.units()):
                is_repeated = (identity := member.identity(unit)) in seen
                totals[unit.kind] -= is_repeated
                if not member.state.has(unit.key) and (is_repeated or identity in self._holders):
                    left[unit.kind] -= is_repeated or bool(self._holder(identity))
                seen.add(identity)
        return totals, +left

    def relist(self) -> None:
        """The work of each study that has changed. Whatever is stored elsewhere is taken over."""
        while self._changed:
            for member in sorted(self._changed, key=self._order.__getitem__):
                self._changed.remove(member)
                tasks = []
                with member.failing_alone():
                    tasks = [] if member.error else self._tasks(member)
                self._queue(member, tasks)

    def _tasks(self, member: Member) -> list[Task]:
        state, trials = member.state, list[Task]()
        self._awaiting_search.discard(member)
        if (search := self._search_of(member)) and state.settled(search.trial_keys):
            self._end_search()
        if plan := state.next_search():
            self._awaiting_search.add(member)
            self.search = self.search or Search(member, plan, state.search_reference(plan))
        if plan := self._search_of(member):
            trials = list(map(plan.trial, range(plan.search.trials)))
        return [task for task in (*trials, *state.units()) if not state.settled([task.key])]

    def _search_of(self, member: Member) -> SearchPlan | None:
        return self.search.plan if self.search and self.search.member is member else None

    def _end_search(self) -> None:
        self.search = None
        self._changed |= self._awaiting_search

    def _queue(self, member: Member, tasks: list[Task]) -> None:
        taken, queues = self._taken[member], dict[str, deque[tuple[int, Task]]]()
        for rank, task in enumerate(tasks):
            if task.key not in taken and not self._is_shared(Job(member, task)):
                queues.setdefault(task.kind, deque()).append((rank, task))
        self._kinds.update(queues)
        for kind in self._kinds:
            programs = member.programs._replace(kind=kind)
            if kind in queues:
                self._waiting.setdefault(programs, {})[member] = queues[kind]
            else:
                self._drop(programs, member)
        if queues or taken or member in self._changed:
            return
        if member.error or member not in self._awaiting_search:
            self._awaiting_search.discard(member)
            self.ended.append(member)
            if self._search_of(member):
                self._end_search()

    def _drop(self, programs: Programs, member: Member) -> None:
        queues = self._waiting.get(programs, {})
        if queues.pop(member, None) is not None and not queues:
            del self._waiting[programs]

    def _is_shared(self, job: Job) -> bool:
        """If so, it is settled now, or once the job that it follows has ended."""
        (member, task), identity = job, job.identity
        if not task.sharing:
            return False
        if identity in self._followers:
            self._followers[identity].append(job)
            self._taken[member].add(task.key)
        elif identity in self._failures:
            self._settle_shared(job, None)
        elif holder := self._holder(identity):
            self._settle_shared(job, holder)
        else:
            return False
        return True

    def _settle_shared(self, job: Job, holder: RunDirectory | None) -> None:
        member, task = job
        if holder:
            member.directory.take(task.key, holder)
            member.state.note_stored(task.key)
        else:
            member.state.failures[task.key] = task.label, self._failures[job.identity]
        self._taken[member].discard(task.key)
        self._changed.add(member)
        self.on_shared(job)

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def is_changed(self) -> bool:
        return bool(self._changed)

    def waiting(self) -> Iterator[tuple[Task, int]]:
        """For each set of programs: one of the tasks that wait, and how many do."""
        for queues in self._waiting.values():
            yield next(iter(queues.values()))[0][1], sum(map(len, queues.values()))

    def take(self, experience: Experience, roles: Container[str], *, trials: bool) -> Job | None:
        """The next trial, or else the next unit, that a worker with these roles should run."""
        while programs := self._choice(experience, roles, trials):
            member, queue = next(iter(self._waiting[programs].items()))
            job = Job(member, queue.popleft()[1])
            if not queue:
                self._drop(programs, member)
            if self._is_shared(job):
                continue
            self._taken[member].add(job.task.key)
            self._followers[job.identity] = []
            experience.programs |= {member.programs, programs}
            if trials:
                experience.programs.add(programs._replace(kind=FitUnit.kind))
            experience.shapes.add(programs.shape)
            self._begun.add(member.programs)
            return job
        return None

    def _choice(self, worker: Experience, roles: Container[str], trials: bool) -> Programs | None:
        """Staying with what a worker has compiled saves compiling more."""

        def head(programs: Programs) -> tuple[int, int, Task]:
            member, queue = next(iter(self._waiting[programs].items()))
            return self._order[member], *queue[0]

        def suits(programs: Programs) -> bool:
            return (programs.kind == Trial.kind) == trials and head(programs)[2].role in roles

        def novelty(programs: Programs) -> tuple[bool, ...]:
            study = Programs(programs.shape, programs.problem)
            if study in worker.programs:
                return (False,)
            return True, study in self._begun, programs.shape not in worker.shapes

        if trials:
            searched = [self.search.member.programs] if self.search else []
            candidates = {x._replace(kind=Trial.kind) for x in searched} & self._waiting.keys()
            return next(filter(suits, candidates), None)
        if known := list(filter(suits, worker.programs & self._waiting.keys())):
            return min(known, key=lambda programs: head(programs)[:2])
        suited = filter(suits, self._waiting)
        return min(suited, key=lambda x: (novelty(x), head(x)[:2]), default=None)

    def give_back(self, job: Job) -> None:
        """It has to be run again."""
        for member, task in (job, *self._followers.pop(job.identity)):
            self._taken[member].discard(task.key)
            self._changed.add(member)

    def settle(self, job: Job, failure: str | None = None) -> None:
        """Once its record is in its study's directory, or it has failed for good."""
        (member, task), identity = job, job.identity
        if failure is None:
            member.state.note_stored(task.key)
            if task.sharing:
                self._holders[identity] = [member.directory]
        else:
            member.state.failures[task.key] = task.label, failure
            self._failures[identity] = failure
        self._taken[member].discard(task.key)
        self._changed.add(member)
        for follower in self._followers.pop(identity):
            self._settle_shared(follower, member.directory if failure is None else None)
