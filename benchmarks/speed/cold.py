"""`fit` and 4,000 draws against one cold NUTS run.

Each side has a fresh process, and is timed in CPU seconds. The distance for `garch` is large
because NumPyro's own draws of `beta1`, whose support moves, disagree with posteriordb's.
"""

import resource
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

from benchmarks.cases import posteriordb, regressions
from benchmarks.cases.posteriordb import published_data, ranges_of
from benchmarks.speed import costly_models
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.tools import in_fresh_process, print_table

WARMUP, DRAWS = 1000, 4000
Model = Callable[..., None]


class Run(NamedTuple):
    seconds: float  # without imports
    import_seconds: float
    gigabytes: float
    draws: dict[str, np.ndarray]


def _ended(began: float, draws: Any) -> Run:
    draws, peak = jax.device_get(draws), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Run(time.process_time() - began, began, peak / 1e6, draws)


def as_published(model: Model) -> dict[str, float]:
    return dict.fromkeys(ranges_of(model), 1.0)


def _nuts(model: Model, data: dict[str, Any]) -> Run:
    jax.config.update("jax_enable_x64", True)
    began = time.process_time()
    chain = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(0), **data, **as_published(model))
    return _ended(began, chain.get_samples())


def _ours(model: Model, data: dict[str, Any]) -> tuple[Run, int]:
    """With its steps. The package is imported here, so that NUTS is not charged for it."""
    from benchmarks.fits import steps_of
    from vmp_ray import TrustWarning, fit

    warnings.simplefilter("error", TrustWarning)
    psi, began = as_published(model), time.process_time()
    fitted = fit(model, data, ranges_of(model))
    return _ended(began, fitted.sample(DRAWS, **psi)), steps_of(fitted)


def distance(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    """The worst marginal's W1 between two samples of one size, in sds."""
    gaps = (
        np.abs(np.sort(ours[n], 0) - np.sort(x, 0)).mean(0) / x.std(0) for n, x in theirs.items()
    )
    return max(float(np.max(gap)) for gap in gaps)


def _row(
    name: str, model: Model, data: dict[str, Any], *, has_rival: bool = True
) -> dict[str, Any]:
    ours, steps = in_fresh_process(_ours, model, data)
    row = {
        "Model": name,
        "Steps": steps,
        "Memory (GB)": ours.gigabytes,
        "Ours (s)": ours.seconds,
    }
    if not has_rival:
        return row | dict.fromkeys(("NUTS (s)", "Ratio", "With imports", "Distance"), "")
    nuts = in_fresh_process(_nuts, model, data)
    return row | {
        "NUTS (s)": nuts.seconds,
        "Ratio": ours.seconds / nuts.seconds,
        "With imports": (ours.seconds + ours.import_seconds) / (nuts.seconds + nuts.import_seconds),
        "Distance": distance(ours.draws, nuts.draws),
    }


def on_regressions(folder: Path) -> list[Ratio]:
    return on_posteriordb(folder, regressions.MODELS)


def on_posteriordb(folder: Path, listed: dict[str, Model] = posteriordb.MODELS) -> list[Ratio]:
    models = listed.items()
    rows = [_row(model.__name__, model, published_data(folder, name)) for name, model in models]
    print_table(rows)
    ratios = [row["Ratio"] for row in rows]
    return [
        Ratio(f"Ours over cold NUTS, median of {len(rows)}", float(np.median(ratios)), most=1),
        Ratio("The same, worst", max(ratios), most=2),
    ]


def on_costly_models() -> list[Ratio]:
    model, data = costly_models.logistic, costly_models.logistic_data
    small = _row("logistic, 30,000 rows", model, data(30_000))
    large = _row("logistic, 300,000 rows", model, data(300_000), has_rival=False)
    solved = _row("epidemic", costly_models.epidemic, costly_models.epidemic_data())
    print_table([small, large, solved])
    return [
        Ratio("Ours over cold NUTS, 30,000 rows", small["Ratio"], most=3),
        Ratio("Ten times the rows: time", large["Ours (s)"] / small["Ours (s)"], most=12),
        Ratio("Ten times the rows: memory", large["Memory (GB)"] / small["Memory (GB)"], most=2),
        Ratio("Ours over cold NUTS, with an adaptive solver", solved["Ratio"]),
    ]


PARTS = {
    "cold": Part(on_posteriordb, "posteriordb"),
    "regressions": Part(on_regressions, "posteriordb"),
    "costly": Part(on_costly_models),
}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
