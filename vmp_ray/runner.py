"""Runs a study from its inputs to its report, skipping whatever is already stored."""

from collections import Counter
from dataclasses import replace

from vmp_ray.cluster.session import RaySession, check_address
from vmp_ray.config.inputs import Inputs
from vmp_ray.reporting.html.page import write_page, write_report
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog


def run_study(inputs: Inputs, plan: Plan, directory: RunDirectory, session: RaySession) -> None:
    check_address(session.address)
    if (train := inputs.sweep.train).steps is None and directory.has_usual_steps():
        inputs = replace(inputs, sweep=replace(inputs.sweep, train=train.with_set_steps))
        plan = Plan.of(inputs, plan.problem)
    with directory.writing(inputs), Progress() as progress:
        state = StudyState(plan, directory)
        remaining = state.remaining()
        if not remaining and directory.is_concluded(plan.key):
            progress.note(f"{directory.path} is finished; there is nothing to do.")
            progress.note(str(choose_mode(inputs.sweep.wandb.mode)))
            if not directory.report_path.exists():
                write_report(directory)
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
