import json
import resource
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survey_case
from vmp_ray import InputError
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.store import files
from vmp_ray.store.run_directory import RunDirectory


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return read_inputs(survey_case.write(tmp_path_factory.mktemp("survey")))[0]


@pytest.fixture
def directory(inputs, tmp_path):
    directory = RunDirectory(tmp_path / "run")
    with directory.writing(inputs):
        directory.put("unit", files.Record({"a": 1}, {"file": np.arange(3)}))
    return directory


def test_other_data_are_never_mixed_with_stored_results(inputs, directory):
    y = inputs.data.values["y"]
    changed = replace(inputs, data=inputs.data.having("y", y + 1e-9))
    with pytest.raises(InputError, match="different data"), directory.writing(changed):
        pass
    np.testing.assert_array_equal(directory.inputs().data.values["y"], y)
    assert directory.get("unit").arrays["file"].tolist() == [0, 1, 2]


def test_only_one_run_writes_at_a_time(inputs, directory):
    with directory.writing(inputs), pytest.raises(InputError, match="another run is writing"):
        RunDirectory(directory.path).writing(inputs).__enter__()


def test_a_folder_of_other_files_is_left_alone(inputs, tmp_path):
    (tmp_path / "sweep.yaml").write_text("mine")
    with pytest.raises(InputError, match="not a run directory"):
        RunDirectory(tmp_path).writing(inputs).__enter__()
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.yaml"]


def test_a_truncated_unit_counts_as_not_done(directory):
    (path,) = (directory.path / "units").iterdir()
    assert directory.has("unit")
    path.write_bytes(path.read_bytes()[:100])
    assert not directory.has("unit")


def test_a_write_that_runs_out_of_room_keeps_the_old_results(inputs, directory):
    stored = RunDirectory(survey_case.ROOT / "tests/fixtures/format-1").results()

    def write(rows):
        tables = {name: pd.DataFrame({"x": range(count)}) for name, count in rows.items()}
        results = replace(stored, warnings=[str(rows)], tables=list(tables))
        directory.write_results(inputs, results, tables)

    write({"first": 1, "second": 1})
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, usual[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*second\.csv: File too large"):
            write({"first": 2, "second": 10**6})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    outcome = directory.outcome()
    assert [str({name: len(t) for name, t in outcome.tables.items()})] == outcome.results.warnings
    assert not list(directory.path.rglob("*.partial"))


def test_a_newer_format_is_refused(directory):
    path = directory.path / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        directory.inputs()


def test_names_stay_text_in_csv_and_read_back_unchanged(tmp_path):
    table = pd.DataFrame({"scalar": ["=1+1", "NA", "7"], "@mean": [-1.5, np.nan, 0.1 + 0.2]})
    files.write_table(tmp_path / "t.csv", table)
    assert (tmp_path / "t.csv").read_text().startswith("scalar,'@mean\n'=1+1,-1.5\n")
    pd.testing.assert_frame_equal(files.read_table(tmp_path / "t.csv", ("scalar",)), table)
