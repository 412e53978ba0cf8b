"""One real matrix, on an embedded Ray with offline W&B, seen from every side."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import browser
import vmp_ray
from loopback_cluster import cluster
from survey_case import ROOT, command, error
from vmp_ray.reporting.wandb.dashboard import workspace
from vmp_ray.store.files import read_record
from vmp_ray.store.matrix_directory import MatrixDirectory
from wandb_case import offline_runs

pytestmark = pytest.mark.ray

MODEL = """
import numpyro, numpyro.distributions as dist
def model(y, shape):
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(shape, 1))), obs=y)
"""
SWEEP = """
model: m.py:model
hyperparameters: {shape: "Uniform(1, 3)"}
flow: {width: 4, layers: 1}
train: {steps: 200}
compare: {at: {shape: 2}, nuts: {chains: 2, draws: 2000, warmup: 200}}
resources: {workers: 1}
matrix:
  data: [low.csv, "=<b>high.csv"]
  train.peak_rate: [0.006, 1000]
"""
COUNTS = {"low.csv": [0, 1, 0], "=<b>high.csv": [7, 9, 5]}


def write(folder):
    (folder / "m.py").write_text(MODEL)
    (folder / "m.yaml").write_text(SWEEP)
    for name, counts in COUNTS.items():
        pd.DataFrame({"y": counts}).to_csv(folder / name, index=False)
    return folder


def units(path):
    return {file: file.stat().st_mtime_ns for file in path.glob("cells/*/units/[!.]*.npz")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("matrix"))


@pytest.fixture(scope="module")
def finished(folder):
    return command("run", "m.yaml", cwd=folder)


@pytest.fixture(scope="module")
def matrix(folder, finished):
    return vmp_ray.load(folder / "runs/m")


def test_the_cells_that_diverge_are_named_and_stop_no_other(finished, matrix):
    assert finished.returncode == 1, finished.stderr
    assert re.search(
        r"Failed: in every cell with train.peak_rate=1000: .*diverged", finished.stdout
    )
    assert matrix.tables["cells"]["status"].tolist() == ["finished", "failed"] * 2
    assert "train.peak_rate=1000" in matrix.warnings[0]
    status = command("status", matrix.directory).stdout
    assert re.search(
        r"(?s)finished with failures.*chains +4 of 4.*cells +2 of 4 done, 2 failed", status
    )


def test_each_cell_has_its_own_data_s_evidence_and_posterior(matrix):
    for row in matrix.tables["gaps"].to_dict("records"):
        y = np.array(COUNTS[row["data"]])
        posterior = stats.gamma(2 + y.sum(), scale=1 / 4)
        exact = stats.gamma(2).logpdf(1) + stats.poisson(1).logpmf(y).sum() - posterior.logpdf(1)
        assert row["log_evidence"] == pytest.approx(exact, abs=4 * row["log_evidence_se"] + 1e-4)
        cell = vmp_ray.load(matrix.directory / "cells" / row["cell"])
        assert error(cell.sample(8000, shape=2)["rate"], posterior) < 0.05
    assert set(matrix.tables["history"]["data"]) == set(COUNTS)


def test_data_of_one_shape_share_their_training_program(matrix):
    fits = [read_record(path).meta for path in matrix.directory.glob("cells/*/units/v*.npz")]
    assert len(fits) == 8
    assert sum("train_chunk" in name for meta in fits for name in meta["compiled"]) == 1


def test_the_report_draws_each_key_and_keeps_names_as_text(matrix):
    with browser.opened(matrix.directory / "report.html") as page:
        (trace, *_) = browser.traces(page, "key_1", "mean")
        gaps = matrix.tables["cells"].query("status == 'finished'")["gap_1"]
        np.testing.assert_allclose(trace["y"], gaps)
        assert "=<b>high.csv" in page.inner_text("table")
    assert "\n'=<b>high.csv," in (matrix.directory / "tables/cells.csv").read_text()


def test_wandb_has_one_group_and_the_crossed_keys(matrix):
    runs, directory = offline_runs(matrix.directory), MatrixDirectory(matrix.directory)
    assert {run.header["run_group"] for run in runs} == {directory.group}
    cells = [run for run in runs if run.header["job_type"] == "cell"]
    assert len(cells) == 2
    assert all("cell/gap_1" in str(run.rows) for run in cells)
    for run in (run for run in runs if run.name != "summary"):
        crossed = run.header["config"]["update"]["matrix"]
        label = f"data={crossed['data']}, train.peak_rate={crossed['train']['peak_rate']}"
        assert run.name.startswith(label)
    sections = workspace(directory.outline(), "team", "project")._to_model().spec.section
    first = sections.panel_bank_config.sections[1].panels[0]
    assert "matrix" in first.config.group_by
    assert first.config.group_by.endswith("train.peak_rate")


def test_compare_sets_the_cells_side_by_side(matrix):
    found = vmp_ray.compare(matrix, at=[{"shape": 2}, {"shape": 3}])
    assert found.tables["settings"]["setting"].tolist() == ["data"]
    rows = found.tables["posteriors"]
    np.testing.assert_allclose(rows["mean"], np.array([3, 23, 4, 24]) / 4, rtol=0.04)
    assert found.tables["gaps"]["shape"].tolist() == [2, 2]


def test_a_matrix_is_no_single_run(folder, matrix):
    assert "Name one of its cells" in command("sample", matrix.directory, "shape=2").stderr
    plain = command("run", "m.yaml", "matrix=null", "data=low.csv", cwd=folder)
    assert "holds a matrix" in plain.stderr


def test_a_new_key_at_its_old_value_needs_no_fit_and_no_chain(folder, matrix, tmp_path):
    out = shutil.copytree(matrix.directory, tmp_path / "out")
    arguments = "run", "m.yaml", "matrix.train.peak_rate=[0.006]", "--out", out
    before, fewer = units(out), command(*arguments, "wandb.mode=disabled", cwd=folder)
    assert (fewer.returncode, units(out)) == (0, before), fewer.stderr
    assert "nothing to do" in command(*arguments, cwd=folder).stderr
    more = command(*arguments, "matrix.train.seed=[0]", "wandb.mode=disabled", cwd=folder)
    assert "To do: 2 comparisons, 2 cells." in more.stderr
    again, columns = vmp_ray.load(out).tables["gaps"], ["data", "gap", "log_evidence"]
    pd.testing.assert_frame_equal(again[columns], matrix.tables["gaps"][columns])


def test_a_cell_that_has_changed_is_not_mixed_with_the_others(tmp_path):
    out = shutil.copytree(ROOT / "tests/fixtures/format-8-matrix", tmp_path / "out")
    results = json.loads((out / "results.json").read_text())
    results["plans"][min(results["plans"])] = "another"
    (out / "results.json").write_text(json.dumps(results))
    matrix = vmp_ray.load(out)
    assert matrix.tables["gaps"]["cell"].nunique() == 1
    assert "run with other settings" in matrix.warnings[0]


@pytest.mark.slow
def test_kills_lose_no_stored_unit_and_change_no_result(tmp_path):
    arguments = ["run", "m.yaml", "matrix.train.peak_rate=[0.003,0.006]", "wandb.mode=disabled"]
    assert command(*arguments, "--out", "whole", cwd=write(tmp_path)).returncode == 0
    stored, out = {}, tmp_path / "killed"
    line = [sys.executable, "-m", "vmp_ray", *arguments, "resources.workers=2", "--out", out]
    for count in (0, 3, 14, 27):
        with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL) as driver:
            while driver.poll() is None and not (
                any(out.glob("cells/*")) and len(units(out)) >= count
            ):
                time.sleep(0.01)
            if driver.poll() is None:
                os.kill(driver.pid, signal.SIGKILL)
        assert stored.items() <= units(out).items()
        stored = units(out)
    assert command(*line[3:], cwd=tmp_path).returncode == 0
    assert stored.items() <= units(out).items()
    for name in ("gaps", "distances", "posteriors"):
        pd.testing.assert_frame_equal(
            *(vmp_ray.load(tmp_path / x).tables[name] for x in ("whole", out))
        )


@pytest.mark.slow
def test_a_matrix_of_searches_is_submitted_and_fetched(tmp_path):
    overrides = "matrix.train=null", "search={trials: 2}", "compare=null", "claims=rate > 1"
    with cluster({"CPU": 2}, dashboard=True) as head:
        on = {"env": head.environment, "cwd": write(tmp_path)}
        sent = command(
            "submit", "m.yaml", *overrides, "--address", head.url, "--out", tmp_path / "far", **on
        )
        assert sent.returncode == 0, sent.stdout + sent.stderr
        job = re.match(r"Job: (\S+)", sent.stdout)[1]
        for _ in range(2):
            fetched = command("fetch", job, "--address", head.url, "--out", "here", **on)
            assert fetched.returncode == 0, fetched.stderr
    matrix = vmp_ray.load(tmp_path / "here")
    assert len(matrix.tables["trials"]) == 4
    for row in matrix.tables["claims"].query("kind == 'centre'").to_dict("records"):
        exact = stats.gamma(2 + sum(COUNTS[row["data"]]), scale=1 / 4).sf(1)
        assert row["probability"] == pytest.approx(exact, abs=4 * row["se"] + 0.002)
    assert all((folder / "report.html").exists() for folder in matrix.cells.values())
