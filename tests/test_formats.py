"""Runs that earlier releases stored. The fixtures are never regenerated."""

import shutil

import pytest

import vmp_ray
from survey_case import ROOT, command, exact, worst_error


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "run")


def test_format_1_opens_whole_and_gives_the_right_draws(directory):
    study, units = vmp_ray.load(directory), sorted((directory / "units").iterdir())
    assert set(study.tables) == {path.stem for path in (directory / "tables").iterdir()}
    for method in ("vmp", "vp", "nuts"):
        draws = study.sample(1000, method=method, eta=0.3, bias_scale=1)
        assert worst_error(draws, *exact(0.3, 1)) < 0.12
    assert study.select("waic").value == pytest.approx(study.tables["selections"]["value"][0])
    assert sorted((directory / "units").iterdir()) == units  # each was found under its old key


def test_format_1_resumes_with_no_work_and_gets_a_report(directory):
    result = command("run", directory / "sweep.yaml", "--out", directory)
    assert result.returncode == 0, result.stderr
    assert "To do" not in result.stderr
    assert "Amortisation gap" in (directory / "report.html").read_text()
