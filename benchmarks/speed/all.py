"""All the parts of the benchmarks from audit to service, with one table of their ratios."""

from argparse import ArgumentParser

from benchmarks.catalogue import BENCHMARKS
from benchmarks.speed.parts import run_parts


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parts = {}
    for benchmark in BENCHMARKS:
        if benchmark.group == "speed":
            parts |= getattr(benchmark.module(), "PARTS", {})
    return run_parts(parts, parser, arguments)
