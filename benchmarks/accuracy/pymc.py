"""Fifteen PyMC and Bambi models against `pm.sample`, as written and at a changed prior.

One fit serves both priors. The reference is four long chains of the model built again with each.
The exit status is 1 if a marginal is over 0.06 sd off with no warning. It needs the extra pymc.
"""

import argparse
import logging
import warnings
from importlib.util import find_spec
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
from scipy import stats

import vmp_ray
from benchmarks.cases.pymc_models import CHANGED
from benchmarks.tools import print_table

_FACTOR, _DRAWS, _LIMIT = 0.25, 10_000, 0.06


def reference(model: Any) -> dict[str, np.ndarray]:
    options = {"draws": _DRAWS, "chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
    # nutpie takes no discrete latents, and no term with a comma in its name.
    suits = (
        "," not in model.formula.main
        if isinstance(model, bmb.Model)
        else not model.discrete_value_vars
    )
    sampler = "nutpie" if find_spec("nutpie") and suits else "pymc"
    options |= {"compute_convergence_checks": False, "nuts": {"target_accept": 0.95}}
    if isinstance(model, bmb.Model):
        found = model.fit(inference_method=sampler, **options)
    else:
        found = pm.sample(model=model, nuts_sampler=sampler, **options)
    variables = found.posterior.data_vars.items()
    return {name: x.values.reshape(-1, *x.shape[2:]) for name, x in variables if name[-2:] != "__"}


def worst_error(draws: dict[str, np.ndarray], exact: dict[str, np.ndarray]) -> tuple[float, str]:
    errors = [
        (stats.wasserstein_distance(ours, theirs) / theirs.std(), name)
        for name, values in exact.items()
        for ours, theirs in zip(
            draws[name].reshape(_DRAWS, -1).T, values.reshape(len(values), -1).T, strict=True
        )
        if theirs.std() > 1e-9
    ]
    return max(errors)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("cases", nargs="*", metavar="CASE")
    chosen, missed = parser.parse_args(arguments).cases, False
    for name in ("pymc", "bambi", "vmp_ray"):
        logging.getLogger(name).setLevel(logging.ERROR)
    for build, (name, value) in CHANGED.items():
        if chosen and build.__name__ not in chosen:
            continue
        row: dict[str, Any] = {"model": build.__name__}
        with warnings.catch_warnings(record=True, action="always") as caught:
            ranges = {name: f"LogUniform({_FACTOR * value}, {value})"}
            fitted = vmp_ray.fit(build(), hyperparameters=ranges)
            for label, factor in ("as written", 1.0), ("changed", _FACTOR):
                draws = fitted.sample(_DRAWS, **{name: factor * value})
                is_warned = any(x.category is vmp_ray.TrustWarning for x in caught)
                error, worst = worst_error(draws, reference(build(factor)))
                row[label] = f"{error:.3f} ({worst}){', warned' if is_warned else ''}"
                missed |= error > _LIMIT and not is_warned
        print_table([row])
    return int(missed)
