"""Runs a study from its inputs to its report, skipping whatever is already stored."""

from collections import Counter

from vmp_ray.config.inputs import Inputs
from vmp_ray.reporting.html import write_report
from vmp_ray.reporting.progress import Progress
from vmp_ray.reporting.tracker import Tracker
from vmp_ray.service.cluster import ray_session
from vmp_ray.service.doubts import study_doubts
from vmp_ray.service.monitor import Monitor
from vmp_ray.service.plan import Plan
from vmp_ray.service.state import StudyState
from vmp_ray.service.tables import build_tables, selections
from vmp_ray.store.run_directory import RunDirectory


def run_study(inputs: Inputs, plan: Plan, directory: RunDirectory, address: str | None) -> None:
    with directory.writing(inputs), Progress() as progress:
        state, results = StudyState(plan, directory), directory.results()
        remaining = _remaining(state)
        if results and results["plan"] == plan.key and not remaining and directory.has_tables():
            progress.note(f"{directory.path} is finished; there is nothing to do.")
            if not directory.report_path.exists():
                write_report(directory)
            return
        if inputs.data_note:
            progress.note(f"Data: {inputs.data_note}.")
        with Tracker(inputs.sweep.wandb, directory, progress.note) as tracker:
            if remaining:
                progress.expect(remaining)
                _work(inputs, state, Monitor(state, progress, tracker), address)
            _conclude(inputs, state)
            tracker.summarise()


def _remaining(state: StudyState) -> Counter[str]:
    """How many units of each kind are not stored."""
    state.next_search()
    done = Counter(unit.kind for unit in state.units() if state.has(unit.key))
    trial_keys = (key for search in state.plan.searches.values() for key in search.trial_keys)
    done["trial"] = sum(map(state.has, trial_keys))
    return Counter(state.plan.counts()) - done


def _work(inputs: Inputs, state: StudyState, monitor: Monitor, address: str | None) -> None:
    with ray_session(address) as scratch:
        from vmp_ray.service.scheduler import Scheduler  # imports Ray, so only now

        try:
            Scheduler(inputs, state, monitor, scratch).run()
        finally:
            monitor.close()


def _conclude(inputs: Inputs, state: StudyState) -> None:
    tables, plan = build_tables(state), state.plan
    results = {
        "plan": plan.key,
        "vmp": state.vmp and state.vmp.key,
        "selections": {name: record.meta["result"] for name, record in selections(state).items()},
        "settings": {method: plan.settings(method, state.winners) for method in ("vmp", "vp")},
        "main_axis": plan.main_axis,
        "centre": plan.values(plan.sensitivity.centre),
        "points": {plan.describe(point): plan.values(point) for point in plan.points},
        "mode_doubts": state.diagnosed()["mode_doubts"],
        "map": _map_results(state),
        "warnings": study_doubts(state, tables),
        "failures": list(state.failures.values()),
    }
    state.directory.write_results(inputs, results, tables)
    write_report(state.directory)


def _map_results(state: StudyState) -> dict[str, str | None]:
    plan = state.plan
    if not (plan.site_map and (centre := state.map_centre())):
        return {}
    return {"point": plan.describe(centre[0]), "selection": centre[1], "rate": plan.rate}
