"""Makes a checked problem from a NumPyro model and a sweep's sections."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.refusals.structure import (
    checked_target,
    listed_observations,
    listed_priors,
)
from vmp_ray.inference.model.priors import Prior
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.weights import Weights
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER
from vmp_ray.inference.psi.hyperparameters import Hyperparameters
from vmp_ray.inference.psi.rho import Hyperparameter


@dataclass(frozen=True)
class NumPyroProblem(Problem):
    @cached_property
    def priors(self) -> dict[str, Prior]:
        return listed_priors(self.target, self.domain.median, x64=self.x64)

    @cached_property
    def prior_factors(self) -> dict[str, tuple[str, ...]]:
        outline = self.target.outline
        if not outline.factors:
            return {}
        found = listed_observations(self.target, self.domain.median, x64=self.x64)
        likelihood = self.target.weights.temper.get(LIKELIHOOD_POWER, found.likelihood)
        priors = [name for name in outline.factors if name not in likelihood]
        return {
            site: tuple(n for n in priors if site in found.reads[n]) for site in outline.latents
        }


def target_of(
    function: Callable[..., Any],
    data: Mapping[str, Any],
    hyperparameters: Mapping[str, Hyperparameter],
    temper: Mapping[str, Iterable[str]] | None = None,
    local: Iterable[str] = (),
    **others: Any,
) -> Target:
    """It is not checked. A site that is listed twice counts once.

    The others are fields of `NumPyroModel`.
    """
    weights = Weights({rate: tuple(dict.fromkeys(x)) for rate, x in (temper or {}).items()})
    model = NumPyroModel(
        function, data, Hyperparameters.of(hyperparameters, weights.temper), **others
    )
    return Target(model, weights, tuple(dict.fromkeys(local)))


def checked_problem(
    target: Target, hyperparameters: Mapping[str, Hyperparameter], *, x64: bool
) -> Problem:
    return NumPyroProblem(*checked_target(target, hyperparameters, x64=x64), x64)
