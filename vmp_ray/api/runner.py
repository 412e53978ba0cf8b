"""Runs a study from its inputs to its report, skipping whatever is already stored."""

import os
from collections.abc import Sequence
from contextlib import suppress

import jax

from vmp_ray.api.matrix_planning import read_matrix
from vmp_ray.api.matrix_runner import run_matrix
from vmp_ray.api.planning import plan_of, run_directory, sweep_tree
from vmp_ray.api.reports import store_report
from vmp_ray.api.working import is_finished, work
from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster.session import RaySession, check_address
from vmp_ray.errors import InputError
from vmp_ray.reporting.html.page import write_page
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.reporting.plots.catalogue import figures
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store import migrations
from vmp_ray.store.ledger import DamageError
from vmp_ray.store.matrix_directory import MatrixDirectory
from vmp_ray.store.run_directory import REPORT, RunDirectory
from vmp_ray.study.backlog import Backlog, Member
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.matrix import MatrixOutcome
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog
from vmp_ray.sweep.matrix import Crossing
from vmp_ray.sweep.sweep_file import SweepSource


def run_sweep(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None,
    overrides: Sequence[str],
    session: RaySession,
) -> RunDirectory | MatrixOutcome:
    # The driver leaves accelerators to the workers. This does nothing once JAX has started.
    jax.config.update("jax_platforms", "cpu")
    tree = sweep_tree(sweep, overrides, out)
    directory = run_directory(tree.name, out)
    if tree.crossing:
        (cells := MatrixDirectory(directory.path)).check_usable()
        return run_matrix(read_matrix(tree), cells, session)
    run_study(*plan_of(tree, out=out), directory, session)
    return directory


def run_study(inputs: Inputs, plan: Plan, directory: RunDirectory, session: RaySession) -> None:
    check_address(session.address)
    inputs, plan = _as_begun(inputs, plan, directory)
    with directory.writing(inputs), Progress() as progress:
        migrations.note_kept_widths(plan.problem)
        member = Member(inputs, StudyState(plan, directory), directory)
        if is_finished(member):
            if not directory.report_path.exists():
                store_report(directory)
            progress.note(f"{directory.path} is finished; there is nothing to do.")
            progress.note(str(choose_mode(inputs.sweep.wandb.mode)))
            return
        if inputs.data_note:
            progress.note(f"Data: {inputs.data_note}.")
        backlog = Backlog([member])
        totals, remaining = backlog.counts()
        with (
            StatusLog([member], directory, totals, remaining) as status,
            Tracker(inputs.sweep.wandb, directory, progress.note) as tracker,
        ):
            if remaining:
                progress.expect(remaining)
                monitor = Monitor(backlog, Crossing({}), progress, status, tracker)
                work(backlog, remaining, monitor, session)
            directory.write_results(inputs, *concluded(member.state))
            outcome = directory.outcome()
            drawn = figures(outcome, without=[] if tracker.is_logging else ["posteriors"])
            tracker.summarise(outcome, drawn)  # its process works while the report is written
            write_page(directory.report_path, outcome, drawn)
            directory.ledger.enter([REPORT])


def _as_begun(inputs: Inputs, plan: Plan, directory: RunDirectory) -> tuple[Inputs, Plan]:
    """With whatever a stored run must keep, so that its work is reused."""
    arrays, steps, results = {}, None, directory.results()
    with suppress(DamageError):
        arrays = directory.stored.arrays() if directory.stored.began_early else {}
    with suppress(InputError):
        steps = directory.stored.sweep().train.steps
    kept, problem = migrations.with_stored_types(inputs, plan.problem, arrays, directory.path)

    def replanned(candidate: Inputs) -> Plan:
        return plan if candidate is inputs else Plan.of(candidate, problem)

    stored_key = results.plan if results else None
    kept = migrations.with_stored_steps(kept, steps, stored_key, lambda x: replanned(x).key)
    return kept, replanned(kept)
