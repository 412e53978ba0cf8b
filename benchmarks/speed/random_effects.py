"""On random effects: one VMP against NumPyro's SVI at each value, at equal error."""

import logging
import warnings
from argparse import ArgumentParser
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from numpyro.infer import autoguide, init_to_feasible

import vmp_ray
from benchmarks.cases.random_effects_exact import marginals, worst_error
from benchmarks.speed.numpyro_baselines import DRAWS, svi_at_each
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.speed.timing import timed
from benchmarks.tools import print_table
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.inference.psi.domain import Domain
from vmp_ray.models.random_effects.random_effects import model
from vmp_ray.questions.comparison.costs import break_even

_TIMED, _VALUES, _SCORED_DRAWS = 10, 1000, 20_000
_OURS_TIMED = 100  # more, since a few values take most of the correcting
_STEPS = (500, 2000, 8000)
_GUIDES = {  # each with its first learning rate
    "AutoNormal": (autoguide.AutoNormal, 0.05),
    "AutoMultivariateNormal": (autoguide.AutoMultivariateNormal, 0.03),
    "AutoIAFNormal": (autoguide.AutoIAFNormal, 0.01),
    "AutoBNAFNormal": (autoguide.AutoBNAFNormal, 0.03),
}


def against_svi() -> list[Ratio]:
    warnings.simplefilter("ignore", vmp_ray.TrustWarning)
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    inputs, problem = read_inputs("random-effects")
    observed, guides = inputs.data.values["Y"], {}
    for name, (guide, rate) in _GUIDES.items():
        make = partial(guide, init_loc_fn=init_to_feasible)
        guides[name] = svi_at_each(make, rate, observed, problem.domain.median)
    print(f"SVI fits {_TIMED} values from rho side by side, and the VMP is timed at {_OURS_TIMED}.")
    print("Their times for more are extrapolated.\n")
    default, bare, *rivals = rows = _rows(problem.domain, inputs.data.values, guides)
    print_table(rows)
    return [
        *_at_equal_error(default, rivals, least=1),
        *_at_equal_error(bare, rivals, least=-np.inf),
    ]


def _rows(domain: Domain, data: Any, guides: dict[str, Any]) -> list[dict[str, Any]]:
    values = domain.quantiles(domain.even_shares(_TIMED))
    named = [domain.values(psi) for psi in values]
    truths = [marginals(data["Y"].T, **psi) for psi in named]

    def row(name: str, compiling: float, once: float, each: float, draws: Any) -> Any:
        errors = list(map(worst_error, draws, truths))
        return {
            "Method": name,
            "Compile (s)": compiling,
            "Once (s)": once,
            "Each value (s)": each,
            "Median error": float(np.median(errors)),
            "Worst error": max(errors),
        }

    fit = timed(vmp_ray.fit, model, data, {axis.name: str(axis.rho) for axis in domain.axes})
    many, rows = [*map(domain.values, domain.quantiles(domain.even_shares(_OURS_TIMED)))], []
    for name, method in (("VMP", "auto"), ("The bare flow", "vmp")):
        sample = partial(fit.result.sample, method=method)
        calls = [timed(lambda psi=psi, sample=sample: bool(sample(DRAWS, **psi))) for psi in many]
        compiling = sum(part.compile_seconds for part in (fit, *calls))
        each = float(np.mean([part.seconds for part in calls]))
        draws = [sample(_SCORED_DRAWS, **psi) for psi in named]
        rows.append(row(name, compiling, fit.seconds, each, draws))
    for name, (fit_all, draw) in guides.items():
        for steps in _STEPS:
            fits = timed(fit_all, values, steps)
            each_fit = [jax.tree.map(itemgetter(n), fits.result) for n in range(_TIMED)]
            drawing = [timed(draw, parameters, DRAWS) for parameters in each_fit]
            each = fits.seconds / _TIMED + float(np.median([part.seconds for part in drawing]))
            compiling = fits.compile_seconds + drawing[0].compile_seconds
            draws = [draw(parameters, _SCORED_DRAWS) for parameters in each_fit]
            rows.append(row(f"{name}, {steps} steps", compiling, 0.0, each, draws))
    return rows


def _at_equal_error(vmp: dict[str, Any], rivals: list[dict[str, Any]], least: float) -> list[Ratio]:
    """Against the cheapest rival whose median error is as low, or else the most accurate."""
    equal = [rival for rival in rivals if rival["Median error"] <= vmp["Median error"]]
    if equal:
        best = min(equal, key=itemgetter("Each value (s)"))
        which = best["Method"]
    else:
        best = min(rivals, key=itemgetter("Median error"))
        which = f"{best['Method']}, which falls short"
    once, each, rival = vmp["Once (s)"], vmp["Each value (s)"], best["Each value (s)"]
    ratio = _VALUES * rival / (once + _VALUES * each)
    return [
        Ratio(f"{vmp['Method']}: SVI's time over ours, 1,000 values ({which})", ratio, least),
        Ratio("Its break-even values", break_even(once, each, rival)),
    ]


PARTS = {"svi": Part(against_svi)}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
