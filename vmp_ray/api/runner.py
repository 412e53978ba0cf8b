"""Runs a study from its inputs to its report, skipping whatever is already stored."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import jax

from vmp_ray.api.planning import read_plan, run_directory
from vmp_ray.api.reports import mend_report, store_report
from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster.session import RaySession, check_address
from vmp_ray.errors import InputError, note
from vmp_ray.reporting.html.page import write_page
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store import migrations
from vmp_ray.store.ledger import DamageError, first_few
from vmp_ray.store.run_directory import REPORT, RESULTS, RunDirectory
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.mending import Inspection
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog
from vmp_ray.sweep.sweep_file import SweepSource


def run_sweep(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None,
    overrides: Sequence[str],
    session: RaySession,
) -> RunDirectory:
    # The driver leaves accelerators to the workers. This does nothing once JAX has started.
    jax.config.update("jax_platforms", "cpu")
    inputs, plan = read_plan(sweep, overrides, out=out)
    directory = run_directory(inputs.name, out)
    run_study(inputs, plan, directory, session)
    return directory


def run_study(inputs: Inputs, plan: Plan, directory: RunDirectory, session: RaySession) -> None:
    check_address(session.address)
    inputs, plan = _as_begun(inputs, plan, directory)
    with directory.writing(inputs), Progress() as progress:
        migrations.note_kept_widths(plan.problem)
        state = StudyState(plan, directory)
        remaining = state.remaining()
        if not remaining and _has_results(directory, plan):
            directory.keep_results(inputs)
            mend_report(directory)
            if not directory.report_path.exists():
                store_report(directory)
            progress.note(f"{directory.path} is finished; there is nothing to do.")
            progress.note(str(choose_mode(inputs.sweep.wandb.mode)))
            return
        if inputs.data_note:
            progress.note(f"Data: {inputs.data_note}.")
        with (
            StatusLog(state, directory, remaining) as status,
            Tracker(inputs.sweep.wandb, directory, progress.note) as tracker,
        ):
            if remaining:
                progress.expect(remaining)
                monitor = Monitor(state, progress, status, tracker)
                _work(inputs, state, directory, remaining, monitor, session)
            directory.write_results(inputs, *concluded(state))
            outcome = directory.outcome()
            drawn = figures(outcome, without=[] if tracker.is_logging else ["posteriors"])
            tracker.summarise(outcome, drawn)  # its process works while the report is written
            write_page(directory.report_path, outcome, drawn)
            directory.ledger.enter([REPORT])


def _has_results(directory: RunDirectory, plan: Plan) -> bool:
    """Whether they are this plan's, and undamaged."""
    damaged = [RESULTS] if directory.has_results and not directory.results() else []
    if is_concluded := directory.is_concluded(plan.key):
        damaged = Inspection(directory, lambda: plan).damaged_results()
    if damaged:
        note(f"{directory.path}: rebuilding what is missing or damaged: {first_few(damaged)}.")
    return is_concluded and not damaged


def _as_begun(inputs: Inputs, plan: Plan, directory: RunDirectory) -> tuple[Inputs, Plan]:
    """With whatever a stored run must keep, so that its work is reused."""
    arrays, steps, results = {}, None, directory.results()
    with suppress(DamageError):
        arrays = directory.stored.arrays() if directory.stored.began_early else {}
    with suppress(InputError):
        steps = directory.stored.sweep().train.steps
    kept, problem = migrations.with_stored_types(inputs, plan.problem, arrays, directory.path)

    def plan_of(candidate: Inputs) -> Plan:
        return plan if candidate is inputs else Plan.of(candidate, problem)

    stored_key = results.plan if results else None
    kept = migrations.with_stored_steps(kept, steps, stored_key, lambda x: plan_of(x).key)
    return kept, plan_of(kept)


def _work(
    inputs: Inputs,
    state: StudyState,
    directory: RunDirectory,
    remaining: Counter[str],
    monitor: Monitor,
    session: RaySession,
) -> None:
    with session:
        session.connect()
        from vmp_ray.cluster.scheduler import Scheduler  # imports Ray, so only now

        try:
            Scheduler(inputs, state, directory, remaining, monitor, session.scratch).run()
        finally:
            monitor.close()
