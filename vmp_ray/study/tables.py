"""Gathers a study's stored units into tidy tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.inference.checks.gap import break_even
from vmp_ray.inference.psi.domain import Point
from vmp_ray.reporting.monitor import distance_metrics
from vmp_ray.store.files import Record
from vmp_ray.store.records import watch_of
from vmp_ray.store.rows import Rows, at_psi
from vmp_ray.study.state import StudyState
from vmp_ray.study.units.base import FitUnit, Unit


def build_tables(state: StudyState) -> dict[str, pd.DataFrame]:
    rows: dict[str, Rows] = defaultdict(list)
    for point, record in [
        *_at_points(state, state.comparison),
        *_at_points(state, state.map_comparison),
    ]:
        for name, own_rows in record.meta["tables"].items():
            rows[name] += [at_psi(state.plan.values(point), row) for row in own_rows]
    rows |= state.diagnosed()["tables"]
    if (unit := state.map()) and state.has(unit.key):
        rows |= state.directory.get(unit.key).meta["tables"]
    for name, record in selections(state).items():
        for table, own_rows in record.meta["tables"].items():
            rows[table] += [{"selection": name, **row} for row in own_rows]
    rows["history"] = list(_history(state))
    rows["trials"] = list(_trials(state))
    rows["costs"] = _costs(state)
    return {name: pd.DataFrame(table) for name, table in rows.items() if table}


def selections(state: StudyState) -> dict[str, Record]:
    """The result of each selection that ran to its end, by a name of its own."""
    records: dict[str, Record] = {}
    for number, plan in enumerate(state.plan.selections, 1):
        last = state.selection(plan)[-1]
        if state.has(last.key):
            name = f"{plan.name} ({number})" if plan.name in records else plan.name
            records[name] = state.directory.get(last.key)
    return records


def _at_points(
    state: StudyState, unit_at: Callable[[Point], Unit | None]
) -> Iterator[tuple[Point, Record]]:
    for point in state.plan.points:
        unit = unit_at(point)
        if unit and state.has(unit.key):
            yield point, state.directory.get(unit.key)


def _trainings(state: StudyState) -> Iterator[tuple[str, str, str, Record]]:
    """The label, kind, method and record of every stored trial and fit."""
    for search in state.plan.searches.values():
        for number, record in state.trials(search).items():
            yield search.label(number), "trial", search.method, record
    for at in (None, *state.plan.points):
        for unit in state.fits(at) or []:
            if state.has(unit.key):
                yield unit.label, "fit", unit.method, state.directory.get(unit.key)
    for name, units in state.variants().items():
        for unit in units:
            if state.has(unit.key):
                yield unit.label, "fit", name, state.directory.get(unit.key)
    extra = {u.key: u for plan in state.plan.selections for u in state.selection(plan)}
    for key, other in extra.items():
        if isinstance(other, FitUnit) and state.has(key):
            yield other.label, "fit", other.method, state.directory.get(key)


def _history(state: StudyState) -> Iterator[dict[str, Any]]:
    for label, kind, method, record in _trainings(state):
        watch = watch_of(record)
        for row, sketches in zip(record.meta["history"], record.arrays["sketches"], strict=True):
            which = {"unit": label, "kind": kind, "method": method, "step": row["step"]}
            for metric, value in (row | distance_metrics(state, watch, sketches)).items():
                if metric != "step":
                    yield which | {"metric": metric, "value": value}


def _trials(state: StudyState) -> Iterator[dict[str, Any]]:
    for search in state.plan.searches.values():
        best = state.best_trial(search)
        for number, record in state.trials(search).items():
            meta = record.meta
            yield {
                "method": search.method,
                "trial": number,
                "status": meta["status"],
                "steps": meta["history"][-1]["step"],
                "objective": np.nan if meta["status"] == "diverged" else meta["scores"][-1][1],
                "best": number == best,
                **meta["settings"],
            }


def _costs(state: StudyState) -> Rows:
    """Seconds on one worker, compilation apart. A search's seconds are paid once."""
    metas: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for _, kind, method, record in _trainings(state):
        metas[kind, method].append(record.meta)
    for chains in state.plan.references.values():
        metas["chain", "nuts"] += [state.directory.get(key).meta for key in state.stored(chains)]
    sampling = [
        record.meta["sampling_seconds"] for _, record in _at_points(state, state.comparison)
    ]
    if not sampling:
        return []

    def total(kind: str, method: str, name: str = "seconds") -> float:
        return float(sum(meta[name] for meta in metas[kind, method]))

    def mean(kind: str, method: str) -> float:
        return total(kind, method) / len(metas[kind, method])

    draw, fit, search = float(np.mean(sampling)), mean("fit", "vmp"), total("trial", "vmp")
    each = {"vmp": draw}
    if metas["fit", "vp"]:
        each["vp"] = mean("fit", "vp") + draw
    if metas["chain", "nuts"]:
        each["nuts"] = mean("chain", "nuts") * state.plan.compare.nuts.chains
    rows = []
    for method, seconds in each.items():
        own_search, is_rival = total("trial", method), method != "vmp"
        with_search = break_even(max(fit + search - own_search, 0), draw, seconds)
        rows.append(
            {
                "method": method,
                "seconds_once": 0.0 if is_rival else fit,
                "seconds_per_psi": seconds,
                "search_seconds": own_search,
                "compile_seconds": sum(
                    total(kind, method, "compile_seconds") for kind in ("trial", "fit", "chain")
                ),
                "break_even": break_even(fit, draw, seconds) if is_rival else np.nan,
                "break_even_with_search": with_search if is_rival else np.nan,
            }
        )
    return rows
