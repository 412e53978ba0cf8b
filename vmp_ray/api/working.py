"""What a lone study and a matrix both do: find whether work is left, and do it on Ray."""

from collections import Counter
from collections.abc import Callable

from vmp_ray.api.reports import mend_report
from vmp_ray.cluster.session import RaySession
from vmp_ray.errors import note
from vmp_ray.reporting.monitor import Monitor
from vmp_ray.store.ledger import first_few
from vmp_ray.store.run_directory import RESULTS
from vmp_ray.study.backlog import Backlog, Member
from vmp_ray.study.mending import Inspection


def is_finished(member: Member) -> bool:
    """Whether it has all its units, and undamaged results of this plan. If so, they are kept."""
    directory, plan = member.directory, member.state.plan
    if not directory.has_results or member.remaining():
        return False
    damaged = [] if directory.results() else [RESULTS]
    if is_concluded := directory.is_concluded(plan.key):
        damaged = Inspection(directory, lambda: plan).damaged_results()
    if damaged:
        note(f"{directory.path}: rebuilding what is missing or damaged: {first_few(damaged)}.")
    if damaged or not is_concluded:
        return False
    directory.keep_results(member.inputs)
    mend_report(directory)
    return True


def work(
    backlog: Backlog,
    remaining: Counter[str],
    monitor: Monitor,
    session: RaySession,
    conclude: Callable[[Member], None] = lambda member: None,
) -> None:
    """Ray is not needed if all that is left has been stored by other cells."""
    backlog.relist()
    if backlog.is_waiting:
        with session:
            session.connect()
            from vmp_ray.cluster.scheduler import Scheduler  # imports Ray, so only now

            try:
                Scheduler(backlog, remaining, monitor, session.scratch, conclude).run()
            finally:
                monitor.close()
    while backlog.ended:
        conclude(backlog.ended.popleft())
