"""What the parts of speed.py share."""

import logging
import math
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

PLAIN = ("search=null", "compare=null", "train=null")  # a sweep's problem, with every default


class Ratio(NamedTuple):
    name: str
    value: float
    least: float = -math.inf
    most: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.least <= self.value <= self.most

    @property
    def row(self) -> dict[str, Any]:
        bounds = {"at least": self.least, "at most": self.most}
        target = "".join(f"{words} {x:g}" for words, x in bounds.items() if math.isfinite(x))
        missed = "" if self.is_met else ": MISSED"
        return {"Measure": self.name, "Value": self.value, "Target": target + missed}


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def use_one_core() -> None:
    """Before JAX sizes its thread pools."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


class Timed(NamedTuple):
    result: Any
    seconds: float  # without compilation
    compile_seconds: float
    compiled: list[str]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    import jax

    from vmp_ray.units.stopwatch import Stopwatch

    clock = Stopwatch()
    with clock.running():
        result = jax.block_until_ready(function(*arguments, **options))
    return Timed(result, clock.timing.seconds, clock.timing.compile_seconds, clock.timing.compiled)


def steps_of(fitted: Any) -> int:
    return int(fitted._fit.records[fitted._fit.vmp_key].meta["history"][-1]["step"])


def correction_of(fitted: Any, count: int, psi: Mapping[str, float]) -> str:
    """It makes the default draws, without their notes."""
    from vmp_ray.api.drawing import Options, sample

    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    return str(sample(fitted._fit, count, 0, Options("auto", False, False, None, None), psi)[1])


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
                    is_wandb = "wandb" in " ".join(process.cmdline()[:4])
                    role = "driver" if process is driver else "wandb" if is_wandb else "other"
                    cpu[role][process.pid] = sum(process.cpu_times()[:2])
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                status = driver.wait(1)
                break
    if status:
        raise SystemExit(log.read_text())
    used = {role: sum(cpu[role].values()) for role in ("driver", "wandb")}
    return Usage(time.monotonic() - began, peak / 1e9, used)
