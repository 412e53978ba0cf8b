"""Whole studies on hosts that share only a network, and under Slurm.

Each test runs this file again as a script, inside a namespace that has no route out.
"""

import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fault_case
import hosts
from benchmarks.faults.driver import checkpoint_steps, until
from hosts import Host
from survey_case import ROOT, command
from vmp_ray.store.files import read_record

pytestmark = [pytest.mark.ray, pytest.mark.slow]

SWEEP = [
    "train.steps=3000",
    "flow={layers: 1, width: 8}",
    "compare={at: {eta: 0.5}, seeds: 2, nuts: {chains: 2, draws: 1000}}",
    "claims=phi > 0",
    "resources.checkpoint_seconds=1",
]


def units(run):
    return {path.name: read_record(path) for path in run.glob("units/*.npz")}


def stamps(run):
    return {path: path.stat().st_mtime_ns for path in run.glob("units/*.npz")}


@pytest.mark.skipif(hosts.lacks(), reason="needs root, iproute2 and strace")
def test_three_hosts_through_a_cut_and_a_slow_link_give_one_machine_s_draws(tmp_path):
    sweep = fault_case.write(tmp_path / "laptop", chunk="time.sleep(0.2)")
    output, tried = hosts.traced(__file__, tmp_path, "three_hosts")
    assert tried == {"10.77.0.10", "10.77.0.11", "10.77.0.12"}
    alone = command("run", sweep, *SWEEP, "--out", tmp_path / "alone")
    assert alone.returncode == 0, alone.stderr
    expected, draws = units(tmp_path / "alone"), []
    for name in ("whole", "troubled"):
        found = units(tmp_path / "runs" / name)
        np.testing.assert_equal(
            *({k: x.arrays for k, x in stored.items()} for stored in (found, expected))
        )
        assert len({record.meta["worker"]["node"] for record in found.values()}) > 1, output
    for run in ("alone", "runs/whole", "runs/troubled"):
        draws.append(command("sample", tmp_path / run, "eta=0.2", "bias_scale=1").stdout)
        assert (tmp_path / run / "tables/claims.csv").read_text().count("phi > 0") > 50
    assert draws[0].count("\n") == 4001
    assert draws[0] == draws[1] == draws[2]


def three_hosts(folder):
    head = Host(0, folder, cpus=0)
    first, second = (Host(number, folder, cpus=1, head=head) for number in (1, 2))
    address = "--address", f"http://{head.address}:8265"

    def done(*arguments):
        result = command(*arguments, *address, cwd=folder)
        print(result.stdout, result.stderr, flush=True)
        assert result.returncode == 0
        return result.stdout

    sweep = folder / "laptop/survey.yaml", *SWEEP
    done("fetch", done("submit", *sweep, "--out", "whole").split()[1])

    job = done("submit", *sweep, "--out", "troubled", "--detach").split()[1]
    run = head.disk / "home/troubled"

    def fitting():
        running = json.loads((run / "status.json").read_text())["running"]
        return sum("step" in detail for detail in running.values()) == 2

    until(lambda: stamps(run) and checkpoint_steps(run) and fitting(), 400)
    first.cut_off()
    kept = stamps(run)
    done("fetch", job)  # of a study that is under way
    until(lambda: json.loads((run / "status.json").read_text())["retried"], 300)
    first.heal()
    second.delay(0.1)
    began = time.monotonic()
    socket.create_connection((head.address, 6379)).close()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((second.address, 9))
    assert time.monotonic() - began > 0.2
    assert re.search(r"will be tried again", done("submit", "--follow", job))
    assert kept.items() <= stamps(run).items()
    done("fetch", job)
    assert not list(head.disk.glob("ray/session_latest/logs/run-*.zip"))
    assert not list(head.disk.glob("ray/session_2*/logs/run-*.zip"))


SLURM = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={0}/munge.socket
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/ctld.pid
SlurmdPidFile={0}/d.pid
SlurmctldLogFile={0}/ctld.log
SlurmdLogFile={0}/d.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES
"""


@pytest.mark.skipif(hosts.lacks("slurmd", "slurmctld", "sbatch", "munged"), reason="needs Slurm")
def test_the_slurm_script_runs_a_study_on_one_node(tmp_path):
    note = "open(os.environ['NOTES'], 'a').write(f'{len(os.sched_getaffinity(0))}\\n')"
    fault_case.write(tmp_path / "study", chunk=note)
    output, tried = hosts.traced(__file__, tmp_path, "slurm", seconds=600)
    assert not tried
    assert "Report:" in (tmp_path / "job.log").read_text(), output
    assert set((tmp_path / "cores").read_text().split()) == {"2"}
    assert list((tmp_path / "home/.cache/vmp-ray").glob("*/*-cache"))
    fault_case.assert_same_as_unbroken(tmp_path / "run", steps=100)


def slurm(folder):
    slurm_folder = Path("/run/slurm-test")  # munged wants folders that only root can write
    hosts.run("mount -t tmpfs -o mode=755 none /run")
    for path in (slurm_folder / "state", slurm_folder / "spool", folder / "home"):
        path.mkdir(parents=True)
    (slurm_folder / "slurm.conf").write_text(SLURM.format(slurm_folder))
    for name in [name for name in os.environ if name.startswith(("JAX_COMPILATION", "XDG_"))]:
        del os.environ[name]
    os.environ.update(
        SLURM_CONF=f"{slurm_folder}/slurm.conf", HOME=f"{folder}/home", NOTES=f"{folder}/cores"
    )
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    files = " ".join(
        f"--{name}-file={slurm_folder}/munge.{name}" for name in ("key", "log", "pid", "seed")
    )
    hosts.run(
        f"mungekey --keyfile={slurm_folder}/munge.key",
        f"munged --socket={slurm_folder}/munge.socket {files}",
    )
    hosts.run("slurmctld", "slurmd")
    line = ["sbatch", "--wait", "--nodes=1", "--cpus-per-task=2", f"--output={folder}/job.log"]
    line += [ROOT / "cluster/slurm.sh", folder / "study/survey.yaml", *fault_case.QUIET]
    try:
        until(lambda: "idle\n" in subprocess.getoutput("sinfo -h -o %T") + "\n", 60)
        subprocess.run([*line, "--out", folder / "run"], check=True, cwd=folder, timeout=400)
        until(lambda: subprocess.run(["pgrep", "-x", "raylet|gcs_server"]).returncode, 90)
    finally:
        for log in (*slurm_folder.glob("*d.log"), *folder.glob("job.log")):
            print(log.read_text())


if __name__ == "__main__":
    with hosts.inside() as scratch:
        globals()[sys.argv[2]](scratch)
