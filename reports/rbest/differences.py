"""From a run of design.yaml: the difference that gives 80% power, beside the exact one."""

import sys

import numpy as np
from scipy import optimize

import vmp_ray
from benchmarks.cases import borrowing_exact
from benchmarks.tools import print_table

CONTROL_RATE, POWER = 0.2586, 0.8
DIFFERENCES = np.array([0.27, 0.298, 0.33, 0.368, 0.4])  # of the sweep's truths
COMPONENTS = (0.6167463, 19.1916387, 57.7779318), (0.3832537, 3.5278745, 9.3735980)


def exact_difference(w: float) -> float:
    prior = [*((weight * (1 - w), a, b) for weight, a, b in COMPONENTS), (w, 1, 1)]
    chances = borrowing_exact.probabilities(prior, 6, (0.5, 1), 24)

    def excess(difference: float) -> float:
        return borrowing_exact.rate(chances, CONTROL_RATE, CONTROL_RATE + difference, 0.95) - POWER

    return optimize.brentq(excess, 0.1, 0.6)


def main(run: str) -> None:
    rows = []
    for w, curve in vmp_ray.load(run).tables["operating"].query("level == 0.95").groupby("w"):
        difference, se = np.interp(POWER, curve["rate"], DIFFERENCES), curve["se"].mean()
        low, high = np.interp([POWER - se, POWER + se], curve["rate"], DIFFERENCES)
        row = {"w": w, "difference": difference, "se": (high - low) / 2}
        powers = {f"power at {x}": y for x, y in zip(DIFFERENCES, curve["rate"], strict=True)}
        rows.append(row | {"exact": exact_difference(w)} | powers)
    print_table(rows)


if __name__ == "__main__":
    main(sys.argv[1])
