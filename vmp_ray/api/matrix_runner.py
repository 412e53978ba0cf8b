"""Runs the cells of a matrix on one set of workers, and then joins their results."""

from collections.abc import Iterator
from contextlib import suppress

from vmp_ray.api.reports import store_matrix_report, store_report
from vmp_ray.api.working import is_finished, work
from vmp_ray.cluster.session import RaySession, check_address
from vmp_ray.errors import InputError
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.reporting.plots.matrix import matrix_figures
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.wandb.tracker import Tracker
from vmp_ray.store.matrix_directory import MatrixDirectory, MatrixResults
from vmp_ray.store.results import Outcome
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.backlog import Backlog, Member
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.matrix import CELL, MatrixOutcome, MatrixPlan, cell_outcome, matrix_outcome
from vmp_ray.study.state import StudyState
from vmp_ray.study.status_log import StatusLog


def run_matrix(plan: MatrixPlan, directory: MatrixDirectory, session: RaySession) -> MatrixOutcome:
    check_address(session.address)
    with directory.held(), Progress() as progress:
        members = _members(plan, directory)
        left = [member for member in members if not is_finished(member)]
        if not left and _is_concluded(directory, _results(plan, members)):
            progress.note(f"{directory.path} is finished; there is nothing to do.")
            return matrix_outcome(directory)
        backlog = Backlog(left, _other_runs(directory, left))
        totals, remaining = backlog.counts()
        totals[CELL], remaining[CELL] = len(members), len(left)
        outcomes: dict[str, Outcome] = {}
        with (
            StatusLog(left, directory, totals, remaining) as status,
            Tracker(members[0].inputs.sweep.wandb, directory, progress.note) as tracker,
        ):

            def conclude(member: Member) -> None:
                assert member.cell
                if outcome := _concluded(member):
                    outcomes[member.cell.name] = outcome
                    tracker.summarise_cell(member.cell, plan.crossing, outcome)
                has_failed = bool(member.failure_lines())
                progress.ended(member.cell.label, CELL, "failed" if has_failed else "finished", "")
                status.ended(member.cell.label, CELL, failed=has_failed)
                status.tick()

            monitor = Monitor(backlog, plan.crossing, progress, status, tracker)
            if left:
                progress.expect(+remaining)
            del remaining[CELL]
            work(backlog, remaining, monitor, session, conclude)
            directory.write_results(_results(plan, members))
            matrix = matrix_outcome(directory, known=outcomes)
            figures = matrix_figures(matrix)
            tracker.summarise_matrix(matrix, figures)
            store_matrix_report(matrix, figures)
    return matrix


def _members(plan: MatrixPlan, directory: MatrixDirectory) -> list[Member]:
    """A stored cell may refuse its inputs, so those are opened before anything is added."""
    members = []
    for cell, inputs, planned in plan.cells:
        run = directory.cell(cell.name, is_held=True)
        members.append(Member(inputs, StudyState(planned, run), run, cell))
    new = [member for member in members if not member.directory.stored.exist]
    for member in (member for member in members if member.directory.stored.exist):
        member.directory.prepare(member.inputs)
    directory.begin(plan.name, plan.crossing)
    for member in new:
        member.directory.prepare(member.inputs)
    return members


def _other_runs(directory: MatrixDirectory, members: list[Member]) -> Iterator[RunDirectory]:
    """The cells that are finished, or no longer listed, unless they are damaged."""
    paths = {member.directory.path for member in members}
    for run in map(directory.cell, directory.stored_cells() if members else ()):
        if run.path not in paths:
            with suppress(InputError):
                run.stored.manifest(), run.stored.sweep()
                yield run


def _concluded(member: Member) -> Outcome | None:
    """A report takes longer than a short fit, so a gap study leaves its cells' for later."""
    if not member.error:
        with member.failing_alone():
            member.directory.write_results(member.inputs, *concluded(member.state))
    if member.error:
        return None
    if not member.state.plan.compare.bare:
        store_report(member.directory)
    member.state.forget()
    return cell_outcome(member.directory)


def _results(plan: MatrixPlan, members: list[Member]) -> MatrixResults:
    named = {member.directory.path.name: member for member in members}
    return MatrixResults(
        dict(plan.crossing.values),
        {name: member.state.plan.key for name, member in named.items() if not member.error},
        {name: str(member.error) for name, member in named.items() if member.error},
    )


def _is_concluded(directory: MatrixDirectory, results: MatrixResults) -> bool:
    """Its report is written last."""
    with suppress(InputError):
        is_same = repr(directory.results()) == repr(results)
        return is_same and directory.report_path.exists() and directory.status().phase == "finished"
    return False
