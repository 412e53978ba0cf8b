"""Bare and corrected draws against exact ones, on random effects over the paper's ranges.

python benchmarks/correction.py
"""

import time
import warnings

import numpy as np

import vmp_ray
from random_effects_exact import marginals, worst_error
from speed_tools import print_table
from vmp_ray.config.inputs import read_inputs
from vmp_ray.inference.correction.ladder import rung_for
from vmp_ray.models.random_effects.random_effects import model

VALUES, DRAWS = 24, 10_000


def main() -> None:
    inputs, problem = read_inputs("random-effects")
    data, domain, rows = inputs.data.values, problem.domain, []
    fitted = vmp_ray.fit(model, data, {axis.name: str(axis.rho) for axis in domain.axes})
    for psi in domain.quantiles(domain.even_shares(VALUES)):
        truth, row = marginals(data["Y"].T, **domain.values(psi)), {}
        for method in ("vmp", "auto"):
            began, options = time.perf_counter(), {"category": vmp_ray.TrustWarning}
            with warnings.catch_warnings(record=True, action="always", **options) as caught:
                draws = fitted.sample(DRAWS, method=method, **domain.values(psi))
            seconds = time.perf_counter() - began
            warned = any(own.category is vmp_ray.TrustWarning for own in caught)
            row |= {method: worst_error(draws, truth), f"{method} warned": warned}
        rows.append(row | {"Rung": rung_for(fitted._vmp, psi), "Seconds": seconds})
    print_table(rows)
    for name in ("vmp", "auto", "Seconds"):
        own = [row[name] for row in rows]
        print(f"{name}: median {np.median(own):.3g}, largest {max(own):.3g}")


if __name__ == "__main__":
    main()
