"""A whole audit of a multilevel Bambi model, over one fit of it by `pm.sample` with nutpie.

Each side runs in a fresh process on one core, with empty compilation caches. Its CPU time counts
from after the imports of Bambi. nutpie runs four chains of 1,000 + 1,000 steps.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tools import in_fresh_process, print_table

_ROWS, _GROUPS = 919, 85


def _model() -> Any:
    import bambi

    rng = np.random.default_rng(0)
    group, x = rng.integers(_GROUPS, size=_ROWS), rng.binomial(1, 0.2, _ROWS)
    y = 1.5 + rng.normal(0, 0.35, _GROUPS)[group] - 0.7 * x + rng.normal(0, 0.75, _ROWS)
    table = pd.DataFrame({"y": y, "x": x, "g": [f"g{number}" for number in group]})
    return bambi.Model("y ~ x + (1|g)", table)


def _audit(model: Any) -> None:
    import vmp_ray

    vmp_ray.audit(model, claims="x < 0")


def _nutpie(model: Any) -> None:
    model.fit(inference_method="nutpie", tune=1000, chains=4, cores=1, progressbar=False)


def _seconds(work: Callable[[Any], None]) -> float:
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        model, began = _model(), time.process_time() + sum(os.times()[2:4])
        work(model)
        return time.process_time() + sum(os.times()[2:4]) - began


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    parser.parse_args(arguments)
    ours, theirs = (in_fresh_process(_seconds, x, one_core=True) for x in (_audit, _nutpie))
    print_table([{"audit (s)": ours, "nutpie (s)": theirs, "ratio": ours / theirs, "target": 2}])
    return int(ours > 2 * theirs)
