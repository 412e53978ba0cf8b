"""The audit of priors: a diagnosis of each, and how far all of them together move each site."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import ClassVar, NamedTuple

import numpy as np

from vmp_ray.frontends.numpyro import AtDraws
from vmp_ray.inference import verdicts
from vmp_ray.inference.analysis import counts, movement
from vmp_ray.inference.analysis.extremes import climb
from vmp_ray.inference.analysis.power_scaling import local_sensitivity, within_groups
from vmp_ray.inference.draws.scalars import Draws, as_matrix, evenly_spaced, picked, scalar_names
from vmp_ray.inference.draws.sketch import LEVELS
from vmp_ray.inference.model.priors import Prior
from vmp_ray.inference.model.upstream import ROW
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.psi.hyperparameters import WIDTH
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.questions.base import Counts, Frames, Question, StudyView, doubtful_rows, found_tables
from vmp_ray.questions.sensitivity.curves import InfluenceRow, angular_sites
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.migrations import EARLIER_UNIT
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Row, Tables, at_psi, joined, tables_of
from vmp_ray.units.base import LONG, Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

FACTORS_STAY = "its factors are not varied"  # begins the note of a prior whose other part is
_CLOSER = 4  # times the usual draws, which gives a local figure to about 0.01
_ELEMENTS = 200  # of a site, evenly spread
_LEAST_GAIN = 0.01  # of one plus the movement
_SEARCHED_SITES = 32  # with more, those that the corners move most


@dataclass
class PriorRow(Row):
    table = "priors"
    site: str
    family: str
    diagnosis: str = "not checked"
    scalar: str = ""
    prior_sensitivity: float = math.nan
    likelihood_sensitivity: float = math.nan
    doubtful: bool = False
    note: str = ""
    movement: float = math.nan
    moved: str = ""
    movement_unit: str = EARLIER_UNIT


@dataclass
class WorstCaseRow(Row):
    table = "worst_cases"
    site: str
    scalar: str
    end: str
    mean: float
    sd: float
    movement: float
    doubtful: bool
    movement_unit: str = EARLIER_UNIT


class PriorsQuestion(Question):
    def description(self) -> list[str]:
        if not self.plan.audited_priors:
            return []
        return ["a diagnosis of each prior, and a search for their joint worst case"]

    def counts(self) -> Counts:
        return {PriorsUnit: 1} if self.plan.audited_priors else {}

    def units(self, study: StudyView) -> list[Unit]:
        priors = self.plan.audited_priors
        diagnosis = self.plan.question(SensitivityQuestion).diagnosis(study)
        if not (priors and diagnosis):
            return []
        request = diagnosis.request
        return [
            PriorsUnit(diagnosis.vmp, request.centre, request.sites, priors, request.key_suffix)
        ]

    def tables(self, study: StudyView) -> Tables:
        return found_tables(study, self.units(study))

    def derived_tables(self, study: StudyView, tables: Frames) -> Frames:
        """The priors, ranked by the furthest that each moves any scalar."""
        if PriorRow.table not in tables or InfluenceRow.table not in tables:
            return {}
        priors, influence = tables[PriorRow.table].set_index("site"), tables[InfluenceRow.table]
        furthest = influence.assign(site=influence["hyperparameter"].map(self.plan.varied_priors))
        furthest = furthest.sort_values("movement").groupby("site").last().reindex(priors.index)
        priors = priors.assign(
            movement=furthest["movement"],
            moved=furthest["scalar"].fillna(""),
            doubtful=priors["doubtful"] | furthest["doubtful"].eq(True),
        )
        ranked = priors.sort_values("movement", ascending=False, kind="stable")
        return {PriorRow.table: ranked.reset_index()}

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        return [
            *doubtful_rows(tables, PriorRow.table, "site", "the figures for the prior of"),
            *doubtful_rows(tables, WorstCaseRow.table, "site", "the worst case for"),
        ]


@dataclass(frozen=True)
class PriorsUnit(UnitTraits):
    kind: ClassVar[str] = "audit"
    worker_share: ClassVar[Fraction] = LONG
    label: ClassVar[str] = "diagnoses of the priors, and their worst case"
    vmp: str
    centre: Point
    sites: tuple[str, ...]  # to follow
    priors: Mapping[str, Prior]
    key_suffix: tuple[str, ...] = ()  # as in a SensitivityRequest

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.vmp, self.centre, self.sites, *self.key_suffix])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        posterior, problem = engine.posterior(needed[self.vmp]).growing(), engine.problem
        with (clock := Stopwatch()).running():
            angles = angular_sites(problem)
            worst = _WorstCases(posterior, problem, self.centre, self.sites, angles)
            tables = joined(
                [tables_of(self._diagnoses(posterior, problem, angles)), *worst.tables()]
            )
        yield Findings(tables).record(clock.timing)

    def _diagnoses(
        self, posterior: Posterior, problem: Problem, angles: list[str]
    ) -> Iterator[PriorRow]:
        target, latents = problem.target, problem.target.outline.drawn
        row = partial(PriorRow, movement_unit=movement.UNIT)
        if target.has_two_stages:  # weights cannot follow the second stage's normaliser
            for site, prior in self.priors.items():
                yield row(site, prior.family, note=_note(prior))
            return

        psi, count = np.array(self.centre), counts.closer_count(posterior, _CLOSER)
        answer = posterior.at(
            self.centre,
            Ask(count, latents, ess=verdicts.SAMPLE_ESS * count if count > LEAST_DRAWS else 0),
        )
        draws = answer.draws
        powered = [name for name, prior in self.priors.items() if prior.is_powered]
        with precision(problem.x64):
            logs = AtDraws(target, psi).totals(draws, powered)
        if target.model.upstream:
            logs = {site: within_groups(terms, draws[ROW]) for site, terms in logs.items()}
        draws = movement.unrolled(draws, draws, angles)
        powers, doubtful = target.powers(psi), not answer.is_sound
        observed = logs.keys() - set(latents).union(*problem.prior_factors.values())
        likelihood = sum((powers.get(n, 1) * logs[n] for n in sorted(observed)), np.zeros(count))
        for site, prior in self.priors.items():
            if prior.is_noise and f"{site}.{WIDTH}" not in problem.domain.names:
                yield row(site, prior.family, note=_note(prior))
                continue
            terms = sum((logs[name] for name in prior.factors), logs[site]), likelihood
            if not np.isfinite(terms).all():
                yield row(site, prior.family, doubtful=True, note=_note(prior))
                continue
            columns = picked(draws, {site: _elements(problem, site)}, problem.labels)
            values = np.column_stack(list(columns.values()))
            to_prior, to_data = (np.nan_to_num(local_sensitivity(values, x)) for x in terms)
            worst, word = verdicts.of_prior(to_prior, to_data)
            figures = list(columns)[worst], to_prior[worst], to_data[worst]
            yield row(site, prior.family, word, *figures, doubtful, _note(prior))


def _note(prior: Prior) -> str:
    if prior.factors and not prior.why_unvaried:
        return f"{FACTORS_STAY}: {', '.join(prior.factors)}"
    return prior.why_unvaried


def _elements(problem: Problem, site: str) -> np.ndarray:
    every = np.arange(np.prod(problem.target.outline[site].shape, dtype=int))
    free = np.delete(every, list(problem.target.outline.constant_elements.get(site, ())))
    return free[evenly_spaced(len(free), _ELEMENTS)]


class _Marginals(NamedTuple):
    """Of one site's elements, at one psi."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray


class _Distances:
    """Movements between any two values of psi, from one source of draws."""

    def __init__(
        self,
        draw: Callable[[Point], Draws],
        centre: Point,
        elements: Mapping[str, np.ndarray],
        angles: list[str],
    ) -> None:
        self._draw, self._centre, self._elements, self._angles = draw, centre, elements, angles
        self._at_centre, self.at = draw(centre), cache(self._at)

    def _at(self, psi: Point) -> dict[str, _Marginals]:
        draws = self._at_centre if psi == self._centre else self._draw(psi)
        draws, found = movement.unrolled(draws, self._at_centre, self._angles), {}
        for site, kept in self._elements.items():
            values = np.sort(as_matrix(draws, [site])[:, kept].T.astype(float)).T
            quantiles = values[(LEVELS * len(values)).astype(int)]
            found[site] = _Marginals(values.mean(axis=0), values.std(axis=0), quantiles)
        return found

    def between(self, site: str, one: Point, other: Point) -> np.ndarray:
        centre, *ends = (self.at(psi)[site] for psi in (self._centre, one, other))
        sd = np.max([marginals.sd for marginals in (centre, *ends)], axis=0)
        scores = movement.scored(np.array([end.quantiles for end in ends]), centre.quantiles, sd)
        return np.nan_to_num(movement.distance(*scores), posinf=0)


class _WorstCases:
    """Rough draws lead the search. What it finds is measured again."""

    def __init__(
        self,
        posterior: Posterior,
        problem: Problem,
        centre: Point,
        sites: tuple[str, ...],
        angles: list[str],
    ) -> None:
        self._posterior, self._problem, self._centre = posterior, problem, centre
        self._options = [
            [held] if axis.name in problem.target.weights.temper else [axis.low, axis.high]
            for axis, held in zip(problem.domain.axes, centre, strict=True)
        ]
        self._elements = {site: kept for site in sites if len(kept := _elements(problem, site))}
        self._ask = Ask(counts.usual_count(posterior.fit.evaluator), sites)
        self._doubtful: set[Point] = set()
        measure = partial(_Distances, centre=centre, elements=self._elements, angles=angles)
        self._rough = measure(partial(posterior.rough, sites=sites))
        self._exact, self._reaches = measure(self._draws), cache(posterior.reaches)
        self._corners = [tuple(map(end, self._options)) for end in (min, max)]

    def _draws(self, psi: Point) -> Draws:
        if not (answer := self._posterior.at(psi, self._ask)).is_sound:
            self._doubtful.add(psi)
        return answer.draws

    def _furthest(self, site: str, origin: Point) -> Point:
        def score(psi: Point) -> float:
            if psi not in self._corners and not self._reaches(psi):
                return -math.inf
            return float(np.log1p(self._rough.between(site, origin, psi).max()))

        return climb(score, self._centre, self._options, _LEAST_GAIN)

    def tables(self) -> Iterator[Tables]:
        reach = {s: self._rough.between(s, *self._corners).max() for s in self._elements}
        for site in sorted(reach, key=lambda site: -reach[site])[:_SEARCHED_SITES]:
            far = self._furthest(site, self._centre)
            ends = {"furthest": far, "opposite": self._furthest(site, far)}
            moved = self._exact.between(site, *ends.values())
            shapes, most = {site: self._problem.target.outline[site].shape}, int(moved.argmax())
            scalar = scalar_names(shapes, self._problem.labels)[self._elements[site][most]]
            is_sure = self._doubtful.isdisjoint([self._centre, *ends.values()])
            for end, psi in ends.items():
                mean, sd = (moment[most] for moment in self._exact.at(psi)[site][:2])
                row = WorstCaseRow(
                    site, scalar, end, mean, sd, moved[most], not is_sure, movement.UNIT
                )
                yield at_psi(self._problem.domain.values(psi), tables_of([row]))
