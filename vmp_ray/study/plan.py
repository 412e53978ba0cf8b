"""The units of work that a sweep asks for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

from vmp_ray.binding.extension import Extension
from vmp_ray.binding.inputs import Inputs
from vmp_ray.errors import InputError
from vmp_ray.inference.approximation.auto_settings import chosen, chosen_flow
from vmp_ray.inference.draws.scalars import plotted_elements
from vmp_ray.inference.model.priors import Prior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER, Point, describe
from vmp_ray.inference.settings import FlowSettings, NutsSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.questions.claims import Claims
from vmp_ray.questions.comparison import ComparisonUnit
from vmp_ray.questions.functions import UserFunction
from vmp_ray.questions.selection_plan import SelectionPlan
from vmp_ray.questions.sensitivity import known_sites, sensitivity_request
from vmp_ray.store.keys import digest
from vmp_ray.study.extra import extra_units
from vmp_ray.study.search_plan import SearchPlan, Settings
from vmp_ray.sweep.schema import Compare, Sweep
from vmp_ray.sweep.validation import with_settings
from vmp_ray.units.base import seed_of
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit

_SCHEDULE_KEYS = ("train.peak_rate", "train.decay", "train.warmup", "train.schedule")
_INNER_QUANTILES = 0.05, 0.95  # compared in place of an end that had to be trimmed
_MAX_TRACKED = 8  # values of psi at which the VMP's distances are followed over steps


class Plan:
    def __init__(
        self,
        sweep: Sweep,
        problem: Problem,
        functions: Mapping[str, UserFunction] | None = None,
        extension: Extension | None = None,
    ) -> None:
        self.sweep, self.problem, self.extension = sweep, problem, extension or Extension()
        self.extra = extra_units(self.extension, self)
        self.compare = sweep.compare or Compare(methods=(), seeds=1)
        self.points = self._points()
        self._chosen = cache(lambda changes: chosen(problem, *with_settings(sweep, dict(changes))))
        target, functions = problem.target, functions or {}
        self.functions = functions
        self.sites = known_sites(problem, "compare.sites", self.compare.sites) or tuple(
            target.outline.latents
        )
        self.selections = [
            SelectionPlan(select, problem, functions.get(select.function or ""), sweep.conventions)
            for select in sweep.select
        ]
        self.sensitivity = sensitivity_request(problem, sweep.sensitivity, functions)
        self.claims = Claims.of(sweep.claims, problem, functions) if sweep.claims else None

    @classmethod
    def of(cls, inputs: Inputs, problem: Problem) -> "Plan":
        return cls(inputs.sweep, problem, inputs.functions, inputs.extension)

    @cached_property
    def flow(self) -> FlowSettings:
        """The sweep's own, with every automatic choice made."""
        return chosen_flow(self.problem, self.sweep.flow)

    @property
    def varied_priors(self) -> dict[str, str]:
        """The site of each hyperparameter that has a range, and that is part of a prior."""
        names = self.problem.target.model.prior_names
        whole = {
            own: own if own in names else own.rpartition("[")[0]
            for own in self.problem.domain.names
        }
        return {own: name.rpartition(".")[0] for own, name in whole.items() if name in names}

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

    @cached_property
    def explored(self) -> dict[str, tuple[int, ...]]:
        """By site, the elements that the report's sliders move."""
        outline, explored = self.problem.target.outline, dict[str, tuple[int, ...]]()
        for sites in [self.sensitivity.sites, *[self.sites] * bool(self.compare.methods)]:
            shapes = {site: outline[site].shape for site in sites}
            explored |= plotted_elements(shapes, self.problem.target.outline.constant_elements)
        if featured := self.extension.featured_site:
            explored.pop(featured.name, None)
        return explored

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

    def values(self, point: Point) -> dict[str, float]:
        return self.problem.domain.values(point)

    def describe(self, point: Point) -> str:
        return describe(self.values(point))

    def _tracked(self, at: Point | None) -> TrackedMarginals:
        if "nuts" not in self.compare.methods:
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
        search, plans = self.sweep.search, dict[str, SearchPlan]()
        for method in dict.fromkeys(search.methods) if search else ():
            assert search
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
        return FitUnit(label, recipe, self._tracked(at))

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

    def comparison(
        self,
        point: Point,
        vmps: list[str],
        vps: list[str],
        chains: list[str],
        variants: Mapping[str, list[str]],
    ) -> ComparisonUnit:
        nuts = self.compare.nuts
        return ComparisonUnit(
            f"comparison at {self.describe(point)}",
            point,
            self.sites,
            nuts.draws_per_chain * nuts.chains,
            tuple(vmps),
            tuple(vps),
            tuple(chains),
            {name: tuple(keys) for name, keys in variants.items()},
        )

    @property
    def rate(self) -> str | None:
        """The first learning rate that varies."""
        return next((name for name in self.problem.domain.names if name in self.sweep.temper), None)

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many units of each kind the study has."""
        searches = self.searches.values()
        chains = [*self.references.values(), *(c for plan in searches for c in plan.chains)]
        selections = self.selections
        extra_fits = {p.folds for p in selections if p.folds} | {
            p.key for p in selections if p.rounds > 1
        }
        refits = len(self.points) if "vp" in self.compare.methods else 0
        vmps = {self.fit(None, 0, own).key for own in ({}, *self.compare.variants.values())}
        return {
            "trial": sum(plan.search.trials for plan in searches),
            "fit": self.compare.seeds * (len(vmps) + refits) + len(extra_fits),
            "chain": len({chain.key for group in chains for chain in group}),
            "comparison": len(self.points),
            "diagnosis": 1,
            "explorer": int(bool(self.problem.domain.axes)),
            **({"audit": 1} if self.audited_priors else {}),
            **({"claim": 1 + len(self.problem.domain.axes)} if self.claims else {}),
            **self.extra.counts(),
            "selection": len({(plan.key, n) for plan in selections for n in range(plan.rounds)}),
        }

    @property
    def key(self) -> str:
        """Changes whenever the results would."""
        plain = self.sweep.as_plain()
        sections = [plain[section] for section in ("train", "flow", "search", "compare")]
        return digest(
            [
                sections,
                self.sensitivity.key,
                [plan.key for plan in self.selections],
                self.extension.facts,
                *([self.claims.key] if self.claims else []),
                *self.problem.doubts,
            ]
        )
