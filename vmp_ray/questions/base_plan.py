"""What every question builds on: the listed values of psi, and the fits, chains and searches."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, TypeVar

from vmp_ray.binding.extension import Extension
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.approximation.auto_settings import chosen, chosen_flow
from vmp_ray.inference.model.priors import Prior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER, Point, describe
from vmp_ray.inference.settings import FlowSettings, NutsSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.questions.functions import UserFunction
from vmp_ray.sweep.schema import Compare, Sweep
from vmp_ray.sweep.validation import with_settings
from vmp_ray.units.base import seed_of
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import SearchPlan, Settings

Built = TypeVar("Built")
_SCHEDULE_KEYS = ("train.peak_rate", "train.decay", "train.warmup", "train.schedule")
_INNER_QUANTILES = 0.05, 0.95  # compared in place of an end that had to be trimmed
_MAX_TRACKED = 8  # values of psi at which the VMP's distances are followed over steps


def known_sites(problem: Problem, key: str, sites: Iterable[str]) -> tuple[str, ...]:
    known = problem.target.outline.reported
    for site in sites:
        if site not in known:
            raise InputError(
                f"{key}: no latent or deterministic site '{site}'. {suggest(site, known)}"
            )
    return tuple(dict.fromkeys(sites))


class BasePlan:
    def __init__(
        self,
        sweep: Sweep,
        problem: Problem,
        functions: Mapping[str, UserFunction] | None = None,
        extension: Extension | None = None,
    ) -> None:
        self.sweep, self.problem = sweep, problem
        self.functions, self.extension = functions or {}, extension or Extension()
        self.compare = sweep.compare or Compare(methods=(), seeds=1)
        self.points = self._points()
        sites = known_sites(problem, "compare.sites", self.compare.sites)
        if given := set(sites) & set(problem.target.outline.upstream):
            raise InputError(
                f"compare.sites: '{min(given)}' comes from upstream, and is not fitted"
            )
        self.sites = sites or tuple(problem.target.outline.latents)
        self._chosen = cache(lambda changes: chosen(problem, *with_settings(sweep, dict(changes))))
        self._questions: dict[object, Any] = {}

    def question(self, build: Callable[["BasePlan"], Built]) -> Built:
        """This plan's one question of a type. It is how a question builds on another."""
        if build not in self._questions:
            self._questions[build] = build(self)
        return self._questions[build]

    @cached_property
    def flow(self) -> FlowSettings:
        """The sweep's, with every automatic choice made."""
        return chosen_flow(self.problem, self.sweep.flow)

    @property
    def varied_priors(self) -> dict[str, str]:
        """The site of each hyperparameter that has a range, and that is part of a prior."""
        names = self.problem.target.model.prior_names
        whole = {
            axis: axis if axis in names else axis.rpartition("[")[0]
            for axis in self.problem.domain.names
        }
        return {axis: name.rpartition(".")[0] for axis, name in whole.items() if name in names}

    @cached_property
    def audited_priors(self) -> dict[str, Prior]:
        """The top-level ones and those that vary, in an audit or if any does."""
        problem, varied = self.problem, self.varied_priors.values()
        is_audit = LIKELIHOOD_POWER in problem.domain.names
        if not varied and not (is_audit and self.sweep.conventions.lists_unvaried_priors):
            return {}
        return {
            site: prior.with_factors(problem.prior_factors.get(site, ()))
            for site, prior in problem.priors.items()
            if site in problem.target.outline.latents and (prior.is_top_level or site in varied)
        }

    def _points(self) -> list[Point]:
        """The listed values of psi. By default, the ends and middle of one hyperparameter."""
        domain = self.problem.domain
        middle = self.problem.middle
        listed = self.compare.points
        if not listed and domain.axes:
            axis = domain.axes[domain.names.index(self.main_axis or "")]
            inner = (domain.rounded(share)[axis.name] for share in _INNER_QUANTILES)
            low, high = (
                end if end in axis.rho.support else value
                for end, value in zip((axis.low, axis.high), inner, strict=True)
            )
            listed = [{axis.name: value} for value in (low, middle[axis.name], high)]
        try:
            vectors = [self.problem.psi(middle | point) for point in listed or [{}]]
        except InputError as error:
            raise InputError(f"compare: {error}") from None
        return list(dict.fromkeys(tuple(vector.tolist()) for vector in vectors))

    @cached_property
    def main_axis(self) -> str | None:
        """The hyperparameter that results are drawn against: a learning rate, if one varies."""
        names = self.problem.domain.names
        varied = [n for n in names if len({point.get(n) for point in self.compare.points}) > 1]
        candidates = varied or names
        return next((n for n in candidates if n in self.sweep.temper), next(iter(candidates), None))

    @property
    def rate(self) -> str | None:
        """The first learning rate that varies."""
        return next((name for name in self.problem.domain.names if name in self.sweep.temper), None)

    def values(self, point: Point) -> dict[str, float]:
        return self.problem.domain.values(point)

    def describe(self, point: Point) -> str:
        return describe(self.values(point))

    def _tracked(self, at: Point | None) -> TrackedMarginals:
        if "nuts" not in self.compare.methods or self.problem.target.model.upstream:
            return TrackedMarginals()
        return TrackedMarginals(
            tuple(self.points[:_MAX_TRACKED]) if at is None else (at,), self.sites
        )

    def chains(
        self, point: Point, settings: NutsSettings | None = None, purpose: Any = "reference"
    ) -> tuple[ChainUnit, ...]:
        nuts, seed = settings or self.compare.nuts, self.sweep.train.seed
        what = "search chain" if purpose == "search" else "chain"
        return tuple(
            ChainUnit(
                f"NUTS {what} {index} at {self.describe(point)}",
                point,
                nuts,
                seed_of("chain", purpose, point, index, seed),
                self.flow,
            )
            for index in range(nuts.chains)
        )

    @cached_property
    def references(self) -> dict[Point, tuple[ChainUnit, ...]]:
        wanted = self.points if "nuts" in self.compare.methods else []
        return {point: self.chains(point) for point in wanted}

    @cached_property
    def searches(self) -> dict[str, SearchPlan]:
        """A VP is tuned at the first point. A search has its own chains, so that the final
        distances are to draws that it never saw."""
        if not (search := self.sweep.search):
            return {}
        plans: dict[str, SearchPlan] = {}
        for method in dict.fromkeys(search.methods):
            at = None if method == "vmp" else self.points[0]
            tracked = self._tracked(at)
            scored = tracked.psi if search.objective == "wasserstein" else ()
            nuts = self.compare.nuts
            nuts = replace(nuts, draws=search.reference_draws or nuts.draws)
            chains = tuple(self.chains(point, nuts, "search") for point in scored)
            plans[method] = SearchPlan(
                method, self.sweep, self.problem, search, at, tracked, chains
            )
        return plans

    def settings(self, method: str, winners: Mapping[str, Settings]) -> Settings | None:
        """A method's searched settings, or None until the search that they need has ended.

        An untuned method keeps the sweep's schedule, so it need not wait. It does follow any
        other searched setting, since a gap between different families or budgets would mislead.
        """
        if method in self.searches:
            return winners.get(method)
        for other, plan in self.searches.items():
            if shared := [key for key in plan.search.space if key not in _SCHEDULE_KEYS]:
                return {key: winners[other][key] for key in shared} if other in winners else None
        return {}

    def fit(self, at: Point | None, index: int, settings: Settings) -> FitUnit:
        seed = seed_of("fit", at, index, self.sweep.train.seed)
        recipe = Recipe(*self._chosen(tuple(settings.items())), seed, at)
        label = f"VMP seed {index}" if at is None else f"VP seed {index} at {self.describe(at)}"
        pools = at is None and index == 0 and not self.compare.bare
        return FitUnit(label, recipe, self._tracked(at), pools)

    def fits(self, at: Point | None, winners: Mapping[str, Settings]) -> list[FitUnit] | None:
        """The VMP's fits, or the VP's at a point: one for each seed. None if not yet known."""
        if at is not None and "vp" not in self.compare.methods:
            return []
        settings = self.settings("vmp" if at is None else "vp", winners)
        if settings is None:
            return None
        return [self.fit(at, index, settings) for index in range(self.compare.seeds)]

    def variant_fits(self, winners: Mapping[str, Settings]) -> dict[str, list[FitUnit]]:
        """Each has the VMP's settings and seeds, but for its own changes."""
        if (settings := self.settings("vmp", winners)) is None:
            return {}
        return {
            name: [
                replace(
                    self.fit(None, index, {**settings, **changes}), label=f"{name} seed {index}"
                )
                for index in range(self.compare.seeds)
            ]
            for name, changes in self.compare.variants.items()
        }
