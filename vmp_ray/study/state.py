"""What a study has done, and so what it can do next. It is read from its stored units."""

import itertools
from collections import Counter
from collections.abc import Iterable
from functools import cache, partial
from typing import TypeVar

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference.draws.scalars import as_matrix, concatenate
from vmp_ray.inference.draws.sketch import sketch, sketch_distance
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import TrackedMarginals
from vmp_ray.questions.claim_units import ClaimsAlong, ClaimsOverall
from vmp_ray.questions.comparison import ComparisonUnit
from vmp_ray.questions.correction import CORRECTION, AxisCorrection, SlidersCorrection
from vmp_ray.questions.diagnosis import DiagnosisUnit
from vmp_ray.questions.priors import PriorsUnit
from vmp_ray.questions.selection_plan import SelectionPlan
from vmp_ray.questions.sliders import MAX_ANCHORS, SlidersUnit
from vmp_ray.store.files import Record
from vmp_ray.store.records import chain_of
from vmp_ray.store.results import Diagnosis, Findings, SelectionResult, SliderCurves, TrialResult
from vmp_ray.store.units import UnitStore
from vmp_ray.study.plan import Plan
from vmp_ray.study.search_plan import SearchPlan, Settings
from vmp_ray.study.stored_movements import keyed_request
from vmp_ray.units.base import Unit
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit

AnyFindings = TypeVar("AnyFindings", bound=Findings)


class StudyState:
    def __init__(self, plan: Plan, store: UnitStore) -> None:
        self.plan, self.store = plan, store
        self.failures: dict[str, tuple[str, str]] = {}  # by key: the unit's label and the reason
        self.winners: dict[str, Settings] = {}
        self._is_stored: dict[str, bool] = {}
        self._sketches: dict[tuple[str, ...], np.ndarray] = {}
        self._fits: dict[Point | None, list[FitUnit]] = {}
        self._variants: dict[str, list[FitUnit]] = {}
        self._comparisons: dict[Point, ComparisonUnit] = {}
        self._selections: dict[str, list[Unit]] = {}  # of those that have run to their end
        self._corrections: dict[str, list[Unit]] = {}  # by the key of the unit that they correct
        self._request = cache(partial(keyed_request, plan, store))  # by the VMP's key

    def has(self, key: str) -> bool:
        """The disk is asked once, since whatever the study stores later is noted here."""
        if key not in self._is_stored:
            self._is_stored[key] = self.store.has(key)
        return self._is_stored[key]

    def put(self, key: str, record: Record) -> None:
        self.store.put(key, record)
        self.note_stored(key)

    def note_stored(self, key: str) -> None:
        self._is_stored[key] = True

    def settled(self, keys: Iterable[str]) -> bool:
        return all(key in self.failures or self.has(key) for key in keys)

    def stored(self, units: Iterable[Unit]) -> list[str]:
        return [unit.key for unit in units if self.has(unit.key)]

    def remaining(self) -> Counter[str]:
        """How many units of each kind are not stored."""
        self.next_search()
        done = Counter(unit.kind for unit in self.units() if self.has(unit.key))
        trial_keys = (key for search in self.plan.searches.values() for key in search.trial_keys)
        done["trial"] = sum(map(self.has, trial_keys))
        return Counter(self.counts()) - done

    def counts(self) -> dict[str, int]:
        """How many units of each kind there are. Only the fit can show what needs correcting."""
        corrections = [*self.axis_corrections(), *self.slider_corrections()]
        return self.plan.counts | {CORRECTION: len(corrections)}

    def failure_lines(self, keys: Iterable[str] | None = None) -> list[str]:
        """Each reason once, after the units that failed for it."""
        labels: dict[str, list[str]] = {}
        for key in self.failures if keys is None else filter(self.failures.__contains__, keys):
            label, reason = self.failures[key]
            labels.setdefault(reason, []).append(label)
        return [f"{'; '.join(own)}: {reason}" for reason, own in labels.items()]

    def trials(self, search: SearchPlan) -> dict[int, Record]:
        keys = enumerate(search.trial_keys)
        return {number: self.store.get(key) for number, key in keys if self.has(key)}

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
                self.winners[method] = TrialResult.of(self.store.get(best).meta).settings
            elif self.settled(chain.key for chains in search.chains for chain in chains):
                return search
        return None

    def fits(self, at: Point | None) -> list[FitUnit] | None:
        if at not in self._fits and (units := self.plan.fits(at, self.winners)) is not None:
            self._fits[at] = units
        return self._fits.get(at)

    def variants(self) -> dict[str, list[FitUnit]]:
        self._variants = self._variants or self.plan.variant_fits(self.winners)
        return self._variants

    def comparison(self, point: Point) -> ComparisonUnit | None:
        """The comparison at a point, once every unit that it reads has ended."""
        if point in self._comparisons:
            return self._comparisons[point]
        vmps, vps = self.fits(None), self.fits(point)
        chains = self.plan.references.get(point, ())
        if vmps is None or vps is None:
            return None
        units: list[Unit] = [*vmps, *vps, *chains, *itertools.chain(*self.variants().values())]
        if not self.settled(unit.key for unit in units):
            return None
        # Leaving out a failed chain could hide a mode, so such a reference is not used.
        whole = self.stored(chains) if len(self.stored(chains)) == len(chains) else []
        variants = {name: self.stored(fits) for name, fits in self.variants().items()}
        unit = self.plan.comparison(point, self.stored(vmps), self.stored(vps), whole, variants)
        return self._comparisons.setdefault(point, unit)

    @property
    def vmp(self) -> FitUnit | None:
        """The fit that draws come from: the first seed that did not fail, once it is stored."""
        first = next(
            (unit for unit in self.fits(None) or [] if unit.key not in self.failures), None
        )
        return first if first and self.has(first.key) else None

    def diagnosis(self) -> DiagnosisUnit | None:
        vmp, plan = self.vmp, self.plan
        return DiagnosisUnit(vmp.key, tuple(plan.points), self._request(vmp.key)) if vmp else None

    def found(self, kind: type[AnyFindings], unit: Unit | None) -> AnyFindings | None:
        """A unit's result, if it is stored."""
        return kind.of(self.store.get(unit.key).meta) if unit and self.has(unit.key) else None

    def diagnosed(self) -> Diagnosis:
        """Its findings are empty if it failed."""
        return self.found(Diagnosis, self.diagnosis()) or Diagnosis()

    def selection(self, selection: SelectionPlan) -> list[Unit]:
        """A selection's units, up to the first that is not stored."""
        if selection.key in self._selections:
            return self._selections[selection.key]
        if not self.vmp:
            return []
        units = []
        for unit in selection.units(self.vmp.key, self.store.get):
            units.append(unit)
            if not self.has(unit.key):
                return units
        return self._selections.setdefault(selection.key, units)

    def selected(self, selections: Iterable[SelectionPlan]) -> dict[Point, str] | None:
        """The psi that each chose, unless it failed, with its name. None while any is running."""
        points: dict[Point, str] = {}
        for selection in selections:
            units = self.selection(selection)
            if not units or not self.settled([units[-1].key]):
                return None
            if found := self.found(SelectionResult, units[-1]):
                vector = self.plan.problem.domain.vector(found.result.psi)
                points.setdefault(tuple(vector.tolist()), selection.name)
        return points

    def sliders(self) -> SlidersUnit | None:
        plan, selected = self.plan, self.selected(self.plan.selections)
        if not (plan.problem.domain.axes and self.vmp) or selected is None:
            return None
        compared = plan.points if plan.compare.methods else []
        anchors = dict.fromkeys([*selected, *compared[:1], plan.sensitivity.centre, *compared])
        return SlidersUnit(self.vmp.key, tuple(anchors)[:MAX_ANCHORS], plan.explored)

    def audit(self) -> PriorsUnit | None:
        if not (self.vmp and self.plan.audited_priors):
            return None
        request, priors = self._request(self.vmp.key), self.plan.audited_priors
        return PriorsUnit(self.vmp.key, request.centre, request.sites, priors, request.key_suffix)

    def claims(self) -> list[Unit]:
        """Along each axis, and then over the whole range once those are stored."""
        if not (self.vmp and self.plan.claims):
            return []
        given = self.vmp.key, self.plan.claims, self.plan.sensitivity.centre
        lines: list[Unit] = [
            ClaimsAlong(f"claims along {name}", *given, axis)
            for axis, name in enumerate(self.plan.problem.domain.names)
        ]
        keys = self.stored(lines)
        return [*lines, ClaimsOverall(*given, tuple(keys))] if len(keys) == len(lines) else lines

    def axis_corrections(self) -> list[Unit]:
        if not ((unit := self.diagnosis()) and self.has(unit.key)):
            return []
        if unit.key not in self._corrections:
            names = self.plan.problem.domain.names
            self._corrections[unit.key] = [
                AxisCorrection(f"correction of the sensitivity to {names[axis]}", unit, axis)
                for axis in self.diagnosed().axes_to_correct
            ]
        return self._corrections[unit.key]

    def slider_corrections(self) -> list[Unit]:
        if not ((unit := self.sliders()) and self.has(unit.key)):
            return []
        if unit.key not in self._corrections:
            curves = SliderCurves.of(self.store.get(unit.key))
            self._corrections[unit.key] = [*SlidersCorrection.covering(unit, curves)]
        return self._corrections[unit.key]

    def units(self) -> list[Unit]:
        """Every unit that is known so far, apart from trials, the most urgent first."""
        plan, vmps = self.plan, self.fits(None) or []
        if vmps and all(unit.key in self.failures for unit in vmps):
            raise FitError(self.failure_lines(unit.key for unit in vmps)[0])
        scoring = [chains for search in plan.searches.values() for chains in search.chains]
        units: list[Unit] = [chain for chains in scoring for chain in chains]
        units += vmps
        units += [unit for selection in plan.selections for unit in self.selection(selection)]
        units += [chain for chains in plan.references.values() for chain in chains]
        units += [unit for point in plan.points for unit in self.fits(point) or []]
        units += itertools.chain(*self.variants().values())
        units += [unit for point in plan.points if (unit := self.comparison(point))]
        units += filter(None, [self.audit(), self.diagnosis(), self.sliders()])
        units += self.claims()
        units += [*self.axis_corrections(), *self.slider_corrections(), *plan.extra.known(self)]
        return list({unit.key: unit for unit in units}.values())

    def sketch(self, chains: tuple[ChainUnit, ...]) -> np.ndarray | None:
        """The sketch of a reference, if all its chains are stored."""
        keys = tuple(chain.key for chain in chains)
        if keys not in self._sketches and keys and all(map(self.has, keys)):
            draws = concatenate(chain_of(self.store.get(key)).draws for key in keys)
            self._sketches[keys] = sketch(as_matrix(draws, self.plan.sites))
        return self._sketches.get(keys)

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
        kept = [tuple(chain for chain in own if self.has(chain.key)) for own in search.chains]
        sketches = [self.sketch(chains) for chains in kept]
        if any(entry is None for entry in sketches):
            raise FitError("the search has no reference: " + self.failure_lines()[0])
        return np.array(sketches) if sketches else None
