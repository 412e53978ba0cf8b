"""Measures every speed claim as a ratio, with both sides timed in the same run.

    python benchmarks/speed.py [PART ...] [--posteriordb DIR] [--whole]

Each part has a fresh process and no compilation cache but its own. Nothing else should be running.
The exit status is 1 if a target is missed.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tools import Ratio, print_table

PARTS = {  # the module and function of each
    "cold": ("speed_cold", "on_posteriordb"),
    "costly": ("speed_cold", "on_costly_models"),
    "blackjax": ("speed_blackjax", "against_both"),
    "command": ("speed_service", "against_release"),
    "audit": ("speed_service", "audits"),
    "nuts": ("speed_hpv", "against_nuts"),
    "paper": ("speed_hpv", "against_paper"),
    "svi": ("speed_random_effects", "against_svi"),
    "trial": ("speed_service", "warm_trial"),
    "workers": ("speed_service", "cache_and_workers"),
    "size": ("speed_scaling", "of_models"),
    "units": ("speed_scaling", "of_sweeps"),
}
_OPTIONS = {"cold": "posteriordb", "blackjax": "posteriordb", "paper": "whole"}  # that a part takes
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
    **dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}


def measure(part: str, options: argparse.Namespace) -> list[Ratio]:
    began = time.monotonic()
    print(f"## {part}\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "ratios.json")
        line = [sys.executable, __file__, part, "--into", str(result), *["--whole"] * options.whole]
        line += ["--posteriordb", str(options.posteriordb)] * bool(options.posteriordb)
        subprocess.run(line, env=os.environ | _ENVIRONMENT, check=True)
        print(f"This part took {time.monotonic() - began:.0f} s.\n", flush=True)
        return [Ratio(*fields) for fields in json.loads(result.read_text())]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--whole", action="store_true", help="all the paper's steps: hours")
    parser.add_argument("--posteriordb", type=Path, help="a folder of its data")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"there is no part '{part}'")
    if options.into:
        module, name = PARTS[part := options.parts[0]]
        arguments = [getattr(options, _OPTIONS[part])] if part in _OPTIONS else []
        ratios = getattr(importlib.import_module(module), name)(*arguments)
        options.into.write_text(json.dumps(ratios))
        return 0
    parts = options.parts or PARTS
    if not options.posteriordb and "posteriordb" in map(_OPTIONS.get, parts):
        parser.error("the parts cold and blackjax need --posteriordb")
    ratios = [ratio for part in parts for ratio in measure(part, options)]
    print("## Ratios\n")
    print_table([ratio.row for ratio in ratios])
    return int(not all(ratio.is_met for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
