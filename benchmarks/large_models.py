"""Fits large models with the default settings, and measures them against their closed forms.

python benchmarks/large_models.py [CASE ...]
"""

import os
import sys
import warnings

os.environ.update(PJRT_NPROC="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import vmp_ray
from large_cases import CASES, errors


def measure(name):
    case = CASES[name]()
    y, rho = case.simulate(), {"s": "LogUniform(0.5, 3)"}
    smi = {"temper": {"eta": ["Y"]}, "local": case.local} if case.local else {}
    rho |= {"eta": "Uniform(0, 1)"} if smi else {}
    posterior = vmp_ray.fit(case.model, {"y": y}, rho, **smi)
    bayes = {"eta": 1} if smi else {}
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        found = [errors(case, y, s, posterior.sample(8000, s=s, **bayes)) for s in (0.5, 1.2, 3)]
    shift, low, high = np.transpose(found)
    is_flagged = any("doubtful" in str(doubt.message) for doubt in doubts)
    print(
        f"{name}: means within {shift.max():.2f} sd; sds {low.min():.2f} to {high.max():.2f} "
        f"of the exact ones; {'flagged' if is_flagged else 'not flagged'} as doubtful"
    )


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        measure(chosen)
