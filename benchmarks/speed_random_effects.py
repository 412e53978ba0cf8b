"""On random effects: one VMP against NumPyro's SVI at each value, at equal error."""

from speed_tools import Ratio, print_table, timed, use_one_core

use_one_core()

import warnings
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from numpyro.infer import autoguide, init_to_feasible

import vmp_ray
from numpyro_baselines import DRAWS, svi_at_each
from random_effects_exact import marginals, worst_error
from vmp_ray.config.inputs import read_inputs
from vmp_ray.inference.psi.domain import Domain
from vmp_ray.models.random_effects.random_effects import model
from vmp_ray.study.tables import break_even

_TIMED, _VALUES, _SCORED_DRAWS = 10, 1000, 20_000
_STEPS = (500, 2000, 8000)
_RHOS = {
    "the paper's rho": (),
    "a narrow rho": (
        "m=Uniform(-1, 1)",
        "s=Uniform(0.5, 2)",
        "g1=Uniform(1, 3)",
        "g2=Uniform(0.25, 1)",
    ),
}
_GUIDES = {  # each with its first learning rate
    "AutoNormal": (autoguide.AutoNormal, 0.05),
    "AutoMultivariateNormal": (autoguide.AutoMultivariateNormal, 0.03),
    "AutoIAFNormal": (autoguide.AutoIAFNormal, 0.01),
    "AutoBNAFNormal": (autoguide.AutoBNAFNormal, 0.03),
}


def against_svi() -> list[Ratio]:
    warnings.simplefilter("ignore", vmp_ray.TrustWarning)
    sweeps = {
        name: read_inputs("random-effects", [f"hyperparameters.{pair}" for pair in changes])
        for name, changes in _RHOS.items()
    }
    inputs, problem = next(iter(sweeps.values()))
    observed, guides = inputs.data.values["Y"], {}
    for name, (guide, rate) in _GUIDES.items():
        make = partial(guide, init_loc_fn=init_to_feasible)
        guides[name] = svi_at_each(make, rate, observed, problem.domain.median)
    print(f"SVI fits {_TIMED} values from rho side by side. Its time for more is extrapolated.\n")
    ratios = []
    for name, (_, problem) in sweeps.items():
        vmp, *rivals = rows = _rows(problem.domain, inputs.data.values, guides)
        print(f"With {name}:\n")
        print_table(rows)
        ratios += _at_equal_error(name, vmp, rivals)
    return ratios


def _rows(domain: Domain, data: Any, guides: dict[str, Any]) -> list[dict[str, Any]]:
    values = domain.quantiles(domain.even_shares(_TIMED))
    named = [domain.values(psi) for psi in values]
    truths = [marginals(data["Y"].T, **psi) for psi in named]

    def row(name: str, compiling: float, once: float, each: float, draws: Any) -> Any:
        errors = list(map(worst_error, draws, truths))
        return {
            **{"Method": name, "Compile (s)": compiling, "Once (s)": once, "Each value (s)": each},
            **{"Median error": float(np.median(errors)), "Worst error": max(errors)},
        }

    fit = timed(vmp_ray.fit, model, data, {axis.name: str(axis.rho) for axis in domain.axes})
    first = timed(fit.result.sample, DRAWS, **domain.middle)
    each = timed(lambda: [fit.result.sample(DRAWS, **psi) for psi in named]).seconds / _TIMED
    compiling, once = fit.compile_seconds + first.compile_seconds, fit.seconds + first.seconds
    draws = [fit.result.sample(_SCORED_DRAWS, **psi) for psi in named]
    rows = [row("VMP", compiling, once, each, draws)]
    for name, (fit_all, draw) in guides.items():
        for steps in _STEPS:
            fits = timed(fit_all, values, steps)
            own = [jax.tree.map(itemgetter(n), fits.result) for n in range(_TIMED)]
            drawing = [timed(draw, parameters, DRAWS) for parameters in own]
            each = fits.seconds / _TIMED + float(np.median([part.seconds for part in drawing]))
            compiling = fits.compile_seconds + drawing[0].compile_seconds
            draws = [draw(parameters, _SCORED_DRAWS) for parameters in own]
            rows.append(row(f"{name}, {steps} steps", compiling, 0.0, each, draws))
    return rows


def _at_equal_error(rho: str, vmp: dict[str, Any], rivals: list[dict[str, Any]]) -> list[Ratio]:
    """Against the cheapest rival whose median error is as low, or else the most accurate."""
    equal = [rival for rival in rivals if rival["Median error"] <= vmp["Median error"]]
    best = min(equal or rivals, key=itemgetter("Each value (s)" if equal else "Median error"))
    which = best["Method"] + ("" if equal else ", which falls short")
    once, each, rival = vmp["Once (s)"], vmp["Each value (s)"], best["Each value (s)"]
    ratio = _VALUES * rival / (once + _VALUES * each)
    return [
        Ratio(f"SVI over VMP, 1,000 values, with {rho} ({which})", ratio),
        Ratio("Its break-even values", break_even(once, each, rival)),
    ]
