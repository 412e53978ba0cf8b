"""Runs one benchmark, from the root of a checkout."""

import os
import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter

from benchmarks.catalogue import BENCHMARKS, Benchmark
from benchmarks.tools import use_one_core

COMMAND = "python -m benchmarks"


def listing() -> str:
    lines = [f"usage: {COMMAND} GROUP NAME [options]", "", "Each name has its --help."]
    for group in dict.fromkeys(benchmark.group for benchmark in BENCHMARKS):
        lines += ["", group]
        lines += [
            f"  {benchmark.name:16} {benchmark.description().splitlines()[0]}"
            for benchmark in BENCHMARKS
            if benchmark.group == group
        ]
    return "\n".join(lines)


def run(benchmark: Benchmark, arguments: list[str]) -> int:
    # JAX and NumPy size their thread pools once, so this comes before the module's imports.
    os.environ.update(benchmark.environment)
    if benchmark.one_core:
        use_one_core()
    parser = ArgumentParser(
        f"{COMMAND} {benchmark.group} {benchmark.name}",
        description=benchmark.description(),
        formatter_class=RawDescriptionHelpFormatter,
    )
    return benchmark.module().main(parser, arguments)


def main(arguments: list[str]) -> int:
    for benchmark in BENCHMARKS:
        if arguments[:2] == [benchmark.group, benchmark.name]:
            return run(benchmark, arguments[2:])
    if not arguments or arguments[-1] in ("-h", "--help"):
        print(listing())
        return 0
    print(f"{listing()}\n\nThere is no benchmark '{' '.join(arguments[:2])}'.", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
