"""What `vmp-ray status` prints."""

from datetime import datetime

from vmp_ray.reporting.terminal.progress import plural
from vmp_ray.store.ledger import first_few
from vmp_ray.store.matrix_directory import MatrixDirectory
from vmp_ray.store.run_directory import RunDirectory

_RESUME = "The command that started it resumes it."


def status_text(directory: RunDirectory | MatrixDirectory) -> str:
    status = directory.status()
    is_killed, failures = (
        status.phase == "running" and not directory.is_being_written(),
        status.failures,
    )
    headline = {
        "running": "is running.",
        "finished": f"finished with failures. {_RESUME}" if failures else "is finished.",
        "interrupted": f"was interrupted. {_RESUME}",
        "killed": f"stopped before its end. {_RESUME}",
        "failed": f"failed: {status.error}",
    }["killed" if is_killed else status.phase]
    when = datetime.fromtimestamp(status.time).astimezone()
    lines = [f"{directory.path} {headline}", f"Last change: {when:%Y-%m-%d %H:%M:%S %Z}"]
    for kind, stage in status.stages.items():
        failed = f", {stage.failed} failed" if stage.failed else ""
        lines.append(f"  {plural(kind):12} {stage.done} of {stage.total or '?'} done{failed}")
    lines += [
        f"Running: {label}{', ' + detail if detail else ''}"
        for label, detail in status.running.items()
        if not is_killed
    ]
    lines += [f"Retried: {loss}" for loss in status.retried]
    lines += [f"Failed: {failure}" for failure in failures if failure not in status.error]
    if damaged := directory.damaged_files():
        lines.append(f"Missing or not as written: {first_few(damaged)}")
    return "\n".join(lines)
