"""Runs a study from its inputs to its report, skipping whatever is already stored."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vmp_ray.api.mending import Inspection, mend_report, write_report
from vmp_ray.api.saving import outputs_of
from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster.session import RaySession, check_address
from vmp_ray.errors import InputError, note
from vmp_ray.frontends.numpyro.refusals.density import is_same
from vmp_ray.readers.data import widened
from vmp_ray.reporting.html.page import write_page
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store.ledger import DamageError, listed
from vmp_ray.store.run_directory import REPORT, RESULTS, RunDirectory
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog


def run_study(inputs: Inputs, plan: Plan, directory: RunDirectory, session: RaySession) -> None:
    check_address(session.address)
    inputs, plan = _with_stored_types(inputs, plan, directory)
    inputs, plan = _with_stored_steps(inputs, plan, directory)
    with directory.writing(inputs), Progress() as progress:
        plan.problem.note_early_widths()
        state = StudyState(plan, directory)
        remaining = state.remaining()
        if not remaining and _has_results(directory, plan):
            directory.keep_results(inputs)
            mend_report(directory)
            if not directory.report_path.exists():
                write_report(directory)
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
        note(f"{directory.path}: rebuilding what is missing or damaged: {listed(damaged)}.")
    return is_concluded and not damaged


def _with_stored_steps(inputs: Inputs, plan: Plan, directory: RunDirectory) -> tuple[Inputs, Plan]:
    """A run keeps the steps that were the default up to format 4, so that its work is reused."""
    train, results = inputs.sweep.train, directory.results()
    is_stated = directory.has_usual_steps()
    if train.steps is not None or not (is_stated or (results and results.plan != plan.key)):
        return inputs, plan
    kept = replace(inputs, sweep=replace(inputs.sweep, train=train.with_set_steps))
    kept_plan = Plan.of(kept, plan.problem)
    # The results still show those steps if sweep.yaml is damaged.
    if is_stated or (results and results.plan == kept_plan.key):
        return kept, kept_plan
    return inputs, plan


def _with_stored_types(inputs: Inputs, plan: Plan, directory: RunDirectory) -> tuple[Inputs, Plan]:
    """Up to format 7, narrow numbers were not widened. A run keeps them, unless that matters."""
    stored, values = {}, inputs.data.values
    with suppress(DamageError):
        stored = directory.stored.arrays() if directory.stored.is_from_before_format_8 else {}
    narrow = {
        name: array
        for name, array in stored.items()
        if (given := np.asarray(values.get(name))).dtype == widened(array).dtype != array.dtype
        and np.array_equal(array, given, equal_nan=True)
    }
    if not narrow:
        return inputs, plan
    kept = replace(inputs, data=replace(inputs.data, values={**values, **narrow}))
    problem = kept.problem()
    if not is_same(outputs_of(problem), outputs_of(plan.problem)):
        columns = " or ".join(f"'{name}' ({array.dtype})" for name, array in narrow.items())
        raise InputError(
            f"the run in {directory.path} is wrong: the model overflowed or lost digits in "
            f"{columns}, which is now read as 64 bits. Choose another directory with --out"
        )
    return kept, Plan.of(kept, problem)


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
