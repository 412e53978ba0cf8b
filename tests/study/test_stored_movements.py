"""A run from before format 8 has its movements in sds, and they never meet newer ones."""

import shutil

import pytest

import vmp_ray
from survey_case import ROOT
from vmp_ray.questions.sensitivity.question import AxisCorrection
from vmp_ray.study.state import StudyState


@pytest.mark.parametrize("kind", ["audit", "diagnosis"])
def test_if_one_is_missing_then_all_are_measured_again(kind, tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-6", tmp_path / "run"))
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    next(study.directory.glob(f"units/{kind}-*")).unlink()
    assert StudyState(study._fit.plan, study._fit.directory).remaining() == {
        "audit": 1,
        "diagnosis": 1,
    }


def test_a_missing_correction_is_not_added_to_earlier_movements(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-4", tmp_path / "run"))
    units = StudyState(study._fit.plan, study._fit.directory).units()
    (correction,) = (unit for unit in units if isinstance(unit, AxisCorrection))
    (study.directory / "units" / f"{correction.key}.npz").unlink()
    assert StudyState(study._fit.plan, study._fit.directory).remaining()["diagnosis"] == 1
