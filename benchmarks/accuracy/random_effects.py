"""Finished `random-effects` runs: the exact log evidence at their choices of psi.

The exit status is 1 if a choice is more than 0.1 below the maximum.
"""

from argparse import ArgumentParser

import numpy as np
from scipy import optimize

import vmp_ray
from benchmarks.cases.random_effects_exact import log_evidence


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("runs", nargs="+", metavar="DIR", help="a run's directory")
    missed = False
    for directory in parser.parse_args(arguments).runs:
        study = vmp_ray.load(directory)
        data = study._fit.plan.problem.target.model.data
        groups = [y[kept] for y, kept in zip(data["Y"].T, data["present"].T, strict=True)]
        best = optimize.minimize(
            lambda x, groups=groups: -log_evidence(groups, x[0], *np.exp(x[1:])), np.zeros(4)
        )
        chosen = study.select("elbo")
        exact = log_evidence(groups, **chosen.psi)
        print(
            f"{directory}: chose { ({name: round(x, 3) for name, x in chosen.psi.items()}) }, with "
            f"ELBO {chosen.value:.3f}; exact {exact:.3f}, {-best.fun - exact:.3f} below the maximum"
        )
        missed |= -best.fun - exact > 0.1
    return int(missed)
