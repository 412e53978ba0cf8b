"""What `submit` can upload, on a real cluster."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from loopback_cluster import cluster
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.cluster import submission
from vmp_ray.cluster.session import environment

pytestmark = [pytest.mark.ray, pytest.mark.slow]

MIB = 2**20


def test_inputs_arrive_whole_if_they_compress_to_what_the_dashboard_takes(monkeypatch):
    inputs, _ = read_inputs("survey")
    noise = np.random.default_rng(0).integers(0, 256, 98 * MIB, np.uint8)
    summing = "import numpy; print('sum', numpy.load('inputs/data.npz')['y'].sum())"
    monkeypatch.setattr(submission, "_entrypoint", lambda *_: f'{sys.executable} -c "{summing}"')
    with cluster({"CPU": 1}, dashboard=True) as head, environment(head.environment):
        server = submission.JobsServer(head.url)
        for values in (noise, np.arange(20 * MIB) % 7):  # 98 MiB, and 160 MiB that compress
            job, log = server.submit(replace(inputs, data=Data({"y": values})), "out"), []
            assert server.follow(job, log.append) == 0, log
            assert f"sum {values.sum()}\n" in "".join(log)
