"""How busy the real driver keeps many simulated workers, whose units each take a second.

The scheduler, the run directory, the status file, offline W&B and Ray's calls are real. A worker
is a thread in one of a few Ray actors. It sleeps, and gives back what a real unit once gave.
The exit status is 1 if the workers are busy for under 90% of the time.
"""

import itertools
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.tools import print_table
from vmp_ray.api.functions import run
from vmp_ray.api.runner import run_sweep
from vmp_ray.cluster.messages import for_driver
from vmp_ray.cluster.session import DIRECT_RESULTS, RaySession
from vmp_ray.process.garbage import collect_seldom
from vmp_ray.store.files import Record, packed
from vmp_ray.store.records import reports_of
from vmp_ray.study.backlog import Experience

_SECONDS = 20  # of work for each worker
_HOSTS = 4
_CELLS = 1000
CASES = {  # the comparison's settings, the units at each value, and the cells
    "chains": ("methods: nuts, seeds: 1", 5, 0),
    "refits": ("methods: vp, seeds: 4", 5, 0),
    "matrix": ("methods: vp, seeds: 2", 3, _CELLS),
}


class Host:
    """An actor whose threads are the simulated workers."""

    def __init__(self, canned: dict[str, Record]) -> None:
        collect_seldom()  # as a real worker does
        self._spans = []
        self._canned = {}  # packed once, since real workers would do that on their cores
        for kind, record in canned.items():
            reports = reports_of(record) if "history" in record.meta else ()
            self._canned[kind] = [*reports, packed(record)]

    def run(self, _: Any, unit: Any, *needed: Any) -> Iterator[Any]:
        yield from for_driver(self._messages(unit))

    def _messages(self, unit: Any) -> Iterator[Any]:
        began = time.time()
        *reports, record = self._canned[unit.key.split("-")[0]]
        time.sleep(1)
        self._spans.append((began, began + 1))
        for report in reports:
            yield replace(report, sketches=report.sketches.repeat(len(unit.tracked.psi), axis=0))
        yield record

    def spans(self) -> list[tuple[float, float]]:
        return self._spans


class _Ended(Exception):
    """The work is done. The report is no part of this measure."""


def _overrides(compare: str, values: int) -> list[str]:
    etas = np.linspace(0, 1, values).round(6).tolist()
    return [
        f"compare={{{compare}, grid: {{eta: {etas}}}}}",
        "train.steps=200",
        "wandb.mode=offline",
    ]


def measure(workers: int, compare: str, each: int, cells: int, folder: Path) -> dict[str, float]:
    real = run("survey", folder / "real", overrides=_overrides(compare, 1))._fit.directory
    canned = {p.stem.split("-")[0]: real.get(p.stem) for p in real.path.glob("units/*.npz")}
    overrides = _overrides(compare, workers * _SECONDS // each)
    if cells:
        crossed = {"flow.width": [8, 16, 32, 64], "train.seed": list(range(cells // 4))}
        overrides = [*_overrides(compare, 2), f"matrix={crossed}"]
    overrides.append(f"resources={{workers: {workers}, autoscale: true}}")
    with RaySession(None) as session:
        session.connect()
        import ray  # only once the session has set its environment

        from vmp_ray.cluster import pool

        kind = ray.remote(Host).options(
            num_cpus=0, max_concurrency=workers, runtime_env={"env_vars": DIRECT_RESULTS}
        )
        hosts, numbers = [kind.remote(canned) for _ in range(_HOSTS)], itertools.count(1)
        ray.get([host.spans.remote() for host in hosts])

        def simulated(self: Any, role: str, demand: Any, _: Any, patience: float) -> None:
            number = next(numbers)
            self.actor, self.demand = hosts[number % _HOSTS], demand
            self.name, self.has_started, self.is_busy = str(number), True, False
            self.experience, self.watch = Experience(), pool.Watch(self.name, patience)
            self.call = ray.put(None)

        with (
            patch.object(pool.WorkerHandle, "__init__", simulated),
            patch.object(ray, "kill", lambda actor: None),
            patch("vmp_ray.api.runner.concluded", side_effect=_Ended),
            patch("vmp_ray.api.matrix_runner.matrix_outcome", side_effect=_Ended),
            patch("vmp_ray.reporting.wandb.tracker.Tracker.__exit__", _abandon),
            (folder / "log").open("w") as log,
            redirect_stderr(log),
            suppress(_Ended),
        ):
            began = time.time()
            run_sweep("survey", folder / "run", overrides, RaySession("local"))
        ended = time.time()
        spans = np.array([span for host in hosts for span in ray.get(host.spans.remote())])
    # From when every worker has had a unit, until the last units that could fill them all.
    starts = np.sort(spans[:, 0])
    first, last = starts[workers], starts[-workers - 1]
    busy = np.sum(np.diff(spans.clip(first, last), axis=1)) / (workers * (last - first))
    around = {"Before (s)": spans.min() - began, "After (s)": ended - spans.max()}
    return {"Units": len(spans), "Seconds": np.ptp(spans), "Busy": busy} | around


def _abandon(tracker: Any, *_: Any) -> None:
    """W&B would catch up after the work has ended."""
    tracker._mode = "disabled"
    tracker._writer.kill()


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("workers", nargs="?", type=int, default=100, help="by default, 100")
    parser.add_argument("--only", choices=CASES, help="one kind of work")
    options = parser.parse_args(arguments)
    collect_seldom()  # as the command does
    rows = []
    for name in [options.only] if options.only else CASES:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            rows.append({"Work": name, **measure(options.workers, *CASES[name], Path(folder))})
        print_table(rows[-1:])
    return int(not all(row["Busy"] >= 0.9 for row in rows))
