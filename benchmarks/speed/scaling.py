"""Ten times the groups, profiles, values of psi or trials: how time and memory grow."""

import resource
import tempfile
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import random_effects_exact
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.speed.timing import run_sweep
from benchmarks.tools import in_fresh_process, print_table
from vmp_ray.api.planning import read_plan
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.units.base import run_here
from vmp_ray.units.engine import Engine

_MOST = 12
_UNITS = 20, 200
_SHORT = "train.steps=200", "resources.workers=1"  # so that the driver's share is plain to see


def _ratios(name: str, rows: list[dict[str, Any]], seconds: str) -> list[Ratio]:
    small, large = rows
    time, memory = (large[column] / small[column] for column in (seconds, "Memory (GB)"))
    return [
        Ratio(f"Ten times the {name}: time", time, most=_MOST),
        Ratio(f"Ten times the {name}: memory", memory, most=_MOST),
    ]


def _fit(sweep: Any, overrides: list[str]) -> tuple[Any, Any, dict[str, float]]:
    inputs, plan = read_plan(sweep, overrides)
    engine = Engine(plan.problem)
    record = run_here(plan.fit(None, 0, {}), engine)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    costs = {"Compile (s)": record.meta["compile_seconds"], "Train (s)": record.meta["seconds"]}
    return inputs, engine.fitted(record), costs | {"Memory (GB)": peak}


def _groups(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    observed = rng.normal(rng.normal(0, 1, count), 0.5 / rng.gamma(1.5, size=count), (20, count))
    psi = {"m": 0.0, "s": 1.0, "g1": 1.5, "g2": 0.5}
    rho = psi | {"m": "Uniform(-1, 1)", "s": "Uniform(0.5, 2)"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "groups.npz"), Y=observed)
        sweep = {"model": "random_effects", "data": str(data), "hyperparameters": rho}
        _, fit, costs = _fit(sweep, ["train.steps=3000", "train.batch=8"])
    draws = fit.draws(np.array([0.0, 1.0]), 8000, np.random.default_rng(0))
    truth = random_effects_exact.marginals(observed.T, **psi)
    return {"Groups": count, **costs, "Worst error": random_effects_exact.worst_error(draws, truth)}


def _profiles(count: int) -> dict[str, Any]:
    simulated = {"anchors": count // 2, "floating": count // 2}
    rho = {"eta": "Uniform(0, 1)", "sigma_a": 1.5, "sigma_w": 1.5, "sigma_k": 0.4, "ell_k": 0.3}
    sweep = {"model": "dialect", "dialect": {"simulated": simulated}, "hyperparameters": rho}
    sweep |= {"temper": {"eta": ["Y_floating"]}, "local": ["location"]}
    quadrature = "flow={local: grid, splits: 0}"
    inputs, fit, costs = _fit(sweep, ["train={steps: 1000, batch: 2, x64: false}", quadrature])
    draws = fit.draws(np.ones(1), 256, np.random.default_rng(0), ["location"])
    return {
        "Profiles": count,
        **costs,
        "RMSE (km)": inputs.site_map.rmse(draws["location"].mean(0)),
    }


def of_models() -> list[Ratio]:
    """The steps and the batch are held fixed. By default a larger model takes a smaller batch."""
    ratios = []
    for name, measure, size in (("groups", _groups, 100), ("profiles", _profiles, 80)):
        rows = [in_fresh_process(measure, count) for count in (size, 10 * size)]
        print_table(rows)
        ratios += _ratios(name, rows, "Train (s)")
    return ratios


def of_sweeps() -> list[Ratio]:
    def refits(count: int) -> str:
        etas = np.linspace(0, 1, count).round(4).tolist()
        return f"compare={{methods: [vp], seeds: 1, grid: {{eta: {etas}}}}}"

    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        run_sweep("survey", Path(folder, "warm"), *_SHORT, **cache)
        for name, section in (("psi values", refits), ("trials", "search.trials={}".format)):
            rows = []
            for count in _UNITS:
                run = Path(folder, f"{name}-{count}")
                usage = run_sweep("survey", run, *_SHORT, section(count), **cache)
                tables = RunDirectory(run).outcome().tables
                rows.append(
                    {name.capitalize(): count, "Units": len([*run.glob("units/*")])}
                    | {"Compile (s)": float(tables["costs"]["compile_seconds"].sum())}
                    | {"Whole command (s)": usage.seconds, "Memory (GB)": usage.gigabytes}
                    | {"Driver CPU (s)": usage.cpu_seconds["driver"]}
                    | {"W&B CPU (s)": usage.cpu_seconds["wandb"]}
                    | {"Lowest efficiency": float(tables["trust"]["efficiency"].min())}
                )
            print_table(rows)
            ratios += _ratios(name, rows, "Whole command (s)")
            for column in ("Driver CPU (s)", "W&B CPU (s)"):
                each = (rows[1][column] - rows[0][column]) / (_UNITS[1] - _UNITS[0])
                ratios.append(Ratio(f"{column} for each of the added {name}", each))
    return ratios


PARTS = {"size": Part(of_models), "units": Part(of_sweeps, one_core=False)}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
