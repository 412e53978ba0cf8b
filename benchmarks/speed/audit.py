"""A whole audit, each later value and a second data set, against NUTS and other rivals.

Times are CPU seconds. Each is a mean over runs in fresh processes, and ± is its standard error.
The part `rivals` needs pip install '.[benchmarks]'.
"""

import logging
import time
import warnings
from argparse import ArgumentParser
from typing import Any

import jax
import numpy as np

from benchmarks.cases import audited, target_models
from benchmarks.speed import rivals
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.tools import in_fresh_process, print_table

_RUNS = 2
_LATER = 0.4, 0.75, 1.3, 2.6  # values of a model's one hyperparameter
_DRAWS = 4000


def _audit(name: str, seed: int) -> tuple[float, int, int, int]:
    """With its anchors, its training steps and its warnings."""
    from benchmarks.fits import anchors_of, steps_of  # NUTS is not charged for these imports
    from vmp_ray import audit

    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    case, began = audited.CASES[name](), time.process_time()
    found = audit(case.model, case.data, claims=case.claim, overrides=[f"train.seed={seed}"])
    return time.process_time() - began, anchors_of(found), steps_of(found), len(found.warnings)


def audits() -> list[Ratio]:
    rows, ratios = [], []
    for name in audited.CASES:
        runs = [
            (in_fresh_process(_audit, name, seed), in_fresh_process(rivals.nuts, name, seed))
            for seed in range(_RUNS)
        ]
        ours, theirs = (np.array(side, float) for side in zip(*runs, strict=True))
        headings = "Audit (s)", "Anchors", "Steps", "Warnings", "NUTS (s)", "Its least ESS"
        figures = *ours.mean(axis=0), *theirs.mean(axis=0)
        rows.append({"Model": name, **dict(zip(headings, figures, strict=True))})
        ratios.append(Ratio.of(f"Audit over NUTS, {name}", ours[:, 0] / theirs[:, 0], most=2))
    print_table(rows)
    return ratios


def other_rivals() -> list[Ratio]:
    rows = []
    for name in audited.CASES:
        row: dict[str, Any] = {"Model": name}
        for label, rival in (("Pooled by hand", rivals.pooled_by_hand), ("nutpie", rivals.nutpie)):
            row[f"{label} (s)"], row[f"{label}, least ESS"] = in_fresh_process(rival, name, 0)
        rows.append(row)
    print_table(rows)
    return []


def _later(name: str) -> tuple[dict[str, Any], Ratio]:
    """NUTS's time is its warm-up, and as many draws as would equal our effective sample size."""
    from benchmarks.fits import effective_size, fit

    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    case, began = target_models.CASES[name](), time.process_time()
    fitted = fit(case)
    fitted.sample(_DRAWS, scale=1)
    once, figures = time.process_time() - began, []
    with jax.enable_x64():
        chain, _ = rivals.warm_nuts(case.model, _DRAWS)
        jax.block_until_ready(chain(jax.random.key(0), 1.0))
    for seed, value in enumerate(_LATER):
        began = time.process_time()
        fitted.sample(_DRAWS, scale=value)
        ours, size = time.process_time() - began, effective_size(fitted, _DRAWS, {"scale": value})
        with jax.enable_x64():
            began = time.process_time()
            draws = jax.device_get(chain(jax.random.key(seed), value))
        seconds, ess = (
            time.process_time() - began,
            rivals.least_ess(jax.tree.map(lambda x: x[None], draws)),
        )
        steps = rivals.WARMUP + _DRAWS * size / ess
        figures.append((ours, size, seconds, ess, seconds * steps / (rivals.WARMUP + _DRAWS)))
    headings = "Each value (s)", "Our ESS", "NUTS (s)", "Its ESS", "At our ESS (s)"
    row = {"Model": name, "Fit (s)": once, **dict(zip(headings, np.mean(figures, 0), strict=True))}
    shares = [figure[0] / figure[-1] for figure in figures]
    return row, Ratio.of(f"A later value over warm NUTS, {name}", shares, most=0.05)


def later_values() -> list[Ratio]:
    found = [in_fresh_process(_later, name) for name in ("horseshoe", "volatility", "hierarchy")]
    print_table([row for row, _ in found])
    return [ratio for _, ratio in found]


def _two_data_sets(seed: int) -> list[float]:
    """The seconds of each, and then the programs that the second compiled."""
    from benchmarks.speed.timing import Stopwatch
    from vmp_ray import fit

    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    seconds = []
    for case in map(audited.multilevel, (2 * seed, 2 * seed + 1)):
        began = time.process_time()
        with (clock := Stopwatch()).running():
            fit(case.model, case.data).sample(_DRAWS)
        seconds.append(time.process_time() - began)
    return [*seconds, len(clock.timing.compiled)]


def second_data_set() -> list[Ratio]:
    runs = np.array([in_fresh_process(_two_data_sets, seed) for seed in range(_RUNS)])
    headings = "First (s)", "Second (s)", "Programs that the second compiled"
    print_table([dict(zip(headings, runs.mean(axis=0), strict=True))])
    return [Ratio.of("A second data set over the first", runs[:, 1] / runs[:, 0], most=0.1)]


PARTS = {
    "audits": Part(audits),
    "later": Part(later_values),
    "second": Part(second_data_set),
    "rivals": Part(other_rivals),
}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
