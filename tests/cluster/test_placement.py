"""What workers ask for, and the files that start clusters."""

import json
import re
import socket
import subprocess
from importlib import metadata
from pathlib import Path

import jsonschema
import pytest
import yaml

from survey_case import ROOT
from vmp_ray import InputError
from vmp_ray.cluster.placement import Demand, demands
from vmp_ray.cluster.session import check_address
from vmp_ray.cluster.submission import JobsServer
from vmp_ray.config.schema import Resources, Share


@pytest.mark.parametrize(
    ("node", "share", "expected"),
    [
        ({"CPU": 4}, Share(), Demand(1)),
        ({"CPU": 4, "GPU": 2}, Share(), Demand(1, gpus=1)),
        ({"CPU": 4, "TPU": 4}, Share(cpus=2), Demand(2, tpus=1)),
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


def test_the_other_cluster_files_parse_and_hide_the_dashboard():
    spec = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    assert (spec["authOptions"]["mode"], spec["headGroupSpec"]["serviceType"]) == (
        "token",
        "ClusterIP",
    )
    assert spec["rayVersion"].split(".")[:2] == metadata.version("ray").split(".")[:2]
    subprocess.run(["bash", "-n", ROOT / "cluster/slurm.sh"], check=True)
    assert "--include-dashboard=false" in (ROOT / "cluster/slurm.sh").read_text()
    copied = re.findall(r"(?m)^COPY (.*) \S+$", (ROOT / "cluster/Dockerfile").read_text())
    assert all((ROOT / name).exists() for names in copied for name in names.split())
