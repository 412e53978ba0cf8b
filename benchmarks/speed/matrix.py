"""What a matrix of 24 short cells costs, beyond its fits and one compilation for each shape.

The command has one worker. Its rival is a loop over the same fits in one process, with no Ray, no
files and no comparisons. Both are wall times, from the start of a process.
"""

import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser

from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.tools import in_fresh_process, print_table

_SETTINGS = [
    "matrix={flow.width: [8, 48], train.steps: [250, 500, 1000], train.seed: [0, 1, 2, 3]}",
    "compare={at: {eta: 0.3, c1: 1, c2: 1}, methods: vp, seeds: 1}",
    "resources.workers=1",
    "wandb.mode=offline",
]


def _only_fits() -> None:
    from vmp_ray.api.matrix_planning import read_matrix
    from vmp_ray.sweep.sweep_file import read_tree
    from vmp_ray.units.base import run_here
    from vmp_ray.units.engine import Engine

    cells = read_matrix(read_tree("gap-study", _SETTINGS)).cells
    engine = Engine(cells[0].plan.problem)
    for _, _, plan in cells:
        for at in (None, *plan.points):
            run_here(plan.fit(at, 0, {}), engine)


def cells() -> list[Ratio]:
    began = time.monotonic()
    in_fresh_process(_only_fits, one_core=False)
    fits, began = time.monotonic() - began, time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "vmp_ray", "run", "gap-study", *_SETTINGS, "--out", folder]
        subprocess.run(line, check=True, capture_output=True)
    whole = time.monotonic() - began
    print_table([{"The fits, compiled once for each shape (s)": fits, "The command (s)": whole}])
    return [Ratio("A matrix over its fits", whole / fits, most=1.3)]


PARTS = {"matrix": Part(cells, one_core=False)}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
