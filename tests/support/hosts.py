"""Hosts for tests: each has its own network, home and /tmp, on a bridge with no route out.

`traced` runs a script in a new network namespace, and there `Host` makes the others. It needs root.
"""

import copy
import json
import os
import queue
import re
import secrets
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

LAPTOP = "10.77.0.1"  # the bridge itself
SETTINGS = {  # that keep Ray and W&B from contacting anything
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
    "JAX_PLATFORMS": "cpu",
}


def lacks(*programs):
    return os.geteuid() != 0 or not all(map(shutil.which, ("unshare", "ip", "strace", *programs)))


def traced(script, folder, *arguments, seconds=1500):
    """Gives its output, and every address that any process tried. Its end ends them all."""
    trace = folder / "trace"
    line = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
    line += ["strace", "--seccomp-bpf", "-f", "-qq", "-e", "trace=connect", "-e", "signal=none"]
    line += ["-o", trace, sys.executable, script, folder, *arguments]
    environment = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= SETTINGS | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    environment["PYTHONPATH"] = str(Path(__file__).parent)
    with (folder / "output").open("w") as log:
        process = subprocess.Popen(line, env=environment, stdout=log, stderr=log)
    deadline = time.monotonic() + seconds
    try:  # strace would wait for every daemon
        while process.poll() is None and not (folder / "ended").exists():
            assert time.monotonic() < deadline, (folder / "output").read_text()
            time.sleep(0.5)
    finally:
        process.kill()
        process.wait()
    output = (folder / "output").read_text()
    assert (folder / "ended").read_text() == "well", output
    tried = re.findall(r'(?:inet_addr\(|AF_INET6, )"(?:::ffff:)?([^"]*)"', trace.read_text())
    return output, {address for address in tried if not re.match(r"127\.|::1$", address)}


@contextmanager
def inside():
    """For that script: its folder, in a namespace whose loopback and bridge are up."""
    folder, outcome = Path(sys.argv[1]), "badly"
    assert subprocess.check_output(["ip", "-o", "link"], text=True).count("state UP") == 0
    run("ip link set lo up", "ip link add hub type bridge", "ip link set hub up")
    run(f"ip address add {LAPTOP}/24 dev hub", "hostname localhost")
    try:
        yield folder
        outcome = "well"
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        sys.stdout.flush()
        (folder / "ending").write_text(outcome)
        (folder / "ending").rename(folder / "ended")


def run(*lines):
    for line in lines:
        subprocess.run(line.split(), check=True)


class Host:
    """A Ray node. Of the others' files it sees only what is installed."""

    def __init__(self, number, folder, cpus, head=None):
        self.address, self.link = f"10.77.0.{10 + number}", f"to{number}"
        self.disk = folder / f"host-{number}"
        (self.disk / "home").mkdir(parents=True)
        (self.disk / "home/ray_bootstrap_config.yaml").write_text("{}")
        private = {"HOME": "/tmp/home", "TMPDIR": "/tmp", "RAY_TMPDIR": "/tmp"}
        shared = {k: x for k, x in os.environ.items() if not k.startswith("JAX_COMPILATION")}
        self._process = subprocess.Popen(
            ["unshare", "--net", "--mount", sys.executable, __file__],
            env=shared | private,
            cwd="/",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._process.stdout.readline()
        run(f"ip link add {self.link} type veth peer name eth0 netns {self._process.pid}")
        run(f"ip link set {self.link} master hub up")
        settings = [str(self.disk), self.address, cpus, head and f"{head.address}:6379"]
        print(json.dumps(settings), file=self._process.stdin, flush=True)
        self.node = next(x for x in self._process.stdout if x.startswith("node ")).split()[1]

    def cut_off(self):
        """Its packets vanish, and it is told nothing."""
        run(f"ip link set {self.link} nomaster")

    def heal(self):
        run(f"ip link set {self.link} master hub")

    def delay(self, seconds):
        """Each way. Not every kernel has netem, so two threads pass its frames on late."""
        near, far = f"{self.link}near", f"{self.link}far"
        run(f"ip link add {near} type veth peer name {far}", f"ip link set {far} master hub up")
        run(f"ip link set {near} up", f"ip link set {self.link} nomaster")
        ends = [_tapped(name) for name in (self.link, near)]
        for source, sink in (ends, ends[::-1]):
            frames = queue.SimpleQueue()
            for job in (
                partial(_collect, source, frames),
                partial(_pass_on, frames, sink, seconds),
            ):
                threading.Thread(target=job, daemon=True).start()


def _tapped(link):
    every_protocol, packet_level, with_offload_header, ignore_outgoing = 3, 263, 15, 23
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(every_protocol))
    for option in (with_offload_header, ignore_outgoing):
        tap.setsockopt(packet_level, option, 1)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**24)
    tap.bind((link, every_protocol))
    return tap


def _collect(tap, frames):
    while True:
        frames.put((tap.recv(2**17), time.monotonic()))


def _pass_on(frames, tap, seconds):
    while True:
        frame, arrived = frames.get()
        time.sleep(max(arrived + seconds - time.monotonic(), 0))
        with suppress(OSError):
            tap.send(frame)


def _serve():
    print(flush=True)
    disk, address, cpus, head = json.loads(input())
    run(f"mount --bind {disk} /tmp", "ip link set lo up", "ip link set eth0 up")
    run(f"ip address add {address}/24 dev eth0")
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    # `ray start --address` refuses the first of the settings, so this starts the node as it would.
    of_node = (
        {"gcs_address": head} if head else {"gcs_server_port": 6379, "dashboard_host": address}
    )
    resources = {"num_cpus": cpus, "num_gpus": 0, "resources": {"TPU": 0}}
    options = {
        "include_dashboard": not head,
        "object_store_memory": 200 * 2**20,
        "no_monitor": True,
    }
    parameters = RayParams(node_ip_address=address, **of_node, **resources, **options)
    while True:  # as a supervisor does, when Ray gives up a node that it could not reach
        node = Node(copy.deepcopy(parameters), head=not head)
        print("node", node.node_id, flush=True)
        while not node.dead_processes():
            time.sleep(1)
        node.kill_all_processes(check_alive=False)


if __name__ == "__main__":
    _serve()
