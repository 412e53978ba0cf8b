"""A whole range of a prior over 100 imputations of 5,000 values, against NUTS at one prior.

Ours is `fit`, its sensitivity curves, and 4,000 draws at each of 20 values. The rival is NumPyro's
NUTS with 1,000 + 1,000 steps for each imputation, compiled once. Each side runs in a fresh process
on one core, and its CPU time includes compilation, but not imports.
"""

import argparse
import logging
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases.upstream_cases import imputed, nuts_for_each, regression
from benchmarks.tools import in_fresh_process, print_table
from vmp_ray import fit

_DATA, _UPSTREAM = imputed(100, 5000)


def _ours() -> None:
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    fitted = fit(regression, _DATA, {"scale": "LogUniform(0.01, 10)"}, upstream=_UPSTREAM)
    fitted.sensitivity()
    for scale in np.geomspace(0.01, 10, 20):
        fitted.sample(4000, sites=["intercept", "slope", "noise"], scale=scale)


def _nuts() -> None:
    nuts_for_each(_DATA["y"], _UPSTREAM["x"])(1.0)


def _seconds(work: Callable[[], None]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    parser.parse_args(arguments)
    ours, theirs = (in_fresh_process(_seconds, x, one_core=True) for x in (_ours, _nuts))
    print_table([{"ours (s)": ours, "NUTS (s)": theirs, "ratio": ours / theirs, "target": 1}])
    return int(ours > theirs)
