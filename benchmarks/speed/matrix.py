"""What a matrix of 24 short cells costs, beyond its fits and one compilation for each shape.

The command has one worker. Its rival is a loop over the same fits in one process, with no Ray and
no files, which then goes on to the comparisons. Both are wall times, from a process's start.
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


def _in_a_loop(began: float) -> tuple[float, float, float]:
    """The seconds of the fits, of compiling the comparisons, and of running them."""
    from vmp_ray.api.matrix_planning import read_matrix
    from vmp_ray.store.units import InMemory
    from vmp_ray.study.state import StudyState
    from vmp_ray.sweep.sweep_file import read_tree
    from vmp_ray.units.base import run_here
    from vmp_ray.units.engine import Engine
    from vmp_ray.units.stopwatch import Stopwatch

    cells = read_matrix(read_tree("gap-study", _SETTINGS)).cells
    engine = Engine(cells[0].plan.problem)
    states = [StudyState(cell.plan, InMemory({})) for cell in cells]

    def run_what_is_ready() -> None:
        for state in states:
            for unit in state.units():
                if not state.has(unit.key):
                    needed = {key: state.get(key) for key in unit.needs}
                    state.put(unit.key, run_here(unit, engine, needed))

    run_what_is_ready()
    fits = time.time() - began
    with (clock := Stopwatch()).running():
        run_what_is_ready()
    return fits, clock.timing.compile_seconds, clock.timing.seconds


def cells() -> list[Ratio]:
    fits, compiling, comparing = in_fresh_process(_in_a_loop, time.time(), one_core=False)
    began = time.time()
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "vmp_ray", "run", "gap-study", *_SETTINGS, "--out", folder]
        subprocess.run(line, check=True, capture_output=True)
    whole = time.time() - began
    headings = "Fits (s)", "Compiling comparisons (s)", "Comparisons (s)", "The command (s)"
    print_table([dict(zip(headings, (fits, compiling, comparing, whole), strict=True))])
    return [
        Ratio("A matrix over its fits and their compilation", whole / fits, most=1.3),
        Ratio("Over its fits and all compilation", whole / (fits + compiling)),
        Ratio("Over all its work in a plain loop", whole / (fits + compiling + comparing)),
    ]


PARTS = {"matrix": Part(cells, one_core=False)}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
