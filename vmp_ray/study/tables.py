"""Gathers a study's stored units into tidy tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.predictive import Unchecked
from vmp_ray.questions.sensitivity import with_axes
from vmp_ray.store.files import Record
from vmp_ray.store.records import reports_of, tracked_of
from vmp_ray.store.results import Comparison, Findings, SelectionResult, Timing, TrialResult
from vmp_ray.store.rows import (
    ClaimRow,
    CostRow,
    HistoryRow,
    InfluenceRow,
    PredictiveRow,
    PriorRow,
    ReferenceRow,
    TippingRow,
    at_psi,
    joined,
    tables_of,
)
from vmp_ray.study.state import StudyState
from vmp_ray.units.fit import FitUnit

EFFECTIVE_DRAWS = 4000  # at which methods' costs are compared: what a usual MCMC run aims for


class _Training(NamedTuple):
    label: str
    kind: str  # "trial" or "fit"
    method: str
    record: Record


def build_tables(state: StudyState) -> dict[str, pd.DataFrame]:
    plan, trainings = state.plan, list(_trainings(state))
    compared = {
        point: found
        for point in plan.points
        if (found := state.found(Comparison, state.comparison(point)))
    }
    parts = [at_psi(plan.values(point), found.tables) for point, found in compared.items()]
    axes = [own.tables for u in state.axis_corrections() if (own := state.found(Findings, u))]
    parts += [with_axes(state.diagnosed().tables, axes), plan.extra.tables(state)]
    parts += [
        {table: [{"selection": name, **row} for row in rows]}
        for name, found in selections(state).items()
        for table, rows in found.tables.items()
    ]
    audited = [unit for unit in (state.audit(), *state.claims()) if unit]
    parts += [own.tables for unit in audited if (own := state.found(Findings, unit))]
    parts += [tables_of(_history(state, trainings)), {"trials": list(_trials(state))}]
    parts.append(tables_of(_costs(state, trainings, compared)) if compared else {})
    tables = {name: pd.DataFrame(rows) for name, rows in joined(parts).items() if rows}
    if ClaimRow.table in tables:
        tables.setdefault(TippingRow.table, TippingRow.empty())
    if (state.found(Unchecked, state.diagnosis()) or Unchecked()).unchecked:
        tables.setdefault(PredictiveRow.table, PredictiveRow.empty())
    if PriorRow.table in tables and InfluenceRow.table in tables:
        tables[PriorRow.table] = _ranked(tables, plan.varied_priors)
    return tables


def _ranked(tables: Mapping[str, pd.DataFrame], sites: Mapping[str, str]) -> pd.DataFrame:
    """The priors, by the furthest that each moves any scalar."""
    priors, influence = tables[PriorRow.table].set_index("site"), tables[InfluenceRow.table]
    furthest = influence.assign(site=influence["hyperparameter"].map(sites))
    furthest = furthest.sort_values("movement").groupby("site").last().reindex(priors.index)
    priors = priors.assign(
        movement=furthest["movement"],
        moved=furthest["scalar"].fillna(""),
        doubtful=priors["doubtful"] | furthest["doubtful"].eq(True),
    )
    return priors.sort_values("movement", ascending=False, kind="stable").reset_index()


def selections(state: StudyState) -> dict[str, SelectionResult]:
    """The result of each selection that ran to its end, by a name of its own."""
    results: dict[str, SelectionResult] = {}
    for number, plan in enumerate(state.plan.selections, 1):
        if found := state.found(SelectionResult, state.selection(plan)[-1]):
            results[f"{plan.name} ({number})" if plan.name in results else plan.name] = found
    return results


def _trainings(state: StudyState) -> Iterator[_Training]:
    """Every stored trial and fit."""
    for search in state.plan.searches.values():
        for number, record in state.trials(search).items():
            yield _Training(search.label(number), "trial", search.method, record)
    fits = [(u, u.method) for at in (None, *state.plan.points) for u in state.fits(at) or []]
    fits += [(unit, name) for name, units in state.variants().items() for unit in units]
    extra = {u.key: u for plan in state.plan.selections for u in state.selection(plan)}
    fits += [(unit, unit.method) for unit in extra.values() if isinstance(unit, FitUnit)]
    for unit, method in fits:
        if state.has(unit.key):
            yield _Training(unit.label, "fit", method, state.store.get(unit.key))


def _history(state: StudyState, trainings: list[_Training]) -> Iterator[HistoryRow]:
    for label, kind, method, record in trainings:
        tracked = tracked_of(record)
        for report in reports_of(record):
            metrics = report.metrics | state.distances_to_nuts(tracked, report.sketches)
            for metric, value in metrics.items():
                yield HistoryRow(label, kind, method, report.step, metric, value)


def _trials(state: StudyState) -> Iterator[dict[str, Any]]:
    """The searched settings are columns too, so these rows have no fixed type."""
    for search in state.plan.searches.values():
        best = state.best_trial(search)
        for number, record in state.trials(search).items():
            trial = TrialResult.of(record.meta)
            yield {
                "method": search.method,
                "trial": number,
                "status": trial.status,
                "steps": reports_of(record)[-1].step,
                "objective": np.nan if trial.status == "diverged" else trial.last_score,
                "best": number == best,
                **trial.settings,
            }


def _costs(
    state: StudyState, trainings: list[_Training], compared: Mapping[Point, Comparison]
) -> Iterator[CostRow]:
    """Seconds on one worker, compilation apart. A search's seconds are paid once."""
    nuts = state.plan.compare.nuts
    drawing = float(np.mean([own.sampling_seconds for own in compared.values()]))
    drawing *= EFFECTIVE_DRAWS / (nuts.draws_per_chain * nuts.chains)
    trials, runs = defaultdict[str, list[Timing]](list), defaultdict[str, list[Timing]](list)
    for own in trainings:
        (trials if own.kind == "trial" else runs)[own.method].append(Timing.of(own.record.meta))
    scaled = []  # each reference's seconds, for as many effective draws as the VMP gives
    for point, chains in state.plan.references.items():
        timings = [Timing.of(state.store.get(key).meta) for key in state.stored(chains)]
        runs["nuts"] += timings
        for row in compared[point].tables.get(ReferenceRow.table, ()) if point in compared else ():
            scaled += [_total(timings) * EFFECTIVE_DRAWS / row["ess"]] if row["ess"] > 0 else []

    fit, search, each = (
        _total(runs["vmp"]) / len(runs["vmp"]),
        _total(trials["vmp"]),
        {"vmp": drawing},
    )
    if runs["vp"]:
        each["vp"] = _total(runs["vp"]) / len(runs["vp"]) + drawing
    if scaled:
        each["nuts"] = float(np.median(scaled))
    for method, seconds in each.items():
        own_search, is_rival = _total(trials[method]), method != "vmp"
        with_search = break_even(max(fit + search - own_search, 0), drawing, seconds)
        yield CostRow(
            method,
            seconds_once=0.0 if is_rival else fit,
            seconds_per_psi=seconds,
            search_seconds=own_search,
            compile_seconds=sum(own.compile_seconds for own in trials[method] + runs[method]),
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
