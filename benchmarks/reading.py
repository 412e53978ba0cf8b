"""Time and memory to read a table, beside pandas, and the memory of files at the size limits.

python benchmarks/reading.py [--limits]
"""

import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from speed_tools import print_table
from vmp_ray import limits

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


def at_the_limits(folder: Path) -> Iterator[dict[str, object]]:
    """Values of one character take the most memory for a file's size."""
    header = ",".join(f"x{n}" for n in range(COLUMNS)) + "\n"
    shapes = {
        "ten columns.csv": (header, "1," * (COLUMNS - 1) + "1\n", "", limits.TABLE_BYTES),
        "one column.csv": ("x0\n", "1\n", "", limits.TABLE_BYTES),
        "labels.csv": ("x0;x1\n", "a;b\n", "", limits.TABLE_BYTES),
        "list.json": ('{"x0": [', "1,", "1]}", limits.JSON_BYTES),
        "nested.json": ('{"x0": [', "[1],", "[1]]}", limits.JSON_BYTES),
    }
    for name, (head, row, tail, size) in shapes.items():
        path = folder / name
        path.write_text(head + row * ((size - len(head + tail)) // len(row)) + tail)
        seconds, gigabytes = measured("vmp-ray", path)
        path.unlink()
        yield {"File": name, "MB": size // limits.MB, "Seconds": seconds, "GB": gigabytes}
    path = folder / "one column.parquet"
    pd.DataFrame({"x0": np.ones(limits.PARQUET_BYTES // 8)}).to_parquet(path)
    seconds, gigabytes = measured("vmp-ray", path)
    size = limits.PARQUET_BYTES // limits.MB
    yield {"File": path.name, "MB": size, "Seconds": seconds, "GB": gigabytes}
    yield at_the_workbook_limit(folder)


def at_the_workbook_limit(folder: Path) -> dict[str, object]:
    """Nearly a sheet's most rows, with cells written as briefly as the format allows."""
    small, path, columns = folder / "header.xlsx", folder / "full sheet.xlsx", 25
    pd.DataFrame(columns=range(columns)).add_prefix("x").to_excel(small, index=False)
    row, end = b"<row>" + b"<c><v>1</v></c>" * columns + b"</row>", b"</sheetData>"
    rows = row * ((limits.TABLE_BYTES - limits.MB // 10) // len(row))
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(end, rows + end))
    seconds, gigabytes = measured("vmp-ray", path)
    size = limits.TABLE_BYTES // limits.MB
    return {"File": path.name, "MB": size, "Seconds": seconds, "GB": gigabytes}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        part = at_the_limits if "--limits" in sys.argv else against_pandas
        print_table(list(part(Path(scratch))))
