"""Real sweeps whose workers, driver, model or disk fail."""

import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import fault_case
import survey_case
import vmp_ray
from benchmarks.faults.driver import Driver, checkpoint_steps
from fault_case import QUIET, TINY
from survey_case import command
from vmp_ray.binding.inputs import read_inputs
from wandb_case import offline_runs

pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")]


@pytest.mark.slow
def test_a_fit_outlives_its_worker_its_driver_and_a_bad_checkpoint(tmp_path):
    sweep, out = fault_case.write(tmp_path, chunk="time.sleep(0.25)"), tmp_path / "out"
    arguments = *TINY, "train.steps=3200", "resources.checkpoint_seconds=0.5"

    def passes(step):
        return lambda: max(checkpoint_steps(out), default=0) > step

    with Driver(sweep, out, *arguments) as driver:
        driver.until(passes(400))
        driver.workers()[0].kill()
        driver.until(passes(1200))
        driver.process.kill()
        driver.wait()
    assert re.search("worker died; it will be tried again\n.*resumes from step", driver.output)
    status = command("status", out).stdout
    assert re.search(r"(?s)stopped before its end.*fits +0 of 1 done.*Retried: VMP seed 0", status)

    older, _ = checkpoint_steps(out)[-2:]
    newest = max(out.glob("checkpoints/*.npz"))
    newest.write_bytes(newest.read_bytes()[:-200])
    with Driver(sweep, out, *arguments) as driver:
        driver.until(passes(2000))
        driver.process.terminate()
        assert driver.wait(30) == 130
    assert f"its last checkpoint is damaged, so it resumes from step {older}" in driver.output

    with Driver(sweep, out, *arguments) as driver:
        assert driver.wait() == 0
    fault_case.assert_same_as_unbroken(out, steps=3200)
    assert not checkpoint_steps(out)
    assert f"wandb sync {out}/wandb/offline-run-*" in driver.output
    attempts = [run for run in offline_runs(out) if run.name == "VMP seed 0"]
    assert [run.exit_code for run in attempts] == [1, 1, 1, 0]
    assert attempts[-1].steps == list(range(0, 3201, 200))
    assert all(run.steps == attempts[-1].steps[: len(run.steps)] for run in attempts)


def test_sigterm_while_ray_starts_is_an_interrupt_like_any_other(tmp_path):
    def has_begun_ray():
        return any(process.name() == "gcs_server" for process in driver.family())

    with Driver(survey_case.write(tmp_path), tmp_path / "out", *QUIET) as driver:
        driver.until(lambda: attempt(has_begun_ray))
        driver.process.terminate()
        assert driver.wait(30) == 130


FAILING_CHUNK = """
while not os.path.exists(__file__ + ".go"):
    time.sleep(0.1)
at, recipe = self._recipe.at, self._recipe
is_trial = recipe.train.steps == 450
if is_trial and chunk == 0:
    Training.trials = getattr(Training, "trials", 0) + 1
if (is_trial and Training.trials == 3 and chunk == 4) or at == (2.0,):
    raise ValueError("no good: " + os.environ["RAY_AUTH_TOKEN"])
"""


@pytest.mark.slow
def test_a_failed_trial_refit_or_chain_loses_nothing_else(tmp_path):
    chain = "if psi[0] == 2: raise KeyError('chain')"
    sweep, out = fault_case.write(tmp_path, FAILING_CHUNK, chain), tmp_path / "out"
    arguments = [*TINY, "resources.workers=1", "search={trials: 5, steps: 450, grace: 1}"]
    arguments += ["compare={grid: {bias_scale: [1, 2]}, seeds: 1, nuts: {chains: 2, draws: 200}}"]
    with Driver(sweep, out, *arguments) as driver:
        driver.until(driver.running)
        assert re.search("(?s)is running.*Running: ", command("status", out).stdout)
        sweep.with_name("survey.py.go").touch()
        assert driver.wait() == 1
    line = 1 + [*map(str.strip, sweep.with_suffix(".py").read_text().split("\n"))].index(
        FAILING_CHUNK.split("\n")[-2].strip()
    )
    # The innermost line of the model's file is the one that raised.
    reason = f"survey.py, line {line}: ValueError: no good: [RAY_AUTH_TOKEN]"
    for text in (driver.output, command("status", out).stdout, (out / "report.html").read_text()):
        assert text.count(reason) == 1
        assert "VMP trial 2; VP seed 0 at bias_scale=2: the model failed" in text
        assert "NUTS chain 0 at bias_scale=2; NUTS chain 1" in text
    tables = vmp_ray.load(out).tables
    assert set(tables["gaps"]["bias_scale"]) == set(tables["distances"]["bias_scale"]) == {1}
    trials = {r.name: (len(r.steps), r.exit_code) for r in offline_runs(out) if "trial" in r.name}
    assert trials == {f"VMP trial {n}": (4, 1) if n == 2 else (9, 0) for n in range(5)}


@pytest.mark.slow
def test_an_interrupted_search_closes_its_runs_and_resumes(tmp_path):
    sweep, out = fault_case.write(tmp_path, chunk="time.sleep(0.5)"), tmp_path / "out"
    arguments = *TINY, "resources.workers=2", "search={trials: 12, steps: 800, grace: 0.5}"

    def is_midway():
        # The status shows steps only in a lull of two seconds, which the sleep provides.
        started = [label for label, detail in driver.running().items() if "step" in detail]
        return len(started) == 2 and len(list(out.glob("units/trial-*"))) >= 5

    with Driver(sweep, out, *arguments) as driver:
        driver.until(is_midway)
        os.killpg(driver.process.pid, signal.SIGINT)
        assert driver.wait(30) == 130
    done = {path: path.stat().st_mtime_ns for path in out.glob("units/*")}
    assert all(path.name.startswith("trial") for path in done)
    endings = [run.exit_code for run in offline_runs(out)]
    assert None not in endings
    assert endings.count(0) == len(done) < len(endings)

    edited = command(
        "run", sweep, *arguments, "hyperparameters.bias_scale=Uniform(1,2)", "--out", out
    )
    assert (edited.returncode, "different hyperparameters" in edited.stderr) == (2, True)
    assert command("run", sweep, *arguments, "--out", out).returncode == 0
    assert vmp_ray.load(out).tables["trials"]["trial"].tolist() == list(range(12))
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in done.items())


DYING_CHUNK = """
Training.chunks = getattr(Training, "chunks", 0) + 1
if Training.chunks == 27:
    os._exit(1)
"""


@pytest.mark.slow
def test_processes_and_memory_level_off_over_fifty_trials_with_retries(tmp_path):
    sweep, out, usage = fault_case.write(tmp_path, DYING_CHUNK), tmp_path / "out", {}

    def measure():
        count, family = len(list(out.glob("units/trial-*"))), driver.family()
        if count not in usage and driver.running():
            memory = sum(process.memory_full_info().pss for process in family)
            usage[count] = len(family), memory
        return count == 50

    with Driver(
        sweep, out, *TINY, "resources.workers=1", "search={trials: 50, grace: 1}"
    ) as driver:
        driver.until(lambda: attempt(measure))
        assert driver.wait() == 0
    assert driver.output.count("tried again") >= 3
    early, late = (
        np.max([use for count, use in usage.items() if low <= count < low + 20], axis=0)
        for low in (5, 30)
    )
    assert late[0] <= early[0] + 2
    assert late[1] < 1.2 * early[1]


def attempt(action):
    try:
        return action()
    except psutil.Error:  # a process ended while it was measured
        return False


@pytest.mark.slow
def test_a_unit_that_always_kills_its_worker_fails_in_the_end(tmp_path):
    sweep = fault_case.write(tmp_path, chunk="os._exit(1)")
    result = command("run", sweep, *QUIET, "resources.retries=1", cwd=tmp_path)
    assert result.returncode == 1
    assert result.stderr.count("tried again") == 1
    assert result.stderr.endswith("its worker died, and resources.retries is used up\n")


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_resumes_with_room(tmp_path):
    disk, sweep = tmp_path / "disk", survey_case.write(tmp_path)
    disk.mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    script = f'mount -t tmpfs -o size=300k tmpfs {disk} && "$@"; s=$?; '
    script += f"cp -r {disk}/out {tmp_path}; exit $s"
    line = [sys.executable, "-m", "vmp_ray", "run", sweep, *QUIET, "--out", disk / "out"]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"]).returncode:
        pytest.skip("a small disk needs user namespaces")
    full = subprocess.run([*mount, script, "sh", *line], capture_output=True, text=True)
    assert full.returncode == 1
    assert re.search("cannot write .*: No space left on device.* resumes it.\n$", full.stderr)
    resumed = command("run", sweep, *QUIET, "--out", tmp_path / "out")
    assert (resumed.returncode, "VMP seed 0" in resumed.stderr) == (0, False)
    fault_case.assert_same_as_unbroken(tmp_path / "out", steps=100)


@pytest.mark.slow
def test_a_trial_refit_or_chain_that_never_returns_is_stopped_and_the_rest_goes_on(tmp_path):
    """The VMP's own fit takes longer than the limit, but gets somewhere all the time."""
    chunk = f"""
    is_first = self._recipe.train.steps == 50 and not os.path.exists('{tmp_path}/hung')
    if is_first or self._recipe.at == (2.0,):
        open('{tmp_path}/hung', 'w').close()
        while True: pass
    time.sleep(1.0 * (self._recipe.at is None))
    """
    sweep = fault_case.write(tmp_path, chunk=chunk, chain="time.sleep(1e6 * (psi[0] == 2))")
    arguments = (
        *fault_case.QUIET,
        "train.steps=1500",
        "search={trials: 2, steps: 50}",
        "compare={grid: {bias_scale: [1, 2]}, seeds: 1, nuts: {chains: 2, draws: 400}}",
        "resources.stall_seconds=25",
    )
    with Driver(sweep, tmp_path / "out", *arguments) as driver:
        assert driver.wait() == 1, driver.output
    (failure,) = (line for line in driver.output.splitlines() if line.startswith("Failed:"))
    assert "no progress for 25 s" in failure
    assert [failure.count(words) for words in ("trial", "bias_scale=2", ";")] == [1, 3, 3]
    assert set(vmp_ray.load(tmp_path / "out").tables["gaps"]["bias_scale"]) == {1}


def test_a_model_that_never_returns_when_it_is_checked_is_stopped_at_its_line(tmp_path):
    sweep = survey_case.write(tmp_path, source=survey_case.SOURCE + "    while True: pass\n")
    with pytest.raises(vmp_ray.FitError, match=r"checking the model.*no progress for 2 s"):
        read_inputs(sweep, ["resources.stall_seconds=2"])
    assert signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
