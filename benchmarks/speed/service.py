"""Whole commands: what Ray and W&B cost, and what the cache and a second worker gain."""

import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vmp_ray
from benchmarks.cases.hpv_exact import PUBLISHED, exact, worst_error
from benchmarks.fits import PLAIN
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.speed.timing import run_sweep, timed
from benchmarks.tools import ROOT, print_table
from vmp_ray.api.planning import read_plan
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.training.trainer import Trainer
from vmp_ray.store.files import read_record

_RELEASE, _TURNS = "355ccbb", 2
_TRIALS = 7
_REFITS = 23
_REGRESSION = """
import numpyro, numpyro.distributions as dist
def model(x, y):
    mean = numpyro.sample("a", dist.Normal(0, 5))
    for n, column in enumerate(x.T):
        mean += numpyro.sample(f"b{n}", dist.Normal()) * column
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.Exponential())), obs=y)
"""
_SPIN = """
import time, numpy as np
x, count, end = np.ones((64, 48), "f"), 0, time.monotonic() + 3
while time.monotonic() < end:
    x, count = np.tanh(x @ x[:48]), count + 1
print(count)
"""


def _metas(run: Path, pattern: str = "*") -> list[dict[str, Any]]:
    """In the order in which they were stored, each with the time."""
    paths = sorted(run.glob(f"units/{pattern}.npz"), key=lambda path: path.stat().st_mtime)
    return [read_record(path).meta | {"stored": path.stat().st_mtime} for path in paths]


def against_release() -> list[Ratio]:
    """`vmp-ray run survey`, in turn with an earlier commit's, which git takes out of history."""
    rows = []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as runs:
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", "vmp_ray"], cwd=folder, check=True
        )
        for turn in range(_TURNS):
            rows.append({})
            for name, code in ((_RELEASE, folder), ("Now", str(ROOT))):
                usage = run_sweep("survey", Path(runs, f"{name}-{turn}"), PYTHONPATH=code)
                rows[-1][f"{name} (s)"] = usage.seconds
    print_table(rows)
    before, now = np.sum([list(row.values()) for row in rows], axis=0)
    return [Ratio(f"The survey's wall time, over that of {_RELEASE}", now / before, most=0.4)]


def audits() -> list[Ratio]:
    """`vmp-ray audit` of linear regressions in which every parameter has a separate prior."""
    rows, examples = [], ROOT / "examples"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        example = f"{examples}/yields.py:model", f"{examples}/plots.csv"
        ten, twenty = (_regression(folder, count) for count in (10, 20))
        cases = {
            "The README's, with its claim": (*example, "claims=fertiliser > 0"),
            "Ten priors": ten,
            "Ten priors, and a claim": (*ten, "claims=b0 > 0"),
            "Twenty priors": twenty,
        }
        for number, (case, (model, *rest)) in enumerate(cases.items()):
            usage = run_sweep(model, folder / f"run-{number}", *rest, command="audit")
            rows.append({"Audit": case, "Wall time (s)": usage.seconds})
    print_table(rows)
    return [Ratio(f"{x['Audit']}, in minutes", x["Wall time (s)"] / 60, most=1) for x in rows[:3]]


def _regression(folder: Path, count: int) -> tuple[str, str]:
    """One slope is near 0, and one is far out in its prior."""
    rng = np.random.default_rng(1)
    x, slopes = rng.normal(size=(120, count - 2)), rng.normal(0, 0.6, count - 2)
    x[:, 1] += 0.7 * x[:, 0]
    slopes[[0, 2]] = 0.22, 3.5
    np.savez(folder / f"{count}.npz", x=x, y=1 + x @ slopes + rng.normal(0, 1.2, len(x)))
    (folder / "regression.py").write_text(_REGRESSION)
    return f"{folder}/regression.py:model", f"{folder}/{count}.npz"


def warm_trial() -> list[Ratio]:
    # The trials are all alike and none is cut, so each does what the bare loop does.
    search = f"{{trials: {_TRIALS}, steps: 3000, grace: 1, space: {{train.clip: [10]}}}}"
    overrides = ["compare=null", "search=null", f"search={search}", "train.steps=50"]
    plan = read_plan("hpv", overrides)[1]
    recipe, tracked = plan.searches["vmp"].recipe({}), plan.searches["vmp"].tracked
    trainer = Trainer(plan.problem)
    training = trainer.begin(recipe, tracked)
    with precision(plan.problem.x64):
        chunks = jax.device_put([training.batches(n) for n in range(recipe.train.steps // 50)])
        initial, preconditioner = jax.device_put(
            (training._state, training.approximation.preconditioner)
        )
    program = trainer.chunk_program(recipe.flow, recipe.train.optimizer)

    def bare() -> Any:
        state = initial
        with precision(plan.problem.x64):
            for batches in chunks:
                state, _ = program(state, preconditioner, batches, training.limits)
        return state

    loops = [timed(bare) for _ in range(3)]
    with tempfile.TemporaryDirectory() as folder:
        run_sweep("hpv", Path(folder, "run"), *overrides, "resources.workers=1")
        trials = _metas(Path(folder, "run"), "trial-*")
    loops += [timed(bare) for _ in range(3)]
    training._state = loops[-1].result
    # A shared machine only ever adds time, so the ratio is of each side's fastest.
    sides = {
        "Bare loop": [loop.seconds for loop in loops],
        "Trial, end to end": np.diff([trial["stored"] for trial in trials]).tolist(),
    }
    compiling = loops[0].compile_seconds, trials[0]["compile_seconds"]
    ends = training.advance().metrics, trials[-1]["history"][-1]
    print_table(
        [
            {"3,000 steps": name, "Compile (s)": compiled, "Fastest (s)": min(seconds)}
            | {
                "Median (s)": float(np.median(seconds)),
                "Loss": f"{end['validation/stage_one']:.3f}",
            }
            for (name, seconds), compiled, end in zip(sides.items(), compiling, ends, strict=True)
        ]
    )
    bare_seconds, trial_seconds = map(min, sides.values())
    return [Ratio("A warm trial over the bare loop", trial_seconds / bare_seconds, most=1.2)]


def _machine_gain() -> float:
    """Two plain processes' arithmetic over one's. Virtual cores may share a real one."""

    def done(count: int) -> int:
        line = [sys.executable, "-c", _SPIN]
        processes = [subprocess.Popen(line, stdout=subprocess.PIPE) for _ in range(count)]
        return sum(int(process.communicate()[0]) for process in processes)

    return done(2) / done(1)


def cache_and_workers() -> list[Ratio]:
    etas = np.linspace(0, 1, _REFITS).round(3).tolist()
    refits = f"compare={{methods: [vp], seeds: 1, grid: {{eta: {etas}, c1: 1, c2: 1}}}}"
    runs = {
        "VMP alone, empty cache": (),
        "VMP alone, second run": (),
        f"With {_REFITS} refits, one worker": (refits, "resources.workers=1"),
        f"With {_REFITS} refits, two workers": (refits, "resources.workers=2"),
    }
    rows, gains, truths = [], [], [exact(psi) for psi in PUBLISHED]
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        for number, (name, overrides) in enumerate(runs.items()):
            run = Path(folder, f"run{number}")
            usage = run_sweep("hpv", run, *PLAIN, *overrides, **cache)
            gains.append(_machine_gain())
            metas, vmp = _metas(run), vmp_ray.load(run)._fit.posterior.fit
            rng = np.random.default_rng(1)
            draws = [vmp.draws(np.array(psi, dtype=float), 20_480, rng) for psi in PUBLISHED]
            rows.append(
                {"Sweep": name, "Whole command (s)": usage.seconds}
                | {"Compile (s)": sum(meta.get("compile_seconds", 0.0) for meta in metas)}
                | {"Work (s)": sum(meta.get("seconds", 0.0) for meta in metas)}
                | {"Worst error": max(map(worst_error, draws, truths))}
            )
    print_table(rows)
    cold, warm, one, two = (row["Whole command (s)"] for row in rows)
    return [
        Ratio("A first run over a second, with the cache", cold / warm, least=1),
        Ratio("Their compilation alone", rows[0]["Compile (s)"] / rows[1]["Compile (s)"]),
        Ratio("One worker over two", one / two, least=1.6),
        Ratio("What this machine gives two plain processes", float(np.mean(gains))),
    ]


PARTS = {
    "command": Part(against_release, one_core=False),
    "audit": Part(audits, one_core=False),
    "trial": Part(warm_trial, one_core=False),
    "workers": Part(cache_and_workers, one_core=False),
}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
