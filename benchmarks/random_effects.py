"""Scores finished `random-effects` runs: the exact log evidence at the chosen psi, and its maximum.

    python benchmarks/random_effects.py DIR [DIR ...]

The exit status is 1 if a choice is more than 0.1 below the maximum.
"""

import sys

import numpy as np
from scipy import optimize, special, stats

import vmp_ray

_LOG_SIGMA = np.linspace(-7, 7, 2801)


def log_evidence(groups: list[np.ndarray], m: float, s: float, g1: float, g2: float) -> float:
    """Each group's mean integrates out in closed form, and its sd on a grid."""
    sigma, step = np.exp(_LOG_SIGMA), _LOG_SIGMA[1] - _LOG_SIGMA[0]
    prior = stats.invgamma(g1, scale=g2).logpdf(sigma) + _LOG_SIGMA + np.log(step)
    total = 0.0
    for y in groups:
        n = len(y)
        spread = -(n - 1) * np.log(2 * np.pi * sigma**2) - np.log(n) - n * y.var() / sigma**2
        centre = stats.norm.logpdf(y.mean(), m, np.sqrt(s**2 + sigma**2 / n))
        total += special.logsumexp(prior + spread / 2 + centre)
    return float(total)


def main() -> int:
    missed = False
    for directory in sys.argv[1:]:
        study = vmp_ray.load(directory)
        data = study._plan.problem.target.data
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


if __name__ == "__main__":
    sys.exit(main())
