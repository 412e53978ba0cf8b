"""On HPV: the default VMP against nested NUTS, and against the paper's settings."""

import logging
import time
import warnings
from argparse import ArgumentParser
from collections import Counter
from typing import Any

import jax
import numpy as np

import vmp_ray
from benchmarks.cases.hpv_exact import PUBLISHED, exact, worst_error
from benchmarks.fits import PLAIN, default_draws, steps_of
from benchmarks.speed import numpyro_baselines as plain
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.speed.timing import timed
from benchmarks.tools import print_table
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.training.trainer import Training
from vmp_ray.models.hpv import published_counts
from vmp_ray.models.hpv.hpv import model
from vmp_ray.questions.comparison.costs import break_even
from vmp_ray.study.plan import Plan
from vmp_ray.units.engine import Engine

_VALUES, _SCORED_DRAWS = 1000, 20_480
_ROUNDS = 4
_TIMED = [*PUBLISHED, (0.25, 8, 8), (0.6, 2, 12)]
_PAPER = {
    "flow.family": "spline",
    "flow.layers": 4,
    "flow.knots": 10,
    "flow.width": 5,
    "flow.depth": 3,
    "train.batch": 1000,
    "train.steps": 50_000,
    "train.peak_rate": 0.003,
    "train.schedule": "exponential",
    "train.warmup": 0.06,
    "train.decay": 0.074,
    "train.clip": 1,
}
_OURS = {"train.steps": 8000}
_PATIENCE = 21  # times the default's seconds, after which the paper's settings are stopped
_SHORTER = (250, 500, 1000, 2000, 4000)


def against_nuts() -> list[Ratio]:
    warnings.simplefilter("ignore", vmp_ray.TrustWarning)
    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    truths = [exact(psi) for psi in _TIMED]
    rho = {"eta": "Uniform(0, 1)", "c1": "Uniform(0, 15)", "c2": "Uniform(0, 15)"}
    data = published_counts()
    fit = timed(vmp_ray.fit, model, data, rho, {"eta": ["Y"]}, ["theta1", "theta2"])
    first = timed(fit.result.sample, plain.DRAWS, eta=0.5, c1=7, c2=7)
    low, high = np.transpose(list(fit.result.ranges.values()))
    corrections = Counter[str]()
    values = np.random.default_rng(0).uniform(low, high, (_VALUES, 3))

    def sample_all(rows: np.ndarray) -> None:
        for psi in rows:
            _, correction = default_draws(fit.result, plain.DRAWS, dict(zip(rho, psi, strict=True)))
            corrections[correction] += 1

    def nested(number: int) -> Any:
        with jax.enable_x64():
            keys = jax.random.split(jax.random.key(number), (2, len(_TIMED)))
            deltas = plain.hpv_stage_one_at_each(keys[0], np.array(_TIMED, dtype=float))
            return jax.device_get([*map(plain.hpv_stage_two, keys[1], deltas)])

    # The two sides take turns, so that a change in the machine's speed reaches both.
    sampling, chains = [], []
    for number, rows in enumerate(np.split(values, _ROUNDS)):
        sampling.append(timed(sample_all, rows))
        chains.append(timed(nested, number))
    once, each = fit.seconds + first.seconds, sum(part.seconds for part in sampling) / _VALUES
    nuts_each = sum(part.seconds for part in chains) / (_ROUNDS * len(_TIMED))
    compiling = sum(part.compile_seconds for part in (fit, first, *sampling))
    nuts_compiling, theirs = chains[0].compile_seconds, chains[0].result
    ours = [fit.result.sample(plain.DRAWS, **truth["psi"]) for truth in truths]
    print(f"After {steps_of(fit.result)} steps, the corrections were {dict(corrections)}.")
    print(f"NUTS is timed at {len(_TIMED)} values. Its time for {_VALUES} is extrapolated.\n")
    print_table(
        [
            {"Method": name, "Compile (s)": compiled, "Once (s)": fixed, "Each value (s)": per}
            | {f"{_VALUES} values (s)": fixed + _VALUES * per, **_errors(draws, truths)}
            for name, compiled, fixed, per, draws in (
                ("VMP", compiling, once, each, ours),
                ("Nested NUTS", nuts_compiling, 0.0, nuts_each, theirs),
            )
        ]
    )
    total, nuts_total = once + _VALUES * each, _VALUES * nuts_each
    return [
        Ratio("Nested NUTS over VMP, 1,000 values", nuts_total / total, least=20),
        Ratio("The same, with compilation", (nuts_total + nuts_compiling) / (total + compiling)),
        Ratio("Break-even values", break_even(once, each, nuts_each), most=30),
        Ratio(
            "The same, with compilation",
            break_even(once + compiling - nuts_compiling, each, nuts_each),
        ),
    ]


def _errors(samples: list[Any], truths: list[Any]) -> dict[str, float]:
    errors = list(map(worst_error, samples, truths))
    return {"Median error": float(np.median(errors)), "Worst error": max(errors)}


def _train_a_second(training: Training) -> bool:
    """Says whether the training is over."""
    is_report_due = training.train(until=time.monotonic() + 1)
    if not is_report_due:
        return False
    return training.advance().status != "running"


def against_paper(whole: bool) -> list[Ratio]:
    truths = [exact(psi) for psi in PUBLISHED]
    began = time.monotonic()
    inputs, problem = read_inputs("hpv", PLAIN)
    checking = time.monotonic() - began
    plan, trainer = Plan(inputs.sweep, problem), Engine(problem).trainer()

    def curve(name: str, settings: dict[str, Any], seed: int = 0, pause: float = np.inf) -> Any:
        """A row at each pause in one fit's training, and at its end. Scoring is not timed."""
        unit = plan.fit(None, seed, settings)
        trainer.start.cache_clear()
        training, seconds, compiling = timed(trainer.begin, unit.recipe, unit.tracked)
        due, is_over = pause, False
        while not is_over:
            part = timed(_train_a_second, training)
            seconds, compiling = seconds + part.seconds, compiling + part.compile_seconds
            is_over = part.result
            if is_over or seconds > due:
                due += pause
                fit = Fitted(trainer.evaluator(unit.recipe.flow), training.approximation)
                rng = np.random.default_rng(1)
                draws = [
                    fit.draws(problem.psi(truth["psi"]), _SCORED_DRAWS, rng) for truth in truths
                ]
                yield {
                    "Settings": name,
                    "Steps": training.snapshot().step,
                    "Compile (s)": compiling,
                    "Train (s)": seconds,
                    **_errors(draws, truths),
                }

    defaults = [row for seed in range(3) for row in curve(f"Ours, seed {seed}", _OURS, seed)]
    shorter = [row for n in _SHORTER for row in curve("Ours, shorter", {"train.steps": n})]
    seconds = float(np.mean([row["Train (s)"] for row in defaults]))
    error, paper = max(row["Worst error"] for row in defaults), []
    for row in curve("The paper's", _PAPER, pause=1.25 * seconds):
        paper.append(row)
        if not whole and (row["Worst error"] <= error or row["Train (s)"] > _PATIENCE * seconds):
            break
    best = min(paper, key=lambda row: row["Worst error"])
    # Its 1st, 2nd, 4th, 8th... rows, its best and its last.
    shown = [
        row for n, row in enumerate(paper, 1) if n.bit_count() == 1 or row in (best, paper[-1])
    ]
    print_table([*shorter, *defaults, *shown])

    def seconds_to(level: float, rows: list[Any]) -> float:
        return next((row for row in rows if row["Worst error"] <= level), rows[-1])["Train (s)"]

    bound = " (a lower bound: it never got there)" if best["Worst error"] > error else ""
    cold = checking + defaults[0]["Compile (s)"] + defaults[0]["Train (s)"]
    ours = seconds_to(best["Worst error"], [*shorter, *defaults])
    return [
        Ratio(
            f"The paper's time over ours, to our error{bound}",
            seconds_to(error, paper) / seconds,
            least=20,
        ),
        Ratio("The same, to the best error that it reached", best["Train (s)"] / ours),
        Ratio("Our worst error, over three seeds", error, most=0.05),
        Ratio("Its seconds, with checks and compilation", cold, most=60),
    ]


PARTS = {"nuts": Part(against_nuts), "paper": Part(against_paper, "whole")}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)
