"""Simulation studies against NUTS at 11 values of eta, on one and two workers, with their memory.

The rival is NumPyro's NUTS in one compiled function of the data, with 1,000 warm-up steps and 1,000
draws. It is timed on one core for a few data sets, without its compilation, and extrapolated.
Our time is that of the whole command, on one worker.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import yaml
from numpyro.infer import MCMC, NUTS

from benchmarks.cases import borrowing_exact
from benchmarks.speed.timing import run_sweep
from benchmarks.tools import in_fresh_process, print_table

_ETAS, _RIVAL_DATA_SETS, _LEVEL = np.linspace(0, 1, 11), 10, 0.95
_TRUTHS = (0.3, 0.3), (0.4, 0.4), (0.5, 0.5), (0.3, 0.5)
_X = np.random.default_rng(0).normal(size=(100, 3))
_SLOPES = np.array([0.2, 0, 0.5])
_REGRESSION = """
import numpyro
import numpyro.distributions as dist


def model(x, y):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([3]))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(intercept + x @ slopes, noise), obs=y)
"""


def _borrowing(eta: Any, outcomes: Any) -> None:
    control, treated = (numpyro.sample(name, dist.Beta(1, 1)) for name in ("control", "treated"))
    earlier = dist.Binomial(np.array([60, 95, 85]), control).log_prob(np.array([22, 26, 27]))
    numpyro.factor("earlier", eta * earlier.sum())
    numpyro.sample("controls", dist.Binomial(20, control), obs=outcomes[0])
    numpyro.sample("responders", dist.Binomial(40, treated), obs=outcomes[1])


def _regression(eta: Any, y: Any) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([3]))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.factor("y", eta * dist.Normal(intercept + _X @ slopes, noise).log_prob(y).sum())


def rival_seconds(case: str) -> float:
    """For one data set, at all 11 values."""
    rng = np.random.default_rng(1)
    model, data = _regression, rng.normal(1 + _X @ _SLOPES, 1, (_RIVAL_DATA_SETS, len(_X)))
    if case == "borrowing":
        model, data = _borrowing, rng.binomial([20, 40], 0.4, (_RIVAL_DATA_SETS, 2))

    @jax.jit
    def draw(seed: Any, eta: Any, outcomes: Any) -> Any:
        chain = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
        chain.run(jax.random.key(seed), eta, outcomes)
        return chain.get_samples()

    with jax.enable_x64(True):
        jax.block_until_ready(draw(0, _ETAS[0], data[0]))
        began = time.perf_counter()
        for seed, outcomes in enumerate(data):
            jax.block_until_ready([draw(seed, eta, outcomes) for eta in _ETAS])
    return (time.perf_counter() - began) / len(data)


def _row(case: str, data_sets: int, seconds: float, target: float) -> dict[str, Any]:
    rival = data_sets * in_fresh_process(rival_seconds, case, one_core=True)
    figures = {"ours (s)": seconds, "NUTS (s)": rival, "ratio": seconds / rival, "target": target}
    return {"case": case, "data sets": data_sets, **figures}


def _borrowing_study(folder: Path, count: int) -> bool:
    truths = [{"control_rate": control, "treated_rate": treated} for control, treated in _TRUTHS]
    section = {"count": count, "keep": ["earlier"], "truth": truths}
    overrides = (
        f"simulate={yaml.safe_dump(section, default_flow_style=True)}",
        "resources.workers=1",
    )
    used = run_sweep("borrowing", folder / "borrowing", *overrides)
    table = pd.read_csv(folder / "borrowing/tables/operating.csv").query(f"level == {_LEVEL}")
    chances = {eta: borrowing_exact.borrowing(eta) for eta in table["eta"].unique()}
    table["exact"] = [
        borrowing_exact.rate(chances[row.eta], *_TRUTHS[row.truth], _LEVEL)
        for row in table.itertuples()
    ]
    table["errors"] = (table["rate"] - table["exact"]) / table["se"]
    shown = table[["truth", "eta", "rate", "se", "exact", "errors", "failed", "doubtful"]]
    print_table(shown[shown["eta"].isin([0, 0.1, 0.5, 1])].to_dict("records"))
    row = _row("borrowing", count * len(truths), used.seconds, 0.1)
    worst = float(table["errors"].abs().max())
    print_table([row | {f"worst of {len(table)} rates, in standard errors": worst}])
    return row["ratio"] <= row["target"] and worst <= 3


def _regression_study(folder: Path, count: int) -> bool:
    (folder / "regression.py").write_text(_REGRESSION)
    np.savez(folder / "data.npz", x=_X, y=np.random.default_rng(2).normal(1 + _X @ _SLOPES))
    sweep = {
        "model": "regression.py:model",
        "data": "data.npz",
        "hyperparameters": {"eta": "Uniform(0, 1)"},
        "temper": {"eta": ["y"]},
        "claims": ["slopes[0] > 0"],
        "simulate": {
            "truth": [{"intercept": 1, "slopes": _SLOPES.tolist(), "noise": 1}],
            "at": [{"eta": eta} for eta in _ETAS.round(1).tolist()],
        },
    }
    (folder / "regression.yaml").write_text(yaml.safe_dump(sweep))
    runs = {}
    for each, workers in (count, 1), (count, 2), (count // 8, 2):
        overrides = f"simulate.count={each}", f"resources.workers={workers}"
        runs[each, workers] = run_sweep("regression.yaml", folder / f"{each}-{workers}", *overrides)
    print_table(
        [
            {"data sets": each, "workers": workers, "seconds": x.seconds, "peak GB": x.gigabytes}
            for (each, workers), x in runs.items()
        ]
    )
    one, two = ((folder / f"{count}-{n}/tables/operating.csv").read_text() for n in (1, 2))
    row = _row("regression", count, runs[count, 1].seconds, 1 / 3)
    gain = runs[count, 1].seconds / runs[count, 2].seconds
    print_table([row | {"gain from a second worker": gain, "same table": one == two}])
    return row["ratio"] <= row["target"] and gain >= 1.7 and one == two


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    studies = {"borrowing": (_borrowing_study, 10_000), "regression": (_regression_study, 4000)}
    parser.add_argument("cases", nargs="*", default=list(studies), metavar="CASE")
    parser.add_argument("--count", type=int, help="data sets for each truth")
    options, passed = parser.parse_args(arguments), []
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            study, count = studies[case]
            passed.append(study(Path(folder), options.count or count))
    return int(not all(passed))
