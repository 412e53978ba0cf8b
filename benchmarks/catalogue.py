"""The table of benchmarks. It imports none of them until it is asked to.

The benchmark GROUP NAME is the module GROUP/NAME.py. Its docstring is its help, and its
`main(parser, arguments)` adds its options to the parser, runs, and gives the exit status.
"""

import ast
import importlib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

ONE_THREAD = {"PJRT_NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
OFFLINE_CPU = {"JAX_PLATFORMS": "cpu", "WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
TIMING = ONE_THREAD | OFFLINE_CPU | {"JAX_ENABLE_COMPILATION_CACHE": "false"}


class Benchmark(NamedTuple):
    group: str
    name: str
    environment: Mapping[str, str] = {}
    one_core: bool = False

    @property
    def stem(self) -> str:
        return self.name.replace("-", "_")

    def description(self) -> str:
        source = Path(__file__).parent / self.group / f"{self.stem}.py"
        return ast.get_docstring(ast.parse(source.read_bytes()))

    def module(self) -> ModuleType:
        return importlib.import_module(f"benchmarks.{self.group}.{self.stem}")


BENCHMARKS = (
    Benchmark("speed", "all", TIMING),
    Benchmark("speed", "audit", TIMING),
    Benchmark("speed", "referee", TIMING),
    Benchmark("speed", "simulate", TIMING),
    Benchmark("speed", "bambi", TIMING),
    Benchmark("speed", "upstream", TIMING),
    Benchmark("speed", "cold", TIMING),
    Benchmark("speed", "hpv", TIMING),
    Benchmark("speed", "random-effects", TIMING),
    Benchmark("speed", "blackjax", TIMING),
    Benchmark("speed", "scaling", TIMING),
    Benchmark("speed", "service", TIMING),
    Benchmark("speed", "matrix", TIMING),
    Benchmark("speed", "driver-load", OFFLINE_CPU),
    Benchmark("speed", "reading"),
    Benchmark("accuracy", "suite", ONE_THREAD),
    Benchmark("accuracy", "hpv", one_core=True),
    Benchmark("accuracy", "hpv-select"),
    Benchmark("accuracy", "random-effects"),
    Benchmark("accuracy", "new-manuscripts"),
    Benchmark("accuracy", "as-written"),
    Benchmark("accuracy", "calibration", ONE_THREAD, one_core=True),
    Benchmark("accuracy", "pymc", ONE_THREAD),
    Benchmark("accuracy", "upstream", ONE_THREAD),
    Benchmark("faults", "kills"),
)
