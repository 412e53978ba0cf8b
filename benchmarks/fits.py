"""Fits the cases with the package, and reads what its public interface does not give."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import large_cases
from benchmarks.cases.distances import between
from benchmarks.cases.hard_models import Case
from vmp_ray import MetaPosterior
from vmp_ray.api import drawing, functions
from vmp_ray.api.fit import Fit
from vmp_ray.api.planning import read_plan
from vmp_ray.inference.draws.scalars import Draws, as_matrix, names_of
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.sweep.distributions import parse_hyperparameter

PLAIN = ("search=null", "compare=null", "train=null")  # a sweep's problem, with every default


def fit(case: Case, **settings: Any) -> MetaPosterior:
    return functions.fit(case.model, {}, case.hyperparameters, case.temper, case.local, **settings)


def fit_large(case: large_cases.Case) -> MetaPosterior:
    data, rho = {"y": case.simulate()}, {"s": "LogUniform(0.5, 3)"}
    if not case.local:
        return functions.fit(case.model, data, rho)
    return functions.fit(
        case.model, data, rho | {"eta": "Uniform(0, 1)"}, {"eta": ["Y"]}, case.local
    )


def fit_sweep(sweep: str | Path, *overrides: str) -> MetaPosterior:
    """The VMP that `vmp-ray run` would train, without Ray."""
    inputs, plan = read_plan(sweep, overrides)
    return MetaPosterior(Fit.trained(plan, inputs.data))


def steps_of(fitted: MetaPosterior) -> int:
    return int(fitted._fit.records[fitted._fit.vmp_key].meta["history"][-1]["step"])


def anchors_of(fitted: MetaPosterior) -> int:
    return len(fitted._fit.records[fitted._fit.vmp_key].meta.get("anchors", ()))


def effective_size(fitted: MetaPosterior, count: int, psi: Mapping[str, float]) -> float:
    """Of what `sample` gives. Picking from weighted draws is charged as if it were at random."""
    point = tuple(fitted._fit.plan.problem.psi(psi).tolist())
    answer = fitted._fit.posterior.at(point, Ask(count, seed=0, budget=1))
    return 1 / (1 / answer.stages[0].ess + 1 / count)


def default_draws(fitted: MetaPosterior, count: int, psi: Mapping[str, float]) -> tuple[Draws, str]:
    """What `sample` gives, and the correction that it took."""
    return drawing.sample(fitted._fit, count, 0, drawing.Options(), psi)


def ends_and_middle(fitted: MetaPosterior) -> list[dict[str, float]]:
    """The low ends of the ranges, their middle and their high ends."""
    low, high = ({name: ends[side] for name, ends in fitted.ranges.items()} for side in (0, 1))
    return [low, fitted._fit.plan.problem.domain.middle, high]


def values_to_try(
    case: Case, ranges: dict[str, tuple[float, float]], count: int
) -> list[dict[str, float]]:
    """The corners of the ranges, and so many values from rho."""
    rng = np.random.default_rng(0)
    drawn = [
        np.clip(parse_hyperparameter(case.hyperparameters[name]).quantile(rng.random(count)), *ends)
        for name, ends in ranges.items()
    ]
    rows = [*itertools.product(*ranges.values()), *zip(*drawn, strict=True)]
    return [dict(zip(ranges, map(float, row), strict=True)) for row in rows]


def worst_error(case: Case, fitted: MetaPosterior, count: int = 20) -> tuple[float, str]:
    """The bare flow's worst error, and where it is."""
    errors = []
    for psi in values_to_try(case, fitted.ranges, count):
        exact = case.exact(np.random.default_rng(1), 50_000, **case.hyperparameters | psi)
        draws = fitted.sample(20_000, method="vmp", **psi)
        error = np.nan_to_num(between(as_matrix(draws, exact), as_matrix(exact, exact)), nan=np.inf)
        where = ", ".join(f"{name}={value:.3g}" for name, value in psi.items())
        errors.append((float(error.max()), f"{names_of(exact, exact)[error.argmax()]} {where}"))
    return max(errors)
