"""What each method costs, and how many values of psi repay the VMP's training."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.base import StudyView
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.comparison.rows import CostRow, ReferenceRow
from vmp_ray.questions.comparison.unit import Comparison
from vmp_ray.questions.training import TrainingQuestion
from vmp_ray.store.results import Timing
from vmp_ray.units.search import Trial

EFFECTIVE_DRAWS = 4000  # at which methods' costs are compared: what a usual MCMC run aims for


def cost_rows(
    plan: BasePlan, study: StudyView, compared: Mapping[Point, Comparison]
) -> Iterator[CostRow]:
    """Seconds on one worker, compilation apart. A search's seconds are paid once."""
    nuts = plan.compare.nuts
    drawing = float(np.mean([found.sampling_seconds for found in compared.values()]))
    drawing *= EFFECTIVE_DRAWS / (nuts.draws_per_chain * nuts.chains)
    trials, runs = defaultdict[str, list[Timing]](list), defaultdict[str, list[Timing]](list)
    for training in plan.question(TrainingQuestion).trainings(study):
        by_method = trials if training.kind == Trial.kind else runs
        by_method[training.method].append(Timing.of(training.record.meta))
    scaled = []  # each reference's seconds, for as many effective draws as the VMP gives
    for point, chains in plan.references.items():
        timings = [Timing.of(study.get(key).meta) for key in study.stored(chains)]
        runs["nuts"] += timings
        for row in compared.get(point, Comparison()).tables.get(ReferenceRow.table, ()):
            if row["ess"] > 0:
                scaled.append(_total(timings) * EFFECTIVE_DRAWS / row["ess"])

    fit, vmp_search = _total(runs["vmp"]) / len(runs["vmp"]), _total(trials["vmp"])
    each = {"vmp": drawing}
    if runs["vp"]:
        each["vp"] = _total(runs["vp"]) / len(runs["vp"]) + drawing
    if scaled:
        each["nuts"] = float(np.median(scaled))
    for method, seconds in each.items():
        search, is_rival = _total(trials[method]), method != "vmp"
        with_search = break_even(max(fit + vmp_search - search, 0), drawing, seconds)
        yield CostRow(
            method,
            seconds_once=0.0 if is_rival else fit,
            seconds_per_psi=seconds,
            search_seconds=search,
            compile_seconds=sum(timing.compile_seconds for timing in trials[method] + runs[method]),
            break_even=break_even(fit, drawing, seconds) if is_rival else np.nan,
            break_even_with_search=with_search if is_rival else np.nan,
            effective_draws=EFFECTIVE_DRAWS,
        )


def _total(timings: list[Timing]) -> float:
    return float(sum(timing.seconds for timing in timings))


def break_even(fixed_seconds: float, seconds_each: float, rival_seconds_each: float) -> float:
    """The fewest values of psi at which one fit and its sampling cost less than the rival."""
    saving = rival_seconds_each - seconds_each
    return float(np.floor(fixed_seconds / saving) + 1) if saving > 0 else np.inf
