"""The search for one method's settings, and its trials."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Literal

from vmp_ray.inference.approximation.auto_settings import chosen
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Stored
from vmp_ray.sweep.schema import Search, Sweep
from vmp_ray.sweep.validation import with_settings
from vmp_ray.units.base import LONG, UnitTraits, seed_of
from vmp_ray.units.chain import ChainUnit

Settings = Mapping[str, Any]  # dotted `train` and `flow` keys, as a search chooses them


@dataclass(frozen=True)
class Trial(UnitTraits):
    """It is scheduled and stored like a unit, but the search runs it."""

    kind: ClassVar[str] = "trial"
    worker_share: ClassVar[Fraction] = LONG
    key: str
    label: str
    number: int


@dataclass(frozen=True)
class TrialResult(Stored):
    settings: dict[str, Any]
    status: Literal["finished", "cut", "diverged"]
    scores: list[tuple[float, float]]  # after each percentage of its steps

    @property
    def last_score(self) -> float:
        _, score = self.scores[-1]
        return score


@dataclass(frozen=True)
class SearchPlan:
    method: str
    sweep: Sweep
    problem: Problem
    search: Search
    at: Point | None
    tracked: TrackedMarginals
    chains: tuple[tuple[ChainUnit, ...], ...]  # for a Wasserstein objective, by tracked psi

    @property
    def seed(self) -> int:
        """All trials share it, so that they differ in their settings alone."""
        return seed_of("search", self.at, self.sweep.train.seed)

    def recipe(self, settings: Settings) -> Recipe:
        shortened = {"train.steps": self.search.steps} if self.search.steps else {}
        changed = with_settings(self.sweep, {**shortened, **settings})
        return Recipe(*chosen(self.problem, *changed), self.seed, self.at)

    @cached_property
    def key(self) -> str:
        """Leaves out the number of trials, so that a search can be extended."""
        search = self.sweep.as_plain()["search"] | {"trials": None, "methods": None}
        del search["reference_draws"]  # the chains' keys hold it
        reference = [[chain.key for chain in chains] for chains in self.chains]
        sites = self.tracked.sites if self.chains else None
        return digest([search, self.recipe({}).identity, reference, sites])

    @cached_property
    def trial_keys(self) -> list[str]:
        return [f"trial-{self.key}-{number}" for number in range(self.search.trials)]

    def trial(self, number: int) -> Trial:
        return Trial(self.trial_keys[number], self.label(number), number)

    def label(self, number: int) -> str:
        return f"{self.method.upper()} trial {number}"
