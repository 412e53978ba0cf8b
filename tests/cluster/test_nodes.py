"""Real clusters of two nodes on loopback, with logical accelerators, and Ray Jobs."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import fault_case
import survey_case
import vmp_ray
from benchmarks.faults.driver import Driver, checkpoint_steps, until
from fault_case import QUIET
from loopback_cluster import cluster
from survey_case import command
from vmp_ray.store.files import read_record
from wandb_case import files_holding

pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")]

CHAINS = "compare={at: {bias_scale: 1}, methods: nuts, seeds: 2, nuts: {draws: 400}}"


@pytest.fixture(scope="module")
def pair():
    with cluster({"CPU": 1}, {"CPU": 1, "GPU": 2, "TPU": 4}, dashboard=True) as pair:
        yield pair


def submit(pair, *arguments, **options):
    return command("submit", *arguments, "--address", pair.url, env=pair.environment, **options)


@pytest.mark.slow
def test_both_nodes_work_in_float64_without_the_drivers_files(pair, tmp_path):
    sweep = fault_case.write(tmp_path / "project", chunk="time.sleep(2)", chain="time.sleep(2)")
    with sweep.with_suffix(".py").open("a") as source:
        source.write("import jax.numpy as jnp\nAT_IMPORT = jnp.arange(3)\n")
    out = tmp_path / "out"
    arguments = *QUIET, CHAINS, "resources.trainers.gpus=0", "--address", pair.address
    with Driver(sweep, out, *arguments, env=pair.environment) as driver:
        driver.until(lambda: "To do" in driver.output)
        shutil.rmtree(sweep.parent)
        assert driver.wait() == 0, driver.output
    assert "fork" not in driver.output
    records = [read_record(path) for path in out.glob("units/*")]
    assert len({record.meta["worker"]["node"] for record in records}) == 2
    chains = [r.arrays["draws/phi"] for r in records if "draws/phi" in r.arrays]
    assert [np.any(draws != draws.astype(np.float32)) for draws in chains] == [True] * 4
    assert vmp_ray.load(out).sample(5, bias_scale=1)["phi"].dtype == np.float64
    fault_case.assert_same_as_unbroken(out, steps=100)


PLACEMENT = """
import json, os, sys, ray
from vmp_ray.cluster.session import RaySession
with RaySession(sys.argv[1]) as session:
    session.connect()
    from vmp_ray.cluster.placement import Demand
    from vmp_ray.cluster.pool import WorkerHandle
    asked = [Demand(1), Demand(0.2, gpus=0.5), Demand(0.2, gpus=1), Demand(0.2, tpus=2)]
    workers = []
    for demand in asked[1:] + asked[:1]:
        workers.append(worker := WorkerHandle("trainers", demand, None, 600))
        look = lambda _: [dict(os.environ), ray.get_runtime_context().get_node_id()]
        print(json.dumps(ray.get(worker.actor.__ray_call__.remote(look))))
"""


@pytest.mark.slow
def test_each_worker_gets_its_own_devices_and_settings(pair):
    line = [sys.executable, "-c", PLACEMENT, pair.address]
    output = subprocess.check_output(line, env=pair.environment, text=True, timeout=300)
    (half, whole, tpu, cpu), nodes = zip(*map(json.loads, output.splitlines()), strict=True)
    assert [node == pair.nodes[0] for node in nodes] == [True, True, True, False]
    assert {half["CUDA_VISIBLE_DEVICES"], whole["CUDA_VISIBLE_DEVICES"]} == {"0", "1"}
    shares = [float(worker["XLA_CLIENT_MEM_FRACTION"]) for worker in (half, whole)]
    assert 2 * shares[0] == shares[1] < 1
    assert len(tpu["TPU_VISIBLE_CHIPS"].split(",")) == 2
    platforms = [worker["JAX_PLATFORMS"] for worker in (half, tpu, cpu)]
    assert platforms == ["cuda,cpu", "tpu,cpu", "cpu"]
    assert (cpu["CUDA_VISIBLE_DEVICES"], cpu["PJRT_NPROC"]) == ("", "1")
    assert tpu["JAX_DEFAULT_MATMUL_PRECISION"] == "highest"


@pytest.mark.parametrize(
    ("settings", "status", "message"),
    [
        ("{}", 1, "given a GPU, but JAX finds only a CPU.*resources.trainers.gpus=0"),
        pytest.param("{trainers: {gpus: 4}}", 2, r"needs 1 CPU \+ 4 GPU", marks=pytest.mark.slow),
        pytest.param("{trainers: {tpus: 4}}", 1, "given a TPU, but", marks=pytest.mark.slow),
        pytest.param(
            "{trainers: {gpus: 4}, autoscale: true, wait_seconds: 3}",
            1,
            r"no worker with 1 CPU \+ 4 GPU came",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_the_cluster_cannot_give_is_named(pair, tmp_path, settings, status, message):
    arguments = survey_case.write(tmp_path), *QUIET, f"resources={settings}"
    result = command(
        "run", *arguments, "--address", pair.address, cwd=tmp_path, env=pair.environment
    )
    assert result.returncode == status
    assert re.search(message, result.stderr.splitlines()[-1])


@pytest.mark.slow
def test_submit_ships_ignored_data_and_can_detach_stop_and_resume(pair, tmp_path):
    sweep = fault_case.write(tmp_path / "project", chunk="time.sleep(helper.PAUSE)")
    (sweep.parent / "helper.py").write_text("PAUSE = 0.3")
    (sweep.parent / ".gitignore").write_text("*.json\nhelper.py\n")
    with sweep.with_suffix(".py").open("a") as source:
        source.write("import helper\n")
    name = "my run; $(touch pwned)"
    settings = "train.steps=3000", "resources={checkpoint_seconds: 0, trainers: {gpus: 0}}"
    arguments, out = (sweep, *fault_case.TINY, *settings, "--out", name), pair.home / name

    sent = submit(pair, *arguments, "--detach", cwd=sweep.parent)
    assert sent.returncode == 0, sent.stderr
    job = re.match(r"Job: (\S+)", sent.stdout)[1]
    until(lambda: checkpoint_steps(out))
    assert "is stopped" in submit(pair, "--stop", job).stdout
    assert json.loads((out / "status.json").read_text())["phase"] == "interrupted"

    followed = submit(pair, *arguments, cwd=sweep.parent)
    assert followed.returncode == 0, followed.stdout + followed.stderr
    assert "resumes from step" in followed.stdout
    assert "may be incomplete" not in followed.stdout, (out / "wandb/writer.log").read_text()
    assert f"Report: {out}/report.html" in followed.stdout
    fault_case.assert_same_as_unbroken(out, steps=3000)
    token = pair.environment["RAY_AUTH_TOKEN"]
    assert token not in followed.stdout + followed.stderr
    assert not files_holding(pair.home, token)


@pytest.mark.slow
def test_a_submitted_job_ends_with_its_own_message_and_status(pair, tmp_path):
    result = submit(pair, survey_case.write(tmp_path), *QUIET, "resources.trainers.cpus=2")
    assert result.returncode == 2
    assert f"Run directory: {pair.home}/runs/survey" in result.stdout
    assert "needs 2 CPU on one node" in result.stdout


@pytest.mark.slow
def test_a_wrong_token_address_or_job_is_refused(pair, tmp_path):
    sweep, wrong = survey_case.write(tmp_path), pair.environment | {"RAY_AUTH_TOKEN": "0" * 64}
    results = {
        "wants its cluster's token": command("submit", sweep, "--address", pair.url, env=wrong),
        "has no job": submit(pair, "--follow", "absent"),
        "cannot join": command("run", sweep, "--address", pair.address, env=wrong, cwd=tmp_path),
    }
    for message, result in results.items():
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr


@pytest.mark.slow
def test_a_fit_moves_to_the_node_that_replaces_its_own(tmp_path):
    sweep, out = fault_case.write(tmp_path, chunk="time.sleep(0.25)"), tmp_path / "out"
    arguments = *QUIET, "train.steps=2000", "resources.checkpoint_seconds=0"
    with (
        cluster({}, {"CPU": 1}) as nodes,
        Driver(sweep, out, *arguments, "--address", nodes.address, env=nodes.environment) as driver,
    ):
        driver.until(lambda: checkpoint_steps(out))
        nodes.ask("kill", node_id=nodes.nodes[0])
        driver.until(lambda: "tried again" in driver.output)
        replacement = nodes.ask("add", node={"CPU": 1})
        assert driver.wait() == 0, driver.output
    assert read_record(next(out.glob("units/vmp-*"))).meta["worker"]["node"] == replacement
    fault_case.assert_same_as_unbroken(out, steps=2000)


@pytest.mark.slow
def test_a_search_and_four_chains_take_turns_on_one_cpu(tmp_path):
    """Trainers and chains ask for different shares, so they cannot be the same worker."""
    arguments = (
        *QUIET,
        CHAINS,
        "search={trials: 2, objective: wasserstein}",
        "resources.chains.cpus=0.6",
    )
    with cluster({"CPU": 1}) as one:
        options = {"cwd": tmp_path, "env": one.environment}
        result = command(
            "run", survey_case.write(tmp_path), *arguments, "--address", one.address, **options
        )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_a_cluster_that_can_grow_is_waited_for(tmp_path):
    sweep, out = survey_case.write(tmp_path), tmp_path / "out"
    with (
        cluster({}, RAY_NODE_TYPE_NAME="as-the-launcher-sets") as nodes,
        Driver(sweep, out, *QUIET, "--address", nodes.address, env=nodes.environment) as driver,
    ):
        driver.until(lambda: "waiting for a worker with 1 CPU" in driver.output)
        nodes.ask("add", node={"CPU": 1})
        assert driver.wait() == 0, driver.output


@pytest.fixture
def pretending(tmp_path):
    """Settings with which a worker takes its CPU for the GPU that Ray has given it."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os\n"
        "if os.environ.get('JAX_PLATFORMS') == 'cuda,cpu':\n"
        "    os.environ['JAX_PLATFORMS'] = 'cpu'\n"
        "    import jax\n"
        "    from vmp_ray.cluster import worker\n"
        "    worker._devices = lambda *_: tuple(jax.local_devices())\n"
    )
    return {"PYTHONPATH": str(tmp_path)}


@pytest.mark.slow
@pytest.mark.parametrize("is_awaited", [True, False])
def test_a_gpu_that_is_still_booting_is_waited_for_or_moved_to(tmp_path, pretending, is_awaited):
    slow = "time.sleep(2 * (os.environ['CUDA_VISIBLE_DEVICES'] == ''))"
    sweep, out = fault_case.write(tmp_path, chunk=slow), tmp_path / "out"
    arguments = *QUIET, "train.steps=4000", "resources.checkpoint_seconds=0"
    with (
        cluster(
            {"CPU": 1} | {"awaits_GPU": 1} if is_awaited else {"CPU": 1}, **pretending
        ) as nodes,
        Driver(sweep, out, *arguments, "--address", nodes.address, env=nodes.environment) as driver,
    ):
        opening = "Training waits for a node with 1 CPU + 1 GPU" if is_awaited else "on CPUs"
        driver.until(lambda: opening in driver.output and (is_awaited or checkpoint_steps(out)))
        nodes.ask("add", node={"CPU": 1, "GPU": 1})
        assert driver.wait() == 0, driver.output
    for words in ("on CPUs", "Training on GPUs", "moves to a worker with", "resumes from step"):
        assert (words in driver.output) != is_awaited, driver.output
    assert read_record(next(out.glob("units/vmp-*"))).meta["worker"]["backend"] == "gpu"
    fault_case.assert_same_as_unbroken(out, steps=4000)


@pytest.mark.slow
def test_fetch_replaces_no_other_run_and_names_what_is_absent(pair, tmp_path):
    def fetch(*arguments):
        return command(
            "fetch", *arguments, "--address", pair.url, env=pair.environment, cwd=tmp_path
        )

    for name in ("format-5", "format-6"):
        shutil.copytree(survey_case.ROOT / "tests/fixtures" / name, pair.home / "it's" / name)
    assert fetch("~/it's/format-5", "--out", "here").returncode == 0
    before = (tmp_path / "here/results.json").read_text()
    for arguments, message in (
        (["~/it's/format-6", "--out", "here"], "holds another run"),
        (["~/it's"], "the head has no run directory"),
        (["unknown"], "has no job 'unknown'"),
    ):
        result = fetch(*arguments)
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert (tmp_path / "here/results.json").read_text() == before


SURROUNDINGS = """
if chunk == 0:
    import jax.numpy as jnp, json, ray
    square = jnp.ones((1500, 1500))
    (square @ square).block_until_ready()
    cpu, wall = time.process_time(), time.monotonic()
    for _ in range(5):
        (square @ square).block_until_ready()
    cores = (time.process_time() - cpu) / (time.monotonic() - wall)
    found = [sys.executable, cores, dict(ray.get_runtime_context().runtime_env)]
    with open(os.path.join(os.environ["FINDINGS"], str(os.getpid())), "w") as file:
        json.dump(found, file)
time.sleep(3)
"""


@pytest.mark.slow
def test_under_uv_workers_use_the_drivers_python_and_one_core_each(tmp_path):
    uv = pytest.importorskip("uv").find_uv_bin()
    sweep, findings = fault_case.write(tmp_path, SURROUNDINGS), tmp_path / "findings"
    findings.mkdir()
    with (tmp_path / "large.bin").open("wb") as large:
        large.truncate(600 * 2**20)  # more than Ray would agree to upload
    environment = {k: v for k, v in os.environ.items() if k != "PJRT_NPROC"}
    line = [uv, "run", "--offline", "--no-project", "--python", sys.executable, "python", "-m"]
    line += ["vmp_ray", "run", sweep, *QUIET, "search.trials=2", "resources.workers=2"]
    subprocess.run(line, cwd=tmp_path, env=environment | {"FINDINGS": str(findings)}, check=True)
    found = [json.loads(path.read_text()) for path in findings.iterdir()]
    assert found
    for python, cores, runtime in found:
        assert os.path.dirname(python) == os.path.dirname(sys.executable)
        assert cores < 1.25
        assert not {"working_dir", "py_executable", "uv", "pip"} & set(runtime)
