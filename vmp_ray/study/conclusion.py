"""Ends a study: runs in this process whatever is left, and gathers the results."""

from collections.abc import Callable

import pandas as pd

from vmp_ray.questions.sliders import SlidersUnit
from vmp_ray.store.files import Record
from vmp_ray.store.results import Results
from vmp_ray.study.doubts import study_doubts
from vmp_ray.study.state import StudyState
from vmp_ray.study.tables import build_tables, selections
from vmp_ray.units.base import Unit


def finish_here(state: StudyState, run: Callable[[Unit], Record], *, sliders: bool = True) -> None:
    """Only the report needs the sliders, which can take longer than all the rest."""
    while waiting := [
        unit
        for unit in state.units()
        if not state.has(unit.key) and (sliders or not isinstance(unit, SlidersUnit))
    ]:
        for unit in waiting:
            state.put(unit.key, run(unit))


def concluded(state: StudyState) -> tuple[Results, dict[str, pd.DataFrame]]:
    tables, plan = build_tables(state), state.plan
    assert state.vmp
    results = Results(
        plan=plan.key,
        vmp=state.vmp.key,
        selections={name: found.result for name, found in selections(state).items()},
        settings={
            method: dict(plan.settings(method, state.winners) or {}) for method in ("vmp", "vp")
        },
        main_axis=plan.main_axis,
        centre=plan.values(plan.sensitivity.centre),
        points={plan.describe(point): plan.values(point) for point in plan.points},
        mode_doubts=state.diagnosed().mode_doubts,
        warnings=study_doubts(state, tables),
        failures=state.failure_lines(),
        tables=list(tables),
        explorer=next(iter(state.stored(filter(None, [state.sliders()]))), None),
        corrections=state.stored(state.slider_corrections()),
        extras=plan.extra.notes(state),
    )
    return results, tables
