"""Cut posteriors from upstream draws: HPV, a chain of two cuts, and imputed regressions.

The first two have exact answers, and the others one run of NUTS for each imputation. The exit
status is 1 if a marginal is 0.05 sd off or more.
"""

import argparse
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import vmp_ray
from benchmarks.cases import distances, hpv_exact, upstream_cases
from benchmarks.cases.upstream_cases import imputed, nuts_for_each, regression
from benchmarks.tools import print_table
from vmp_ray.models.hpv.hpv import model as hpv_model

_DRAWS, _LIMIT, _SCALES = 20_000, 0.05, (0.01, 0.03, 1.0)
Errors = Iterator[tuple[str, float]]


def hpv() -> Errors:
    Z, N = hpv_exact.Z, hpv_exact.N
    data = {"Z": Z, "N": N, "Y": hpv_exact.Y, "T": 1000 * hpv_exact.EXPOSURE}
    delta = np.random.default_rng(0).beta(1 + Z, 1 + N - Z, (_DRAWS, len(Z)))
    draws = vmp_ray.fit(hpv_model, data, upstream={"delta": delta}).sample(
        _DRAWS, sites=["delta", "theta1", "theta2"]
    )
    yield f"{_DRAWS:,} Beta draws", hpv_exact.worst_error(draws, hpv_exact.exact((0, 1, 1)))


def chain() -> Errors:
    first = {"a": np.random.default_rng(0).normal(size=_DRAWS)}
    second = vmp_ray.fit(upstream_cases.middle, upstream=first).to_arviz(_DRAWS)
    draws = vmp_ray.fit(upstream_cases.last, upstream=second).sample(_DRAWS)
    for site, (mean, sd) in upstream_cases.CHAIN.items():
        quantiles = stats.norm.ppf(distances.LEVELS, mean, sd)
        yield site, float(distances.from_quantiles(draws[site], quantiles, sd))


def _regression(rows: int, size: int, scales: tuple[float, ...], each: int) -> Errors:
    data, upstream = imputed(rows, size)
    fitted = vmp_ray.fit(regression, data, {"scale": "LogUniform(0.01, 10)"}, upstream=upstream)
    reference = nuts_for_each(data["y"], upstream["x"], each)
    for scale in scales:
        exact = reference(scale)
        draws = fitted.sample(_DRAWS, sites=list(exact), scale=scale)
        worst = max(float(distances.between(draws[site], exact[site])) for site in exact)
        yield f"{rows:,} rows of {size:,}, scale {scale:g}", worst


def imputations() -> Errors:
    yield from _regression(100, 5000, _SCALES, 500)


def many_rows() -> Errors:
    yield from _regression(4000, 1000, _SCALES[1:2], 20)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    cases = {case.__name__: case for case in (hpv, chain, imputations, many_rows)}
    parser.add_argument("cases", nargs="*", default=list(cases), metavar="CASE")
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    worst = 0.0
    for name in parser.parse_args(arguments).cases:
        began, rows = time.monotonic(), list[dict[str, Any]]()
        for label, error in cases[name]():
            rows.append(
                {"case": name, "at": label, "error": error, "seconds": time.monotonic() - began}
            )
            worst = max(worst, error)
        print_table(rows)
    return int(worst >= _LIMIT)
