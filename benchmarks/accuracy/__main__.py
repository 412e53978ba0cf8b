"""Fits each benchmark model with the default settings, and measures its bare and default draws.

    cd benchmarks && python -m accuracy [GROUP_OR_NAME ...] [--posteriordb DIR] [--cache DIR]

The exit status is 1 if a default result is over 0.08 sd off with no warning.
"""

import os

os.environ.update(PJRT_NPROC="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy.cases import catalogue
from benchmarks.accuracy.measuring import measure
from benchmarks.tools import print_table

SILENT_LIMIT = 0.08


def by_case(rows: pd.DataFrame) -> dict[str, Any]:
    corrections = rows["rung"].value_counts()
    return {
        "Case": rows["case"].iloc[0],
        "Values": len(rows),
        "Bare, median": rows["bare"].median(),
        "Bare, worst": rows["bare"].max(),
        "Default, median": rows["error"].median(),
        "Default, worst": rows["error"].max(),
        "Rungs": ", ".join(f"{count} {correction}" for correction, count in corrections.items()),
        "Warned": int(rows["warned"].sum()),
        "Steps": rows["steps"].iloc[0],
        "Fit (s)": rows["fit"].iloc[0],
        "First sample (s)": rows["seconds"].iloc[0],
        "Later, median (s)": rows["seconds"].iloc[1:].median(),
    }


def by_verdict(name: str, errors: pd.Series) -> dict[str, Any]:
    counts = np.histogram(errors.clip(upper=1), [0, 0.05, SILENT_LIMIT, 0.2, 1])[0].tolist()
    bands = "Under 0.05", "0.05 to 0.08", "0.08 to 0.2", "Over 0.2"
    return {
        "Draws and verdict": name,
        **dict(zip(bands, counts, strict=True)),
        "Worst": errors.max(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="by default, every case")
    parser.add_argument("--posteriordb", type=Path, help="a folder of its data and quantiles")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the NUTS references")
    parser.add_argument("--processes", type=int, default=2, help="each uses one core")
    options = parser.parse_args()
    keys = catalogue(options.posteriordb, options.cache)
    tasks = [(key, options) for key in keys if not options.names or set(key) & set(options.names)]
    with ProcessPoolExecutor(options.processes, max_tasks_per_child=1) as pool:
        table = pd.DataFrame([row for rows in pool.map(measure, tasks) for row in rows])
    print_table([by_case(rows) for _, rows in table.groupby(["group", "case"], sort=False)])
    said = table["rung"] + np.where(table["warned"], ", warned", "")
    print_table(
        [by_verdict(f"vmp: {name}", own) for name, own in table["bare"].groupby(table["verdict"])]
        + [by_verdict(f"auto: {name}", own) for name, own in table["error"].groupby(said)]
    )
    return int(((table["error"] > SILENT_LIMIT) & ~table["warned"]).any())


if __name__ == "__main__":
    sys.exit(main())
