"""Fits a model that has an exact sampler, and measures its bare flow against that."""

import itertools
from typing import Any

import numpy as np

import vmp_ray
from benchmarks.cases.hard_models import Case
from vmp_ray.inference.draws.scalars import as_matrix, names_of
from vmp_ray.sweep.distributions import parse_hyperparameter

LEVELS = (np.arange(200) + 0.5) / 200


def fit(case: Case, **settings: Any) -> vmp_ray.MetaPosterior:
    return vmp_ray.fit(case.model, {}, case.hyperparameters, case.temper, case.local, **settings)


def values_to_try(
    case: Case, ranges: dict[str, tuple[float, float]], count: int
) -> list[dict[str, float]]:
    rng = np.random.default_rng(0)
    drawn = [
        np.clip(parse_hyperparameter(case.hyperparameters[name]).quantile(rng.random(count)), *ends)
        for name, ends in ranges.items()
    ]
    rows = [*itertools.product(*ranges.values()), *zip(*drawn, strict=True)]
    return [dict(zip(ranges, map(float, row), strict=True)) for row in rows]


def worst_error(case: Case, fitted: vmp_ray.MetaPosterior, count: int = 20) -> tuple[float, str]:
    """The worst error, and where it is."""
    errors = []
    for psi in values_to_try(case, fitted.ranges, count):
        exact = case.exact(np.random.default_rng(1), 50_000, **case.hyperparameters | psi)
        truth, draws = (
            as_matrix(exact, exact),
            as_matrix(fitted.sample(20_000, method="vmp", **psi), exact),
        )
        gaps = np.quantile(draws, LEVELS, axis=0) - np.quantile(truth, LEVELS, axis=0)
        error = np.nan_to_num(np.abs(gaps).mean(axis=0) / truth.std(axis=0), nan=np.inf)
        where = ", ".join(f"{name}={value:.3g}" for name, value in psi.items())
        errors.append((float(error.max()), f"{names_of(exact, exact)[error.argmax()]} {where}"))
    return max(errors)
