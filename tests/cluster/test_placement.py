"""What workers ask for, and the files that start clusters."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

from survey_case import ROOT
from vmp_ray import InputError
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.cluster.placement import Demand, demands
from vmp_ray.cluster.session import check_address
from vmp_ray.cluster.submission import JobsServer
from vmp_ray.sweep.schema import Resources, Share


@pytest.mark.parametrize(
    ("node", "share", "expected"),
    [
        ({"CPU": 4}, Share(), Demand(1)),
        ({"CPU": 4, "GPU": 2}, Share(), Demand(1, gpus=1)),
        ({"CPU": 4, "TPU": 4}, Share(cpus=2), Demand(2, tpus=1)),
        ({"CPU": 4, "awaits_TPU": 1}, Share(), Demand(1, tpus=1)),
        ({"CPU": 4, "GPU": 2}, Share(gpus=0), Demand(1)),
        ({"CPU": 4, "GPU": 1, "accelerator_type:M2": 1}, Share(), Demand(1)),
    ],
)
def test_trainers_take_the_clusters_accelerators_and_chains_do_not(node, share, expected):
    assert demands(Resources(trainers=share), [node]) == {"trainers": expected, "chains": Demand(1)}


def test_a_worker_spans_neither_nodes_nor_parts_of_devices():
    nodes = [{"CPU": 8, "GPU": 2}, {"CPU": 3}]
    asked = Demand(2), Demand(9), Demand(1, gpus=0.4), Demand(0.1), Demand(1, tpus=1)
    assert [demand.capacity(nodes) for demand in asked] == [5, 0, 4, 110, 0]


def test_a_wrong_address_is_refused_without_waiting_for_ray():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for wrong, message in {address: "refused", f"http://{address}": "submit"}.items():
            with pytest.raises(InputError, match=message):
                check_address(wrong)
        for wrong, message in {address: "URL", f"http://a:b@{address}": "credentials"}.items():
            with pytest.raises(InputError, match=message):
                JobsServer(wrong)


@pytest.mark.parametrize("name", ["cpu", "gpu", "tpu"])
def test_launcher_files_follow_rays_schema_and_hide_the_dashboard(name):
    schema = Path(metadata.distribution("ray").locate_file("ray/autoscaler/ray-schema.json"))
    config = yaml.safe_load((ROOT / f"cluster/{name}.yaml").read_text())
    jsonschema.validate(config, json.loads(schema.read_text()))
    assert config["auth_mode"] == "token"
    assert config["head_node_type"] in config["available_node_types"]
    assert re.findall(r"--dashboard-host=(\S+)", str(config)) == ["127.0.0.1"]
    for role in ("head", "worker"):
        assert config[f"{role}_start_ray_commands"][0].endswith("ray stop")
    head = config["available_node_types"]["head"]["resources"]
    assert demands(Resources(), [head])["trainers"].backend == name


def test_the_other_cluster_files_parse_and_hide_the_dashboard():
    spec = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    assert (spec["authOptions"]["mode"], spec["headGroupSpec"]["serviceType"]) == (
        "token",
        "ClusterIP",
    )
    assert spec["rayVersion"].split(".")[:2] == metadata.version("ray").split(".")[:2]
    declared = json.loads(json.loads(spec["headGroupSpec"]["rayStartParams"]["resources"]))
    assert demands(Resources(), [declared])["trainers"].backend == "gpu"
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in (ROOT / "cluster/Dockerfile").read_text()
    subprocess.run(["bash", "-n", ROOT / "cluster/slurm.sh"], check=True)
    assert "--include-dashboard=false" in (ROOT / "cluster/slurm.sh").read_text()
    copied = re.findall(r"(?m)^COPY (.*) \S+$", (ROOT / "cluster/Dockerfile").read_text())
    assert all((ROOT / name).exists() for names in copied for name in names.split())


def test_a_tpu_worker_waits_for_its_chip_before_jax_opens_it(monkeypatch):
    import jax
    from ray._private.accelerators import tpu

    from vmp_ray.cluster import worker

    calls = []
    monkeypatch.setattr(tpu, "wait_for_tpu_vfio_ready", lambda: calls.append("waited"))
    monkeypatch.setattr(jax, "default_backend", lambda: calls.append("opened") or "tpu")
    worker._devices("trainers", "tpu")
    assert calls == ["waited", "opened"]


def test_inputs_that_the_dashboard_would_reject_are_refused_first():
    from ray._private.ray_constants import DASHBOARD_CLIENT_MAX_SIZE

    inputs, _ = read_inputs("survey")
    large = replace(
        inputs,
        data=Data(
            {"y": np.random.default_rng(0).integers(0, 256, DASHBOARD_CLIENT_MAX_SIZE, np.uint8)}
        ),
    )
    with pytest.raises(InputError, match="the inputs have 100 MiB, and Ray Jobs takes 99"):
        JobsServer.__new__(JobsServer).submit(large, "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "package"), [("cpu", "jaxlib"), ("tpu", "libtpu"), ("gpu", "jax-cuda12-plugin")]
)
def test_a_launcher_s_setup_can_be_run_again_and_installs_a_changed_wheel(
    launcher, package, tmp_path
):
    """It needs a package index, and several GB. The start commands are not run."""
    if subprocess.run([sys.executable, "-m", "pip", "index", "versions", package]).returncode:
        pytest.skip(f"the package index has no {package}")
    home, source = tmp_path / "home", tmp_path / "source"
    for name in ("vmp_ray", "sweeps"):
        shutil.copytree(ROOT / name, source / name)
    (home / "vmp-ray-dist").mkdir(parents=True)
    for name, folder in (
        ("pyproject.toml", source),
        ("README.md", source),
        ("constraints.txt", home),
    ):
        shutil.copy(ROOT / name, folder)
    (home / ".bashrc").touch()
    python = os.path.realpath(sys.executable)  # or uv would download one
    environment = {name: x for name, x in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"HOME": str(home), "UV_PYTHON": python, "UV_PYTHON_DOWNLOADS": "never"}
    environment["PATH"] = f"{os.path.dirname(python)}:/usr/bin:/bin"

    def shell(line):
        found = subprocess.run(
            ["bash", "-c", f"source ~/.bashrc; {line}"],
            env=environment,
            cwd=home,
            capture_output=True,
            text=True,
        )
        assert found.returncode == 0, line + found.stdout[-2000:] + found.stderr[-2000:]
        return found.stdout

    for turn in (1, 2):
        (source / "vmp_ray/limits.py").write_text(f"MARK = {turn}")
        build = "build", "--wheel", "--no-isolation", "--outdir", home / "vmp-ray-dist", source
        subprocess.run([sys.executable, "-m", *build], check=True, capture_output=True)
        config = yaml.safe_load((ROOT / f"cluster/{launcher}.yaml").read_text())
        for line in (*config["setup_commands"], *config["head_setup_commands"]):
            shell(line)
        assert shell("python -c 'import vmp_ray.limits as x; print(x.MARK)'") == f"{turn}\n"
    assert (home / ".bashrc").read_text().count("venv/bin") == 1
    assert package in shell("pip list").split()
    shutil.rmtree(home)
