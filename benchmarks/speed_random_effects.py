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
from vmp_ray.inference.comparison import break_even
from vmp_ray.models.random_effects import model

_TIMED, _VALUES, _SCORED_DRAWS = 10, 1000, 20_000
_STEPS = (500, 2000, 8000)
_GUIDES = {  # each with its first learning rate
    "AutoNormal": (autoguide.AutoNormal, 0.05),
    "AutoMultivariateNormal": (autoguide.AutoMultivariateNormal, 0.03),
    "AutoIAFNormal": (autoguide.AutoIAFNormal, 0.01),
    "AutoBNAFNormal": (autoguide.AutoBNAFNormal, 0.03),
}


def against_svi() -> list[Ratio]:
    warnings.simplefilter("ignore", vmp_ray.TrustWarning)
    inputs, problem = read_inputs("random-effects")
    domain, observed = problem.domain, inputs.data["Y"]
    values = domain.quantiles(domain.even_shares(_TIMED))
    named = [domain.values(psi) for psi in values]
    truths = [marginals(observed.T, **psi) for psi in named]

    def row(name: str, steps: int, compiling: float, once: float, each: float, draws: Any) -> Any:
        errors = list(map(worst_error, draws, truths))
        return {
            **{"Method": name, "Steps": steps, "Compile (s)": compiling, "Once (s)": once},
            **{"Each value (s)": each, "Median error": float(np.median(errors))},
            "Worst error": max(errors),
        }

    fit = timed(vmp_ray.fit, model, inputs.data, {axis.name: str(axis.rho) for axis in domain.axes})
    first = timed(fit.result.sample, DRAWS, **domain.middle)
    each = timed(lambda: [fit.result.sample(DRAWS, **psi) for psi in named]).seconds / _TIMED
    compiling, once = fit.compile_seconds + first.compile_seconds, fit.seconds + first.seconds
    draws = [fit.result.sample(_SCORED_DRAWS, **psi) for psi in named]
    vmp, rivals = row("VMP", inputs.sweep.train.steps, compiling, once, each, draws), []

    for name, (guide, rate) in _GUIDES.items():
        make = partial(guide, init_loc_fn=init_to_feasible)
        fit_all, draw = svi_at_each(make, rate, observed, values[0])
        warm = timed(lambda: draw(jax.tree.map(itemgetter(0), fit_all(values, 1)), DRAWS))  # noqa: B023
        for steps in _STEPS:
            fits = timed(fit_all, values, steps)
            own = [jax.tree.map(itemgetter(n), fits.result) for n in range(_TIMED)]
            seconds = fits.seconds / _TIMED + timed(draw, own[0], DRAWS).seconds
            draws = [draw(parameters, _SCORED_DRAWS) for parameters in own]
            rivals.append(row(name, steps, warm.compile_seconds, 0.0, seconds, draws))
    print(f"SVI fits {_TIMED} values from rho side by side. Its time for more is extrapolated.\n")
    print_table([vmp, *rivals])

    ratios = []
    for error in ("Median error", "Worst error"):
        equal = [rival for rival in rivals if rival[error] <= vmp[error]]
        best = min(equal or rivals, key=itemgetter("Each value (s)" if equal else error))
        which = f"{best['Method']}, {best['Steps']} steps" + (
            "" if equal else ", which falls short"
        )
        ratio = _VALUES * best["Each value (s)"] / (once + _VALUES * each)
        ratios += [
            Ratio(f"SVI over VMP, 1,000 values, at equal {error.lower()} ({which})", ratio),
            Ratio("Its break-even values", break_even(once, each, best["Each value (s)"])),
        ]
    return ratios
