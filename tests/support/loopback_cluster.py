"""A real Ray cluster of several nodes, on loopback, in a process of its own."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

# Without these four, a node that declares TPUs queries a cloud metadata address.
_NO_TPU_METADATA = {
    "TPU_ACCELERATOR_TYPE": "v4-8",
    "TPU_NAME": "logical",
    "TPU_WORKER_ID": "0",
    "TPU_TOPOLOGY": "2x2x1",
}


class Cluster:
    def __init__(self, process, environment):
        self._process, self.environment = process, environment

    def ask(self, action, **arguments):
        print(json.dumps([action, arguments]), file=self._process.stdin, flush=True)
        return json.loads(next(r for r in self._process.stdout if r.startswith("reply "))[6:])


@contextmanager
def cluster(*nodes, dashboard=False, **variables):
    """Each node is a dict of Ray's resources. The first is the head."""
    home = Path(tempfile.mkdtemp(prefix="vmp", dir="/tmp"))
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    environment = os.environ | _NO_TPU_METADATA | variables
    environment |= {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "off",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_TMPDIR": str(home),
        "HOME": str(home),
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    try:
        with subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as process:
            handle = Cluster(process, environment)
            handle.home = home
            handle.address, handle.url = handle.ask("start", node=nodes[0], dashboard=dashboard)
            handle.nodes = [handle.ask("add", node=node) for node in nodes[1:]]
            yield handle
    finally:
        shutil.rmtree(home, ignore_errors=True)


class _Host:
    def start(self, node, dashboard):
        from ray.cluster_utils import Cluster

        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        head = self._options(node) | {"include_dashboard": dashboard, "dashboard_port": port}
        self.cluster = Cluster(initialize_head=True, head_node_args=head)
        return self.cluster.address, f"http://127.0.0.1:{port}"

    def add(self, node):
        return self.cluster.add_node(**self._options(node)).node_id

    def kill(self, node_id):
        node = next(node for node in self.cluster.worker_nodes if node.node_id == node_id)
        self.cluster.remove_node(node, allow_graceful=False)

    def _options(self, node):
        return {
            "node_ip_address": "127.0.0.1",
            "num_cpus": node.get("CPU", 0),
            "num_gpus": node.get("GPU", 0),
            "resources": {"TPU": 0} | {k: x for k, x in node.items() if k not in ("CPU", "GPU")},
            "object_store_memory": 200 * 2**20,
            "dashboard_agent_listen_port": 0,
        }


if __name__ == "__main__":
    host = _Host()
    try:
        for line in sys.stdin:
            action, arguments = json.loads(line)
            print("reply", json.dumps(getattr(host, action)(**arguments)), flush=True)
    finally:
        host.cluster.shutdown()
