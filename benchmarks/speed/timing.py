"""Times a call in this process, or a whole command."""

import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

from vmp_ray.units.stopwatch import Stopwatch


class Timed(NamedTuple):
    result: Any
    seconds: float  # without compilation
    compile_seconds: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    clock = Stopwatch()
    with clock.running():
        result = jax.block_until_ready(function(*arguments, **options))
    return Timed(result, clock.timing.seconds, clock.timing.compile_seconds)


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of all its processes' resident memory, shared pages counted again
    cpu_seconds: dict[str, float]  # of the driver, and of W&B's processes


def run_sweep(
    sweep: str, out: Path, *overrides: str, command: str = "run", **environment: str
) -> Usage:
    """Run the command as a user would, and track what it uses."""
    line = [sys.executable, "-P", "-m", "vmp_ray", command, sweep, "--out", str(out), *overrides]
    log, began, peak = out.with_suffix(".log"), time.monotonic(), 0
    cpu: dict[str, dict[int, float]] = defaultdict(dict)
    with log.open("w") as file:
        driver = psutil.Popen(
            line, cwd=out.parent, env=os.environ | environment, stdout=file, stderr=file
        )
        while True:
            with suppress(psutil.Error):
                family = [driver, *driver.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
                for process in family:
                    if process is driver:
                        cpu["driver"][process.pid] = sum(process.cpu_times()[:2])
                    elif "wandb" in " ".join(process.cmdline()[:4]):
                        cpu["wandb"][process.pid] = sum(process.cpu_times()[:2])
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                status = driver.wait(1)
                break
    if status:
        raise SystemExit(log.read_text())
    used = {role: sum(cpu[role].values()) for role in ("driver", "wandb")}
    return Usage(time.monotonic() - began, peak / 1e9, used)
