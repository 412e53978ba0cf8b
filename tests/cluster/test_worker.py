"""What stops a worker before it works, and what is said of its device. Ray is not started."""

import shutil
import subprocess
import sys

import pytest

from survey_case import ROOT
from vmp_ray import FitError, TrustWarning, __version__, job
from vmp_ray.cluster import pool
from vmp_ray.cluster.worker import Worker
from vmp_ray.process.release import RELEASE, code_digest
from vmp_ray.sweep.validation import parse_sweep


def test_a_release_is_named_by_its_modules_alone(tmp_path):
    """A wheel has the bundled sweeps inside the package."""
    copy = shutil.copytree(ROOT / "vmp_ray", tmp_path / "vmp_ray")
    shutil.copytree(ROOT / "sweeps", copy / "sweeps")
    (copy / "._api.py").write_text("an editor's file")
    module = copy / "inference/problem.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    assert f"{__version__}+{code_digest(copy)}" == RELEASE
    module.write_bytes(module.read_bytes() + b"x = 1")
    assert code_digest(copy) not in RELEASE


def test_a_worker_refuses_a_driver_with_its_number_but_other_code():
    with pytest.raises(FitError, match=r"the driver has .*\+0123456789\. Install the same code"):
        Worker().prepare(None, "trainers", "cpu", f"{__version__}+0123456789", None)


def test_a_job_says_that_other_code_submitted_it(tmp_path, monkeypatch):
    monkeypatch.setattr("vmp_ray.api.runner.run_study", lambda *_: pytest.fail("nothing was said"))
    with pytest.raises(TrustWarning, match=r"checked by vmp-ray 0\.1\.0, but the cluster runs"):
        job._run(str(ROOT / "tests/fixtures/format-5"), str(tmp_path))


def test_a_plugin_that_fails_to_start_is_not_called_absent(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/failing.py").write_text(
        "def initialize():\n    raise RuntimeError('the driver is too old')"
    )
    script = (
        f"import sys; sys.path.append({str(tmp_path)!r})\n"
        "from vmp_ray.cluster.worker import _devices; _devices('trainers', 'gpu')"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "(RuntimeError: the driver is too old). Its plugin is installed" in said.splitlines()[-1]
    assert "vmp-ray[cuda]" not in said


@pytest.mark.parametrize(
    ("device", "x64", "is_said"),
    [("GPU", True, True), ("TPU", True, True), ("GPU", False, False), ("CPU", True, False)],
)
def test_float64_on_an_accelerator_gets_a_word(monkeypatch, device, x64, is_said):
    monkeypatch.setattr(pool, "_live_nodes", lambda: [{"CPU": 1, device: 1}])
    sweep = parse_sweep({"model": "m", "train": {"x64": x64}, "resources": {"autoscale": False}})
    pool.Pool(sweep, None, ["trainers"], (notes := []).append)
    assert any("float64" in note and f"{device}s" in note for note in notes) == is_said
