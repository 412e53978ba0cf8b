"""What a study has done, and so what it can do next. It is read from its stored units."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference.draws.scalars import as_matrix, concatenate
from vmp_ray.inference.draws.sketch import sketch, sketch_distance
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import TrackedMarginals
from vmp_ray.questions.base import AnyFindings, StudyView, Value
from vmp_ray.store.files import Record
from vmp_ray.store.records import chain_of
from vmp_ray.store.units import UnitStore
from vmp_ray.study.plan import Plan
from vmp_ray.units.base import Unit
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import SearchPlan, Settings, Trial, TrialResult


class StudyState(StudyView):
    def __init__(self, plan: Plan, store: UnitStore) -> None:
        self.plan, self.store = plan, store
        self.failures: dict[str, tuple[str, str]] = {}  # by key: the unit's label and the reason
        self.winners: dict[str, Settings] = {}
        self._is_stored: dict[str, bool] = {}
        self._remembered: dict[Hashable, Any] = {}

    def has(self, key: str) -> bool:
        """The disk is asked once, since whatever the study stores later is noted here."""
        if key not in self._is_stored:
            self._is_stored[key] = self.store.has(key)
        return self._is_stored[key]

    def get(self, key: str) -> Record:
        return self.store.get(key)

    def put(self, key: str, record: Record) -> None:
        self.store.put(key, record)
        self.note_stored(key)

    def note_stored(self, key: str) -> None:
        self._is_stored[key] = True

    def settled(self, keys: Iterable[str]) -> bool:
        return all(key in self.failures or self.has(key) for key in keys)

    def stored(self, units: Iterable[Unit]) -> list[str]:
        return [unit.key for unit in units if self.has(unit.key)]

    def found(self, kind: type[AnyFindings], unit: Unit | None) -> AnyFindings | None:
        return kind.of(self.get(unit.key).meta) if unit and self.has(unit.key) else None

    def remembered(
        self,
        key: Hashable,
        work: Callable[[], Value],
        is_final: Callable[[Value], bool] = lambda value: value is not None,
    ) -> Value:
        if key in self._remembered:
            return self._remembered[key]
        if is_final(value := work()):
            self._remembered[key] = value
        return value

    def forget(self) -> None:
        """What it remembers, to free the memory."""
        self._remembered.clear()

    def units(self) -> list[Unit]:
        """Every unit that is known so far, apart from trials, the most urgent first."""
        vmps = self.fits(None) or []
        if vmps and all(unit.key in self.failures for unit in vmps):
            raise FitError(self.failure_lines(unit.key for unit in vmps)[0])
        units = [unit for question in self.plan.questions for unit in question.units(self)]
        units.sort(key=lambda unit: unit.can_wait)
        return list({unit.key: unit for unit in units}.values())

    def counts(self) -> dict[str, int]:
        """How many units of each kind there are, with those that results have called for."""
        planned = self.plan.counts
        unplanned = Counter(unit.kind for unit in self.units() if unit.kind not in planned)
        return {**planned, **unplanned}

    def remaining(self) -> Counter[str]:
        """How many units of each kind are not stored."""
        self.next_search()
        done = Counter(unit.kind for unit in self.units() if self.has(unit.key))
        trial_keys = (key for search in self.plan.searches.values() for key in search.trial_keys)
        done[Trial.kind] = sum(map(self.has, trial_keys))
        return Counter(self.counts()) - done

    def failure_lines(self, keys: Iterable[str] | None = None) -> list[str]:
        """Each reason once, after the units that failed for it."""
        labels: dict[str, list[str]] = {}
        failed = self.failures if keys is None else [key for key in keys if key in self.failures]
        for key in failed:
            label, reason = self.failures[key]
            labels.setdefault(reason, []).append(label)
        return [f"{'; '.join(units)}: {reason}" for reason, units in labels.items()]

    def trials(self, search: SearchPlan) -> dict[int, Record]:
        keys = enumerate(search.trial_keys)
        return {number: self.get(key) for number, key in keys if self.has(key)}

    def best_trial(self, search: SearchPlan) -> int:
        """Only a trial that ran to its end can win."""
        trials = {n: TrialResult.of(record.meta) for n, record in self.trials(search).items()}
        finished = [number for number in trials if trials[number].status == "finished"]
        if finished:
            return min(finished, key=lambda number: trials[number].last_score)
        failure = next(iter(self.failure_lines(search.trial_keys)), None)
        raise FitError(
            f"no trial of the {search.method.upper()} search finished: "
            + (failure or "they diverged. Search lower values of train.peak_rate")
        )

    def next_search(self) -> SearchPlan | None:
        """Records the winners of the searches that have ended, and gives one that can start."""
        for method, search in self.plan.searches.items():
            if method in self.winners:
                continue
            if self.settled(search.trial_keys):
                best = search.trial_keys[self.best_trial(search)]
                self.winners[method] = TrialResult.of(self.get(best).meta).settings
            elif self.settled(chain.key for chains in search.chains for chain in chains):
                return search
        return None

    def fits(self, at: Point | None) -> list[FitUnit] | None:
        return self.remembered((FitUnit, at), lambda: self.plan.fits(at, self.winners))

    def variants(self) -> dict[str, list[FitUnit]]:
        return self.remembered("variants", lambda: self.plan.variant_fits(self.winners), bool)

    @property
    def vmp(self) -> FitUnit | None:
        first = next(
            (unit for unit in self.fits(None) or [] if unit.key not in self.failures), None
        )
        return first if first and self.has(first.key) else None

    def sketch(self, chains: tuple[ChainUnit, ...]) -> np.ndarray | None:
        """The sketch of a reference, if all its chains are stored."""
        keys = tuple(chain.key for chain in chains)
        if not (keys and all(map(self.has, keys))):
            return None

        def sketched() -> np.ndarray:
            draws = concatenate(chain_of(self.get(key)).draws for key in keys)
            return sketch(as_matrix(draws, self.plan.sites))

        return self.remembered((ChainUnit, keys), sketched)

    def distances_to_nuts(
        self, tracked: TrackedMarginals, sketches: np.ndarray
    ) -> dict[str, float]:
        """Mean marginal W1 at each tracked psi that has a reference, and their mean, as curves."""
        curves = {}
        for point, candidate in zip(tracked.psi, sketches, strict=True):
            reference = self.sketch(self.plan.references.get(point, ()))
            if reference is not None and tracked.sites == self.plan.sites:
                name = f"wasserstein/{self.plan.describe(point)}"
                curves[name] = sketch_distance(candidate, reference)
        return curves | ({"wasserstein/mean": float(np.mean([*curves.values()]))} if curves else {})

    def search_reference(self, search: SearchPlan) -> np.ndarray | None:
        """From the chains that did not fail."""
        kept = [tuple(chain for chain in group if self.has(chain.key)) for group in search.chains]
        sketches = [self.sketch(chains) for chains in kept]
        if any(entry is None for entry in sketches):
            raise FitError("the search has no reference: " + self.failure_lines()[0])
        return np.array(sketches) if sketches else None
