"""Keeps a run directory's report.html whole."""

from vmp_ray.errors import note
from vmp_ray.store.ledger import found_damaged
from vmp_ray.store.run_directory import REPORT, RunDirectory


def store_report(directory: RunDirectory) -> None:
    from vmp_ray.reporting.html import page  # Plotly is slow to import

    with directory.ledger.rewriting(REPORT):
        page.write_report(directory)


def mend_report(directory: RunDirectory) -> None:
    if not directory.is_report_damaged():
        return
    opening = f"{directory.path}: {found_damaged([REPORT])}"
    try:
        store_report(directory)
    except OSError:
        note(f"{opening}, and it cannot be written. Use report(path).")
    else:
        note(f"{opening}, and rebuilt.")
