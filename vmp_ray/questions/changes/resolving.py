"""Checks a scenario against the model, and finds the cheapest problem that answers it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import FitError, InputError, suggest
from vmp_ray.frontends.numpyro import Changing, NewPriors
from vmp_ray.inference.approximation.auto_settings import chosen, chosen_flow
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.psi.rho import flattened
from vmp_ray.inference.settings import FlowSettings, TrainSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals
from vmp_ray.sweep.scenarios import Scenario
from vmp_ray.units.base import run_here
from vmp_ray.units.engine import Engine
from vmp_ray.units.fit import FitUnit


class Resolved(NamedTuple):
    new: NewPriors
    psi: Point  # of the fitted problem or, if there is one, of the problem apart
    apart: Problem | None  # if the fit's draws cannot stand for this scenario's latents
    words: str


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """A posterior that cannot be fitted is then the fault of what was asked."""
    try:
        yield
    except (InputError, FitError) as error:
        raise InputError(f"{what}: {error}") from None


def resolved(changing: Changing, scenario: Scenario) -> Resolved:
    problem, values = changing.problem, flattened(scenario.values)
    _check_names(problem, scenario)
    new = changing.new_priors(scenario.priors)
    changed = {**scenario.values, **scenario.arguments}.items()
    words = "; ".join([*new.words, *(f"{name}={value!r:.60}" for name, value in changed)])
    ends = {axis.name: (axis.low, axis.high) for axis in problem.domain.axes}
    is_covered = all(
        name in ends and ends[name][0] <= x <= ends[name][1] for name, x in values.items()
    )
    if is_covered and new.keeps_supports and not scenario.arguments:
        psi = problem.psi(problem.domain.values(changing.psi) | values)
        return Resolved(new, tuple(psi.tolist()), None, words)
    return Resolved(new, (), changing.apart(new.priors, scenario.values, scenario.arguments), words)


def _check_names(problem: Problem, scenario: Scenario) -> None:
    model = problem.target.model
    if model.upstream:
        model.upstream.refuse_changes([*scenario.priors, *scenario.values, *scenario.arguments])
    known = model.hyperparameters
    names = [*known.names, *known.amortised, *known.fixed]
    for name in scenario.values:
        if name.rpartition(".")[0] in scenario.priors:
            raise InputError(f"{name} changes a prior that is replaced too. Give one or the other")
        if name in model.outline and name not in names:
            raise InputError(f"'{name}' is a site, so give it a distribution, such as Normal(0, 1)")
        if name not in names and "." not in name:
            raise InputError(
                f"'{name}' is not a hyperparameter. {suggest(name, known.names)} Any other "
                "constant goes under arguments"
            )
    for name in scenario.priors:
        if name in names and name not in model.outline:
            raise InputError(f"'{name}' is a hyperparameter, so give it a number")


def require_proper(problem: Problem) -> None:
    """Of a problem apart."""
    if any(site.is_flat for site in problem.target.outline.values()):
        local = problem.local(chosen_flow(problem, FlowSettings()))
        with precision(problem.x64):
            local.gaussian_fitter().check_proper(np.zeros(0))


def fitted_apart(problem: Problem) -> Posterior:
    """With the default settings, as `fit` would."""
    settings = chosen(problem, FlowSettings(), TrainSettings(x64=problem.x64))
    unit, engine = (
        FitUnit("", Recipe(*settings, 0, None), TrackedMarginals(), True),
        Engine(problem),
    )
    return engine.posterior(run_here(unit, engine))


def is_variation(priors: Mapping[str, Any], kinds: tuple[str, ...]) -> bool:
    return all(isinstance(prior, str) and prior in kinds for prior in priors.values())
