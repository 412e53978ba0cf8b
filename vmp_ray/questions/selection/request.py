"""Checks a request to choose psi, and lists the units that answer it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from vmp_ray.errors import InputError, doubt, suggest
from vmp_ray.frontends.numpyro import is_scale_a_power, leaks, reads_local_site
from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.analysis.estimators import Question
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.model.folds import Folds, fold_count
from vmp_ray.inference.model.priors import powered_widths
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Box
from vmp_ray.inference.training.recipes import TrackedMarginals
from vmp_ray.questions.functions import UserFunction, check_criterion, identity_of, name_of
from vmp_ray.questions.selection.unit import SelectionResult, SelectionUnit
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.records import approximation_of, has_flow, recipe_of
from vmp_ray.store.results import Choice
from vmp_ray.sweep.schema import Select
from vmp_ray.units.base import Unit, seed_of
from vmp_ray.units.fit import FitUnit, flow_for

_OPTIONS = ("site", *dict.fromkeys(key for entry in CRITERIA.values() for key in entry.options))
# Shares of the VMP's steps. Both fits start from trained weights, so they need fewer.
_FOLD_STEPS, _REFINING_STEPS = Fraction(3, 4), Fraction(1, 2)
_REFINING_SLOWDOWN = 3  # of the peak rate, so that a refinement keeps what its parent learnt
_REFINED_MARGIN = 1.5  # times the reach of the region that is as good, which may be misplaced
_REFINED_REACH = (0.1, 0.25)  # least and most shares of an axis, on each side of the optimum
_ROUTES = {
    "scale": "is a power of site '{site}', through handlers.scale",
    "multiple": "multiplies the log density of site '{site}'",
    "mask": "changes which points of site '{site}' are masked",
    "data": "changes the observed values of site '{site}'",
    "factor": "enters the factor '{site}'",
}


class SelectionPlan:
    def __init__(
        self,
        select: Select,
        problem: Problem,
        function: UserFunction | None,
        conventions: Conventions,
    ) -> None:
        self._problem, self.function, self._conventions = problem, function, conventions
        self._criterion = CRITERIA[select.criterion]
        try:
            self._check_options(select)
            self.select = select = replace(select, site=self._site(select))
            self.box = self._allowed(select)
            self.select = replace(select, truth=self._truth(select))
            if function:
                check_criterion(function, problem)
        except InputError as error:
            raise InputError(f"select: {error}") from None
        self.folds = None
        if self._criterion.takes("folds") and select.site:
            shape = problem.target.outline[select.site].inner_shape
            self.folds = Folds(select.site, fold_count(math.prod(shape), select.folds), shape)
        self.rounds = 2 if select.refine else 1

    def check(self) -> None:
        """What needs the model to be run. It is apart so that a stored run still opens."""
        self._doubts  # noqa: B018

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        """It refuses a hyperparameter whose values the criterion cannot compare."""
        criterion, doubts = self.select.criterion.upper(), dict[str, str]()
        if self._criterion.chooses_powers and self._criterion.site != "observed":
            return ()
        for leak in leaks(self._problem, self.box, self.select.site):
            name, route = leak.hyperparameter, _ROUTES[leak.route].format(site=leak.site)
            if self._criterion.chooses_powers and leak.route == "scale":
                continue  # the points are scored without it
            remedy = f"{name} at a value"
            if leak.route in ("multiple", "factor"):
                remedy += ". If it is a learning rate, move it out of the model, to temper"
            elif leak.route == "scale":
                remedy += ", or use the criterion elpd or waic"
            if leak.is_certain:
                raise InputError(
                    f"select: the {criterion} cannot choose {name}, because it {route}, so each "
                    f"value has its own normaliser. Hold {remedy}"
                )
            doubts.setdefault(
                name,
                f"{name} {route}, so the {criterion} can choose it only if the density stays "
                f"normalised, which cannot be checked. If it does not, hold {remedy}",
            )
        for text in doubts.values():
            doubt(text)
        return tuple(doubts.values())

    @cached_property
    def _question(self) -> Question:
        problem, select, site = self._problem, self.select, self.select.site or ""
        question = Question(site, select.truth, minimize=select.minimize)
        if self._criterion.site != "observed":
            return question
        question = question._replace(is_powered=is_scale_a_power(problem, self.box, site))
        if self._criterion.is_penalised and self._tempered and problem.target.has_two_stages:
            with precision(problem.x64):
                is_in_both = reads_local_site(problem.target, site, problem.domain.median)
            return question._replace(is_in_both_stages=is_in_both)
        return question

    @property
    def _tempered(self) -> set[str]:
        """The sites whose learning rate can be other than 1."""
        ends = (self._problem.target.powers(end) for end in self.box)
        return {site for powers in ends for site, power in powers.items() if power != 1}

    @cached_property
    def _identity(self) -> dict[str, Any]:
        """The first round's is the same whether or not a refinement follows."""
        identity = asdict(self.select) | {"function": identity_of(self.function), "refine": None}
        if self._criterion.site != "observed":
            return identity
        # Each is named only where it applies, so that the other keys do not change.
        question = self._question
        features = {"weighted": self._problem.target.outline[question.site].is_weighted}
        if self._conventions.criteria_allow_for_powers:
            features["powered"] = question.is_powered
            features["tempered"] = self._criterion.is_penalised and question.site in self._tempered
            features["in both stages"] = question.is_in_both_stages
        return identity | {name: True for name, applies in features.items() if applies}

    @cached_property
    def key(self) -> str:
        return digest([self._identity, self.select.refine])

    @property
    def name(self) -> str:
        if self.function:
            return name_of(self.function)
        criterion, site = self._criterion.title or self.select.criterion.upper(), self.select.site
        return f"{criterion} of {site}" if site else criterion

    @property
    def extra_work(self) -> str:
        fits = [f"one fit for all {self.folds.count} folds"] if self.folds else []
        if self.select.refine:
            fits.append("a refinement")
        return f", with {' and '.join(fits)}" if fits else ""

    def _check_options(self, select: Select) -> None:
        for key in _OPTIONS:
            value = getattr(select, key)
            if value is not None and value is not False and not self._criterion.takes(key):
                takers = " or ".join(name for name, entry in CRITERIA.items() if entry.takes(key))
                raise InputError(f"{key} goes with {takers}, not {select.criterion}")
        if self._criterion.takes("function") and not self.function:
            raise InputError(
                f"the criterion '{select.criterion}' needs a function, as file.py:function"
            )

    def _site(self, select: Select) -> str | None:
        if not self._criterion.site:
            return None
        target = self._problem.target
        if self._criterion.site == "reported":
            kind, known = "latent or deterministic", target.outline.reported
        else:
            kind, known = (
                "observed",
                [s for s in target.outline if s not in target.outline.reported],
            )
        site = select.site or (known[0] if len(known) == 1 else None)
        if site is None:
            raise InputError(f"{select.criterion} needs a site. {suggest('', known)}")
        if site not in known:
            raise InputError(f"the model has no {kind} site '{site}'. {suggest(site, known)}")
        if kind == "observed" and math.prod(target.outline[site].inner_shape) < 2:
            raise InputError(
                f"site '{site}' is a single point, and {select.criterion} needs several. Leave its "
                "terms unsummed, and use a plate in place of to_event"
            )
        if self._criterion.needs_density and site in target.outline.discrete:
            raise InputError(f"{select.criterion} needs a density, and '{site}' is discrete")
        if target.outline.discrete and not self._criterion.allows_discrete:
            raise InputError(
                f"{select.criterion} would score the data given the discrete latent "
                f"'{target.outline.discrete[0]}', which has already seen them. Use elpd"
            )
        return site

    def _allowed(self, select: Select) -> Box:
        problem, domain = self._problem, self._problem.domain
        if not domain.axes:
            raise InputError("every hyperparameter is fixed. Give one a range to choose from")
        held = problem.psi(problem.middle | select.hold)
        is_held = np.array([name in select.hold for name in domain.names])
        powers = dict.fromkeys(problem.target.weights.temper, "learning rate")
        powers |= {
            name: "width"
            for names in powered_widths(problem.target.model).values()
            for name in names
        }
        free = [name for name in domain.names if name in powers and name not in select.hold]
        if free and not self._criterion.chooses_powers:
            able = " or ".join(name for name, entry in CRITERIA.items() if entry.chooses_powers)
            raise InputError(
                f"the {select.criterion.upper()} cannot choose the {powers[free[0]]} {free[0]}, "
                f"because each value has its own normaliser. Use the criterion {able}, "
                f"or hold {free[0]} at a value"
            )
        held = np.clip(held, domain.low, domain.high)
        return Box(np.where(is_held, held, domain.low), np.where(is_held, held, domain.high))

    def _truth(self, select: Select) -> Any:
        if not self._criterion.takes("truth") or not select.site:
            return None
        if select.truth is None:
            raise InputError(
                f"{select.criterion} needs truth: the known values of '{select.site}', "
                "or their file"
            )
        truth, shape = (
            np.array(select.truth, float),
            self._problem.target.outline[select.site].shape,
        )
        if truth.shape != shape and not truth.size == math.prod(shape) == 1:
            raise InputError(
                f"truth has shape {truth.shape}, and site '{select.site}' has shape {shape}. "
                "Give null or a blank for each unknown value"
            )
        if np.isnan(truth).all() or np.isinf(truth).any():
            raise InputError("truth must have at least one known value, and no infinite one")
        return np.array(select.truth, dtype=object).reshape(shape).tolist()

    def units(self, vmp: str, stored: Callable[[str], Record]) -> Iterator[Unit]:
        """In order. Ask for the next only when the last is stored; the final one has the answer."""
        self.check()
        fit, recipe = vmp, recipe_of(stored(vmp))
        if not has_flow(stored(vmp)):  # a criterion is climbed through a flow
            flow = flow_for(vmp, stored(vmp))
            yield flow
            fit = flow.key
        if self.folds:
            seed = seed_of("folds", self.folds.site, recipe.seed)
            train = replace(recipe.train, steps=math.ceil(_FOLD_STEPS * recipe.train.usual_steps))
            recipe = replace(recipe, train=train, seed=seed, parent=fit, folds=self.folds)
            folds = FitUnit(f"VMP over the folds of {self.folds.site}", recipe, TrackedMarginals())
            yield folds
            fit = folds.key
        first = self._unit(f"selection by {self.name}", vmp, fit, self.box, None)
        yield first
        if not self.select.refine:
            return
        box = self._narrowed(stored(fit), SelectionResult.of(stored(first.key).meta).result)
        train = replace(
            recipe.train,
            steps=math.ceil(_REFINING_STEPS * recipe.train.usual_steps),
            peak_rate=recipe.train.peak_rate / _REFINING_SLOWDOWN,
        )
        ends = tuple(box.low.tolist()), tuple(box.high.tolist())
        recipe = replace(
            recipe, train=train, seed=seed_of("refine", recipe.seed), parent=fit, box=ends
        )
        refinement = FitUnit(f"refinement for {self.name}", recipe, TrackedMarginals())
        yield refinement
        yield self._unit(f"refined selection by {self.name}", vmp, refinement.key, box, first.key)

    def _unit(self, label: str, vmp: str, fit: str, box: Box, first: str | None) -> SelectionUnit:
        key = f"selection-{digest([self._identity, fit])}"
        asked = self._question, self._doubts
        return SelectionUnit(key, label, self.select, self.function, box, vmp, fit, first, *asked)

    def _narrowed(self, fit: Record, choice: Choice) -> Box:
        """The region that is as good as the optimum, with a margin."""
        warp, names = approximation_of(fit).preconditioner.warp, self._problem.domain.names
        psi = np.array([choice.psi[name] for name in names])
        region = np.array([choice.region.get(n, (x, x)) for n, x in zip(names, psi, strict=True)])
        centre = warp.share(psi)
        reach = np.clip(_REFINED_MARGIN * np.abs(warp.share(region.T) - centre), *_REFINED_REACH)
        ends = warp.spread(np.clip(centre + reach * [[-1], [1]], 0, 1))
        return Box(*np.clip(ends, self.box.low, self.box.high))
