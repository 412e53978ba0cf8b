"""Unedited models, each fitted from a CSV and a short sweep, against plain NUTS.

Each is compared at both ends and the middle of its ranges. Error is the worst marginal's W1
distance in sds, and noise is the same between two samples of NUTS.
"""

import tempfile
import warnings
from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vmp_ray
from benchmarks.cases.as_written import CASES, by_hand, written
from benchmarks.cases.distances import between
from benchmarks.cases.plain_nuts import reference, tethered
from benchmarks.fits import ends_and_middle, fit_sweep
from benchmarks.tools import in_fresh_process, print_table
from vmp_ray.inference.draws.scalars import as_matrix, names_of


class Measured(NamedTuple):
    error: float  # of the worst marginal, in sds
    scalar: str
    noise: float  # the same between two samples of NUTS
    discrete: float  # the largest error in a discrete value's probability
    warned: int  # at so many of the three values


def measure(name: str, folder: Path, count: int, *overrides: str) -> Measured:
    case, sweep = written(name, folder)
    posterior = fit_sweep(sweep, *overrides)
    target = posterior._fit.plan.problem.target
    recovered = target.outline.discrete if case.recovered_by_numpyro else []
    nuts = reference(partial(tethered, by_hand(name, case), target.model.idle), recovered, count)
    found, floors, shares, warned = [], [], [], 0
    for psi in ends_and_middle(posterior):
        with warnings.catch_warnings(
            record=True, action="always", category=vmp_ray.TrustWarning
        ) as caught:
            draws = posterior.sample(count, **psi)
        warned += any(warning.category is vmp_ray.TrustWarning for warning in caught)
        truth = nuts({key: float(value) for key, value in psi.items()})
        # Another site has the values of an obs_mask that matter.
        sites = [
            s for s in truth if s not in target.outline.discrete and s not in target.model.idle
        ]
        ours, theirs = as_matrix(draws, sites), as_matrix(truth, sites)
        moving = np.ptp(theirs, axis=0) > 0
        scalars = np.array(names_of(draws, sites))[moving]
        found += zip(between(ours[:, moving], theirs[:, moving]), scalars, strict=True)
        floors.append(between(*np.split(theirs[:, moving], 2)).max() / np.sqrt(2))
        for site in recovered:
            drawn, expected = (
                x[site].reshape(count, -1, 1) == np.unique(truth[site]) for x in (draws, truth)
            )
            shares.append(np.abs(drawn.mean(axis=0) - expected.mean(axis=0)).max())
    return Measured(*max(found), max(floors), max(shares, default=0.0), warned)


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("names", nargs="*", metavar="MODEL", help=f"of {', '.join(CASES)}")
    parser.add_argument("--draws", type=int, default=20_000, help="an even number, at each value")
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in CASES:
            parser.error(f"there is no model '{name}'")
    columns, rows = ("Error", "Worst scalar", "Noise", "Discrete error", "Warned"), []
    with tempfile.TemporaryDirectory() as folder:
        for name in options.names or CASES:
            found = in_fresh_process(measure, name, Path(folder), options.draws)
            rows.append({"Model": name, **dict(zip(columns, found, strict=True))})
    print_table(rows)
    return 0
