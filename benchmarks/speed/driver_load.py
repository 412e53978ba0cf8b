"""How busy the real driver keeps many simulated workers, whose units each take a second.

    python benchmarks/driver_load.py [WORKERS]

The scheduler, the run directory, the status file, offline W&B and Ray's calls are real. A worker
is a thread in one of a few Ray actors. It sleeps, and gives back what a real unit once gave.
The exit status is 1 if the workers are busy for under 90% of the time.
"""

import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

os.environ |= {"JAX_PLATFORMS": "cpu", "WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}

import numpy as np

from benchmarks.tools import Ratio, print_table
from vmp_ray.api.functions import run
from vmp_ray.api.planning import read_plan
from vmp_ray.api.runner import run_study
from vmp_ray.cluster.messages import for_driver
from vmp_ray.cluster.session import DIRECT_RESULTS, RaySession
from vmp_ray.process.garbage import collect_seldom
from vmp_ray.store.files import packed
from vmp_ray.store.records import reports_of
from vmp_ray.store.run_directory import RunDirectory

_SECONDS = 20  # of work for each worker
_HOSTS = 4
CASES = {  # the comparison's settings, and the units at each value
    "NUTS chains and comparisons": ("methods: nuts, seeds: 1", 5),
    "Refits and comparisons": ("methods: vp, seeds: 4", 5),
}


class Host:
    def __init__(self, canned):
        collect_seldom()  # as a real worker does
        import vmp_ray.study.state  # noqa: F401  or the first unit of a kind stalls every thread

        self._spans = []
        self._canned = {  # packed once, since real workers would do that on their own cores
            kind: [*(reports_of(record) if "history" in record.meta else ()), packed(record)]
            for kind, record in canned.items()
        }

    def run(self, unit, *needed):
        yield from for_driver(self._messages(unit))

    def _messages(self, unit):
        began = time.time()
        *reports, record = self._canned[unit.key.split("-")[0]]
        time.sleep(1)
        self._spans.append((began, began + 1))
        for report in reports:
            yield replace(report, sketches=report.sketches.repeat(len(unit.tracked.psi), axis=0))
        yield record

    def spans(self):
        return self._spans


class _Ended(Exception):
    """The work is done. The report is no part of this measure."""


def _overrides(compare, values):
    etas = np.linspace(0, 1, values).round(6).tolist()
    return [
        f"compare={{{compare}, grid: {{eta: {etas}}}}}",
        "train.steps=200",
        "wandb.mode=offline",
    ]


def busy_share(workers, compare, each, folder):
    real = run("survey", folder / "real", overrides=_overrides(compare, 1))._fit.directory
    canned = {p.stem.split("-")[0]: real.get(p.stem) for p in real.path.glob("units/*.npz")}
    overrides = _overrides(compare, workers * _SECONDS // each)
    limits = f"resources={{workers: {workers}, autoscale: true}}"
    inputs, plan = read_plan("survey", [*overrides, limits])
    with RaySession(None) as session:
        session.connect()
        import ray

        from vmp_ray.cluster import pool

        kind = ray.remote(Host).options(
            num_cpus=0, max_concurrency=workers, runtime_env={"env_vars": DIRECT_RESULTS}
        )
        hosts, count = [kind.remote(canned) for _ in range(_HOSTS)], Counter()
        ray.get([host.spans.remote() for host in hosts])

        def simulated(self, role, demand, _, patience):
            count["workers"] += 1
            self.actor, self.demand, self.call = hosts[count["workers"] % _HOSTS], demand, None
            self.name, self.has_started, self.is_busy = str(count["workers"]), True, False
            self.compiled, self.watch = set(), pool.Watch(self.name, patience)
            self.call = ray.put(None)

        with (
            patch.object(pool.WorkerHandle, "__init__", simulated),
            patch.object(ray, "kill", lambda actor: None),
            patch("vmp_ray.api.runner.concluded", side_effect=_Ended),
            patch("vmp_ray.reporting.wandb.tracker.Tracker.__exit__", _abandon),
            (folder / "log").open("w") as log,
            redirect_stderr(log),
            suppress(_Ended),
        ):
            run_study(inputs, plan, RunDirectory(folder / "run"), RaySession("local"))
        spans = np.array([span for host in hosts for span in ray.get(host.spans.remote())])
    # From when every worker has had a unit, until the last units that could fill them all.
    starts = np.sort(spans[:, 0])
    first, last = starts[workers], starts[-workers - 1]
    busy = np.sum(np.diff(spans.clip(first, last), axis=1)) / (workers * (last - first))
    return SimpleNamespace(units=len(spans), busy=busy, seconds=np.ptp(spans))


def _abandon(tracker, *_):
    """W&B would catch up after the work has ended."""
    tracker._mode = "disabled"
    tracker._writer.kill()


def main(workers):
    collect_seldom()  # as the command does
    rows = []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            found = busy_share(workers, *case, Path(folder))
        rows.append(
            {"Work": name, "Units": found.units, "Seconds": found.seconds, "Busy": found.busy}
        )
        print_table(rows[-1:])
    return int(not all(Ratio("Busy", row["Busy"], least=0.9).is_met for row in rows))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100))
