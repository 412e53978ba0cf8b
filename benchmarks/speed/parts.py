"""Runs the parts of a speed benchmark, each in a fresh process, and judges their ratios."""

import math
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

from benchmarks.tools import in_fresh_process, print_table

_OPTIONS = {
    "posteriordb": {"type": Path, "metavar": "DIR", "help": "a folder of its data"},
    "whole": {"action": "store_true", "help": "all the paper's steps, which take hours"},
}


class Ratio(NamedTuple):
    name: str
    value: float
    least: float = -math.inf
    most: float = math.inf
    error: float = math.nan

    @classmethod
    def of(cls, name: str, runs: Iterable[float], **bounds: float) -> "Ratio":
        """Their mean, with its standard error."""
        values = [*map(float, runs)]
        return cls(name, mean(values), error=stdev(values) / len(values) ** 0.5, **bounds)

    @property
    def is_met(self) -> bool:
        return self.least <= self.value <= self.most

    @property
    def row(self) -> dict[str, Any]:
        bounds = {"at least": self.least, "at most": self.most}
        target = "".join(f"{words} {x:g}" for words, x in bounds.items() if math.isfinite(x))
        missed = "" if self.is_met else ": MISSED"
        error = "" if math.isnan(self.error) else f" ± {self.error:.1g}"
        return {
            "Measure": self.name,
            "Value": f"{self.value:.3g}{error}",
            "Target": target + missed,
        }


class Part(NamedTuple):
    measure: Callable[..., list[Ratio]]
    option: str | None = None  # whose value it is given
    one_core: bool = True


def run_parts(parts: Mapping[str, Part], parser: ArgumentParser, arguments: list[str]) -> int:
    parser.epilog = (
        "Each part has a fresh process and shares no compilation cache with another.\n"
        "Nothing else should be running. The exit status is 1 if a target is missed."
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default, all"
    )
    for option, settings in _OPTIONS.items():
        if any(part.option == option for part in parts.values()):
            parser.add_argument(f"--{option}", **settings)
    options = vars(parser.parse_args(arguments))
    chosen = options["parts"] or parts
    for name in chosen:
        if name not in parts:
            parser.error(f"there is no part '{name}'")
        if parts[name].option and options[parts[name].option] is None:
            parser.error(f"the part {name} needs --{parts[name].option}")

    ratios = []
    for name in chosen:
        part, began = parts[name], time.monotonic()
        print(f"## {name}\n", flush=True)
        given = [options[part.option]] if part.option else []
        ratios += in_fresh_process(part.measure, *given, one_core=part.one_core)
        print(f"This part took {time.monotonic() - began:.0f} s.\n", flush=True)
    if ratios:
        print("## Ratios\n")
        print_table([ratio.row for ratio in ratios])
    return int(not all(ratio.is_met for ratio in ratios))
