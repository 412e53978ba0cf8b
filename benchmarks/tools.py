"""What benchmarks of every group use. It imports no JAX."""

import multiprocessing
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def in_fresh_process(function: Callable[..., Any], *arguments: Any, one_core: bool = False) -> Any:
    """The process is pinned before it imports the function's module, and so before JAX."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, use_one_core if one_core else None) as process:
        return process.submit(function, *arguments).result()
