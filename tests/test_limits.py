"""Data and draws are bounded by the memory that they need."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from vmp_ray import InputError, limits
from vmp_ray.api.drawing import check_size
from vmp_ray.readers.data import entries_of

GB = 1000 * limits.MB


@pytest.mark.parametrize("suffix", ["csv", "json", "npz", "parquet", "xlsx"])
def test_a_file_is_refused_only_if_it_would_not_fit(tmp_path, monkeypatch, suffix):
    frame, path = pd.DataFrame({"y": np.ones(2000, int)}), tmp_path / f"a.{suffix}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "json": lambda: path.write_text(json.dumps(frame.to_dict("list"))),
        "npz": lambda: np.savez_compressed(path, y=frame.y),
        "parquet": lambda: frame.to_parquet(path),
        "xlsx": lambda: frame.to_excel(path, index=False),
    }[suffix]()
    monkeypatch.setattr(limits, "available_memory", lambda: 15_000)  # less than its numbers take
    with pytest.raises(InputError, match=r"needs about \d+ kB of memory, and 15 kB is available"):
        entries_of(path, ["y"])
    monkeypatch.setattr(limits, "available_memory", lambda: 200_000)
    assert entries_of(path, ["y"])[0].values().sum() == 2000


def test_a_table_of_a_gigabyte_is_judged_by_memory_before_it_is_read(tmp_path, monkeypatch):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(GB)
    monkeypatch.setattr(limits, "available_memory", lambda: 1.5 * GB)
    with pytest.raises(InputError, match=r"needs about 2\.0 GB of memory, and 1\.5 GB is"):
        entries_of(tmp_path / "a.csv", ["y"])
    monkeypatch.setattr(limits, "available_memory", lambda: 16 * GB)
    monkeypatch.setattr("vmp_ray.readers.text._blocks", lambda file: [b"y\n7\n"])
    assert entries_of(tmp_path / "a.csv", ["y"])[0].values().tolist() == [7]


@pytest.mark.parametrize(
    ("line", "folder", "files", "unlimited", "prefix"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current"), "max", ""),
        (
            "4:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            2**63,
            "total_",
        ),
    ],
)
def test_the_limit_of_a_container_or_job_counts(
    tmp_path, monkeypatch, line, folder, files, unlimited, prefix
):
    for group, limit in (("job", 9000), ("job/step", unlimited)):
        (place := tmp_path / folder / group).mkdir(parents=True)
        for name, value in zip(files, (limit, 5000), strict=True):
            (place / name).write_text(f"{value}\n")
        (place / "memory.stat").write_text(f"anon 4000\n{prefix}inactive_file 700\n")
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}\n")
    monkeypatch.setattr(limits, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.available_memory() == 9000 - 5000 + 700


def test_draws_are_refused_only_if_they_would_not_fit(monkeypatch):
    target = SimpleNamespace(outline={"a": np.zeros(()), "b": np.zeros((3, 3))})
    monkeypatch.setattr(limits, "available_memory", lambda: 20 * GB)
    check_size(10**9, target, ["a"])
    check_size(10**9, target, ["a"], x64=False, more=1)
    for sites, more in ((["a", "b"], 0), (["a"], 9)):
        with pytest.raises(InputError, match=r"10 values each needs about 160\.0 GB.*20\.0 GB is"):
            check_size(10**9, target, sites, more=more)
