"""The time and memory that reading a large table takes, against pandas."""

import subprocess
import sys
import tempfile
import zipfile
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tools import print_table
from vmp_ray.limits import MB

ROWS, COLUMNS, REPEATS = 1_000_000, 10, 7
TIMED = """
import sys, time
from pathlib import Path
{}
path, began = Path(sys.argv[1]), time.perf_counter()
{}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.perf_counter() - began, int(peak) * 1024 / 1e9)
"""
# Each estimate is of the memory that is still needed, so what is in use by then is added to it.
ESTIMATED = """
import sys
from pathlib import Path
from vmp_ray import limits
from vmp_ray.readers.data import entries_of
def used(key):
    return int(next(x for x in open("/proc/self/status") if x.startswith(key)).split()[1]) * 1024
before, estimates = used("VmRSS"), []
limits.available_memory = lambda: 10**9
limits.check_reading = lambda path, needed: estimates.append(needed + used("VmRSS"))
[entry.values(gaps=False) for entry in entries_of(Path(sys.argv[1]), ["x0"])]
print((max(estimates) - before) / 1e9, (used("VmHWM") - before) / 1e9)
"""
READERS = {
    "pandas": ("import pandas", "pandas.read_csv(path)"),
    "vmp-ray": (
        "from vmp_ray.readers.data import entries_of",
        "[entry.values(gaps=False) for entry in entries_of(path, ['x0'])]",
    ),
}


def measured(reader: str, path: Path) -> tuple[float, float]:
    """Seconds without imports, and the peak gigabytes of a whole new process."""
    line = [sys.executable, "-c", TIMED.format(*READERS[reader]), str(path)]
    seconds, gigabytes = subprocess.check_output(line, text=True).split()
    return float(seconds), float(gigabytes)


def against_pandas(folder: Path) -> Iterator[dict[str, object]]:
    values = np.random.default_rng(0).normal(size=(ROWS, COLUMNS)).round(6)
    pd.DataFrame(values).add_prefix("x").to_csv(folder / "clean.csv", index=False)
    runs = [[measured(reader, folder / "clean.csv") for reader in READERS] for _ in range(REPEATS)]
    for reader, (seconds, gigabytes) in zip(READERS, np.median(runs, axis=0), strict=True):
        yield {"Reader": reader, "Seconds": seconds, "GB": gigabytes}


def against_estimates(folder: Path) -> Iterator[dict[str, object]]:
    """Values of one character take the most memory for a file's size."""
    for path in files(folder):
        line = [sys.executable, "-c", ESTIMATED, str(path)]
        estimate, peak = map(float, subprocess.check_output(line, text=True).split())
        size = path.stat().st_size // MB
        yield {"File": path.name, "MB": size, "Estimate (GB)": estimate, "Peak (GB)": peak}
        path.unlink()


def files(folder: Path) -> Iterator[Path]:
    header = ",".join(f"x{n}" for n in range(COLUMNS)) + "\n"
    shapes = {
        "decimals.csv": (header, "0.123456," * (COLUMNS - 1) + "0.123456\n", "", 1000),
        "digits.csv": (header, "1," * (COLUMNS - 1) + "1\n", "", 200),
        "one column.csv": ("x0\n", "1\n", "", 100),
        "accents.csv": ("x0,x1\n", "1,é€" + "a" * 30 + "\n", "", 200),
        "decimals.json": ('{"x0": [', "0.123456,", "1]}", 250),
        "nested.json": ('{"x0": [', "[1],", "[1]]}", 20),
    }
    for name, (head, row, tail, megabytes) in shapes.items():
        (folder / name).write_text(head + row * (megabytes * MB // len(row.encode())) + tail)
        yield folder / name
    pd.DataFrame({"x0": np.ones(50 * ROWS)}).to_parquet(folder / "one column.parquet")
    yield folder / "one column.parquet"
    yield workbook(folder)


def workbook(folder: Path) -> Path:
    """With cells written as briefly as the format allows."""
    small, path, columns = folder / "header.xlsx", folder / "digits.xlsx", 25
    pd.DataFrame(columns=range(columns)).add_prefix("x").to_excel(small, index=False)
    row, end = b"<row>" + b"<c><v>1</v></c>" * columns + b"</row>", b"</sheetData>"
    rows = row * (50 * MB // len(row))
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(end, rows + end))
    return path


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument(
        "--memory", action="store_true", help="compare the estimates of memory with the peaks"
    )
    measure = against_estimates if parser.parse_args(arguments).memory else against_pandas
    with tempfile.TemporaryDirectory() as folder:
        print_table(list(measure(Path(folder))))
    return 0
