"""The command when things go wrong, on a cluster of the user's, and as it is installed."""

import os
import re
import signal
import subprocess
import sys
import zipfile

import pytest

import survey_case
import vmp_ray
from fault_case import QUIET
from survey_case import ROOT, command
from vmp_ray.api.planning import read_plan
from vmp_ray.cluster.session import RaySession


def test_help_imports_no_jax():
    line = [sys.executable, "-X", "importtime", "-m", "vmp_ray", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "sample" in result.stdout
    assert not re.search(r"\| +(jax|ray|numpy)$", result.stderr, re.MULTILINE)


@pytest.mark.parametrize(
    "landing",
    [
        "import slow",  # which, like a compiled module, cannot survive an exception
        "type('Finalised', (), {'__del__': lambda _: signal.raise_signal(signal.SIGTERM)})()",
    ],
)
def test_an_interrupt_is_clean_wherever_it_lands(tmp_path, landing):
    (tmp_path / "slow.py").write_text(
        "import os, signal\n"
        "try: signal.raise_signal(signal.SIGINT)\n"
        "except KeyboardInterrupt: os._exit(3)"
    )
    script = (
        "import signal, sys, time; from vmp_ray.cli import guarded\n"
        f"def work():\n {landing}\n time.sleep(20)\n"
        "sys.exit(guarded('check', work))"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stderr) == (130, b"vmp-ray: interrupted.\n")


def test_the_wheel_holds_the_sweeps_and_the_counts(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/vmp_ray/reporting/html/sliders.js").exists()
    line = [sys.executable, "-m", "vmp_ray", "check", "hpv"]  # `-m` finds this copy first
    result = subprocess.run(line, cwd=tmp_path / "site", capture_output=True, text=True)
    assert "Y: shape (13,), observed, tempered by eta" in result.stdout, result.stderr
    assert "NUTS chains: 20" in result.stdout
    assert (tmp_path / "site/vmp_ray/sweeps/survey.json").exists()


@pytest.mark.parametrize("name", ["hpv-select", "random-effects", "survey"])
def test_the_bundled_sweeps_are_valid(name):
    assert read_plan(name, [])[1].counts["fit"] >= 1


def test_bad_input_exits_with_one_line_and_writes_nothing(tmp_path):
    result = command("run", survey_case.write(tmp_path), "local=[bais]", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch(r"vmp-ray: .*survey.yaml: local: .*Did you mean 'bias'\?\n", result.stderr)
    assert not (tmp_path / "runs").exists()


@pytest.mark.ray
@pytest.mark.slow
def test_a_search_in_which_every_trial_diverges_fails(tmp_path):
    search = "search={trials: 2, space: {train.peak_rate: [1000.0, 2000.0]}}"
    result = command("run", survey_case.write(tmp_path), *QUIET, search, cwd=tmp_path)
    assert result.returncode == 1
    assert "no trial of the VMP search finished: they diverged" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.ray
@pytest.mark.slow
def test_an_interrupted_wasserstein_search_resumes_on_one_worker(tmp_path):
    """The reference is too short to converge, and the site's name must stay text."""
    sweep = survey_case.write(tmp_path, source=survey_case.SOURCE.replace('"phi"', '"<img src=x>"'))
    arguments = ["run", sweep, *QUIET, "resources.workers=1", "--out", tmp_path / "out"]
    arguments += ["search={trials: 6, steps: 4000, objective: wasserstein, grace: 1}"]
    arguments += ["compare={at: {bias_scale: 1}, methods: nuts, seeds: 1, nuts: {draws: 100}}"]
    line = [sys.executable, "-m", "vmp_ray", *map(str, arguments)]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as first:
        next(row for row in first.stderr if "trial 1:" in row)
        os.killpg(first.pid, signal.SIGINT)
        assert first.wait(60) == 130
        assert "Traceback" not in first.stderr.read()
    done = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/units").iterdir()}

    result = command(*arguments)
    assert result.returncode == 0, result.stderr
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in done.items())
    tables = vmp_ray.load(tmp_path / "out").tables
    assert tables["trials"]["trial"].tolist() == list(range(6))
    assert tables["trials"]["objective"].between(0, 1.5).all()  # a distance, not an ELBO
    assert not tables["distances"]["reference_converged"].any()
    page = (tmp_path / "out/report.html").read_text()
    for text in (result.stdout, page):
        assert "NOT CONVERGED" in text
        assert "search scored trials against NUTS" in text
    assert "<img src=x>" not in page
    assert "&lt;img src=x&gt;" in page


@pytest.mark.ray
@pytest.mark.slow
def test_a_ray_that_the_caller_started_is_used_and_left_up(tmp_path):
    with RaySession(None) as session:
        session.connect()
        import ray

        vmp_ray.run(survey_case.write(tmp_path), tmp_path / "out", overrides=QUIET)
        actors = ray._private.state.actors().values()
        assert [actor["ActorClassName"] for actor in actors] == ["Worker"]


@pytest.mark.slow
def test_a_fresh_install_without_the_constraints_trains(tmp_path):
    """It needs a package index."""
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    python = tmp_path / "bin/python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", ROOT], check=True)
    script = (
        "import numpyro, numpyro.distributions as dist, vmp_ray\n"
        "def model(s): numpyro.sample('x', dist.Normal(0, s).expand([2]))\n"
        "options = {'train': {'steps': 1}, 'flow': {'family': 'spline', 'layers': 1}}\n"
        "fit = vmp_ray.fit(model, hyperparameters={'s': 'Uniform(1, 3)'}, **options)\n"
        "print(fit.sample(4000, s=2)['x'].std())"
    )
    output = subprocess.check_output([python, "-c", script], cwd=tmp_path)
    assert float(output) == pytest.approx(2, rel=0.1)
