"""Bare and corrected draws of every model, against exact answers and long NUTS runs.

Each model is fitted with the default settings. The groups are posteriordb, targets, large, hard
and written. The exit status is 1 if a default result is over 0.06 sd off with no warning.
"""

import logging
import sys
import time
import warnings
from argparse import ArgumentParser, Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vmp_ray
from benchmarks.accuracy.suite_cases import cases_by_group_and_name
from benchmarks.fits import anchors_of, default_draws, steps_of
from benchmarks.tools import print_table

DRAWS = 10_000
SILENT_LIMIT = 0.06


def measure(options: Namespace, key: tuple[str, str]) -> list[dict[str, Any]]:
    """One case's errors and times, in a row for each of its values."""
    group, name = key
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    case = cases_by_group_and_name(options.posteriordb, options.cache)[key]()
    began = time.process_time()
    fitted, rows = case.fit(), []
    facts = {"group": group, "case": name, "fit": time.process_time() - began}
    facts |= {"steps": steps_of(fitted), "anchors": anchors_of(fitted)}
    for psi, error in case.values(fitted):
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            draws, correction = default_draws(fitted, DRAWS, psi)
        seconds = time.process_time() - began
        doubts = [str(said.message) for said in caught if said.category is vmp_ray.TrustWarning]
        posterior, vector = fitted._fit.posterior, fitted._fit.plan.problem.psi(psi)
        verdict, bare = "no flow", np.nan
        if posterior.has_flow:
            verdict = posterior.need(tuple(vector.tolist())).verdict
            of_flow = posterior.fit.draws(vector, DRAWS, np.random.default_rng(0), [*draws])
            bare = error({site: of_flow[site] for site in draws})  # in the model's order
        row = {
            "verdict": verdict,
            "bare": bare,
            "correction": correction,
            "error": error(draws),
            "warned": bool(doubts),
            "seconds": seconds,
        }
        shown = (f"{x:.3g}" if isinstance(x, float) else x for x in (*psi.values(), *row.values()))
        print(name, facts["steps"], *shown, *doubts, file=sys.stderr, flush=True)
        rows.append(facts | row)
    return rows


def by_case(rows: pd.DataFrame) -> dict[str, Any]:
    corrections = rows["correction"].value_counts()
    return {
        "Case": rows["case"].iloc[0],
        "Values": len(rows),
        "Bare, median": rows["bare"].median(),
        "Bare, worst": rows["bare"].max(),
        "Default, median": rows["error"].median(),
        "Default, worst": rows["error"].max(),
        "Corrections": ", ".join(f"{count} {name}" for name, count in corrections.items()),
        "Warned": int(rows["warned"].sum()),
        "Steps": rows["steps"].iloc[0],
        "Anchors": rows["anchors"].iloc[0],
        "Fit (s)": rows["fit"].iloc[0],
        "First sample (s)": rows["seconds"].iloc[0],
        "Later, median (s)": rows["seconds"].iloc[1:].median(),
    }


def by_verdict(name: str, errors: pd.Series) -> dict[str, Any]:
    counts = np.histogram(errors.clip(upper=1), [0, 0.05, SILENT_LIMIT, 0.2, 1])[0].tolist()
    bands = "Under 0.05", "0.05 to 0.06", "0.06 to 0.2", "Over 0.2"
    return {
        "Draws and verdict": name,
        **dict(zip(bands, counts, strict=True)),
        "Worst": errors.max(),
    }


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("names", nargs="*", metavar="GROUP_OR_CASE", help="by default, every case")
    parser.add_argument("--posteriordb", type=Path, help="a folder of its data and quantiles")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the NUTS references")
    parser.add_argument("--processes", type=int, default=2, help="each uses one core")
    options = parser.parse_args(arguments)
    keys = list(cases_by_group_and_name(options.posteriordb, options.cache))
    for name in options.names:
        if not any(name in key for key in keys):
            parser.error(f"there is no group or case '{name}'. Does it need --posteriordb?")
    if options.names:
        keys = [key for key in keys if set(key) & set(options.names)]
    with ProcessPoolExecutor(options.processes, max_tasks_per_child=1) as pool:
        measured = pool.map(partial(measure, options), keys)
        table = pd.DataFrame([row for rows in measured for row in rows])
    print_table([by_case(rows) for _, rows in table.groupby(["group", "case"], sort=False)])
    said = table["correction"] + np.where(table["warned"], ", warned", "")
    bare, default = table["bare"].groupby(table["verdict"]), table["error"].groupby(said)
    print_table(
        [by_verdict(f"vmp: {name}", errors) for name, errors in bare]
        + [by_verdict(f"auto: {name}", errors) for name, errors in default]
    )
    return int(((table["error"] > SILENT_LIMIT) & ~table["warned"]).any())
