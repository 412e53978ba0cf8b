"""One case's errors and times, at each of its values."""

import argparse
import logging
import sys
import time
import warnings
from typing import Any

import numpy as np

import vmp_ray
from benchmarks.accuracy.cases import catalogue
from benchmarks.tools import steps_of
from vmp_ray.api import drawing
from vmp_ray.api.drawing import Options

DRAWS = 10_000


def measure(task: tuple[tuple[str, str], argparse.Namespace]) -> list[dict[str, Any]]:
    (group, name), options = task
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    case, began = catalogue(options.posteriordb, options.cache)[group, name](), time.process_time()
    fitted, rows = case.fit(), []
    facts = {"group": group, "case": name, "fit": time.process_time() - began}
    facts["steps"] = steps_of(fitted)
    for psi, error in case.values(fitted):
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            draws, correction = drawing.sample(
                fitted._fit, DRAWS, 0, Options("auto", False, False, None, None), psi
            )
        seconds = time.process_time() - began
        doubts = [str(own.message) for own in caught if own.category is vmp_ray.TrustWarning]
        corrector, vector = fitted._fit.corrector, fitted._fit.plan.problem.psi(psi)
        bare = corrector.fit.draws(vector, DRAWS, np.random.default_rng(0))
        row = {
            "verdict": corrector.need(vector).verdict,
            "bare": error({site: bare[site] for site in draws}),
            "rung": correction,
        }
        row |= {"error": error(draws), "warned": bool(doubts), "seconds": seconds}
        shown = (f"{x:.3g}" if isinstance(x, float) else x for x in (*psi.values(), *row.values()))
        print(name, facts["steps"], *shown, *doubts, file=sys.stderr, flush=True)
        rows.append(facts | row)
    return rows
