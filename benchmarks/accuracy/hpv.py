"""The default VMP and nested NUTS, against the exact HPV posterior.

Error is the worst marginal W1 distance to the exact posterior, in its standard deviations.
KL is the exact log evidence minus stage one's ELBO. The exit status is 1 if a target is missed.
"""

import json
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases.hpv_exact import PUBLISHED, exact, worst_error
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.importance import check
from vmp_ray.inference.draws.scalars import concatenate
from vmp_ray.inference.samplers.convergence import assess
from vmp_ray.inference.samplers.resampling import resample
from vmp_ray.store.records import chain_of
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.plan import Plan
from vmp_ray.units.base import run_here
from vmp_ray.units.engine import Engine

TARGETS = {"vmp_error": 0.10, "kl": 0.15, "nuts_error": 0.06}
DRAWS = 320 * 64


def elsewhere() -> list[tuple[float, ...]]:
    """The corners of the region with c1, c2 >= 0.5, small values of eta, and random values."""
    corners = [(eta, c1, c2) for eta in (0, 1) for c1 in (0.5, 15) for c2 in (0.5, 15)]
    small = [(1e-6, 1, 1), (1e-5, 5, 5), (1e-4, 0.5, 15), (0.001, 0.5, 0.5), (0.003, 15, 0.5)]
    small += [(0.01, 0.5, 15), (0.03, 0.5, 0.5), (0.1, 0.5, 15)]
    random = np.random.default_rng(0).uniform([0, 0.5, 0.5], [1, 15, 15], (8, 3)).round(2)
    return [*corners, *small, *map(tuple, random.tolist())]


def score_vmp(fit: Fitted, psi: np.ndarray, truth: dict[str, Any]) -> dict[str, float]:
    noise = fit.evaluator.family.noise(np.random.default_rng(1), DRAWS)
    _, log_weights = fit.evaluator.stage_one(fit.approximation, psi[None], noise[None])
    error = worst_error(fit.evaluator.sample(fit.approximation, psi, noise), truth)
    corrected = worst_error(
        resample(fit, psi, DRAWS, np.random.default_rng(2), ("delta", "theta1", "theta2")), truth
    )
    verdicts = {stage.verdict for stage in check(fit, psi)}
    return {
        "vmp_error": error,
        "resampled": corrected,
        "trusted": verdicts == {"good"},
        "kl": truth["log_evidence"] - float(log_weights.mean()),
    }


def score_nuts(
    plan: Plan, engine: Engine, psi: np.ndarray, truth: dict[str, Any]
) -> dict[str, Any]:
    records = [run_here(unit, engine) for unit in plan.chains(tuple(psi.tolist()))]
    chains = [chain_of(record) for record in records]
    return {
        "nuts_error": worst_error(concatenate(chain.draws for chain in chains), truth),
        "nuts_seconds": sum(record.meta["seconds"] for record in records),
        "nuts_converged": not assess(chains, plan.sites).problems,
    }


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("--reference", type=Path, help="exact values, in place of our quadrature")
    parser.add_argument("--run", help="score this run's VMP, and train none")
    parser.add_argument("--no-nuts", action="store_true", help="score the VMP alone")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="of the sweep hpv")
    options = parser.parse_args(arguments)

    inputs, problem = read_inputs("hpv", options.overrides)
    plan, engine = Plan(inputs.sweep, problem), Engine(problem)
    if options.run:
        directory = RunDirectory(options.run)
        record = directory.get(directory.outcome().results.vmp)
    else:
        record = run_here(plan.fit(None, 0, {}), engine)
    if options.reference:
        published = json.loads(options.reference.read_text())["points"]
    else:
        published = [exact(psi) for psi in PUBLISHED]

    rows = []
    for truth in [*published, *map(exact, elsewhere())]:
        psi = problem.psi(truth["psi"])
        row = truth["psi"] | score_vmp(engine.fitted(record), psi, truth)
        if truth in published and not options.no_nuts:
            row |= score_nuts(plan, engine, psi, truth)
        rows.append(row | {"set": "eight" if truth in published else "elsewhere"})
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    meta = record.meta
    print(f"\nVMP: {meta['seconds']:.0f} s of training, {meta['compile_seconds']:.0f} s compiling")
    worst = table.groupby("set")[[name for name in (*TARGETS, "resampled") if name in table]].max()
    print(f"Worst values, against the targets {TARGETS}:\n{worst.round(3).to_string(na_rep='')}")
    return int(any((worst[name] > TARGETS[name]).any() for name in TARGETS if name in worst))
