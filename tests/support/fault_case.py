"""A small sweep, faults to put in its workers, and a driver to watch and kill."""

import json
import subprocess
import sys
import textwrap
import time
from contextlib import suppress

import numpy as np
import psutil

import survey_case
import vmp_ray

RHO = {"bias_scale": "LogUniform(0.1, 10)"}
FLOW = {"family": "mean_field", "width": 4}
TINY = ["temper=null", "local=null", f"hyperparameters={RHO}", f"flow={FLOW}", "train.steps=100"]
QUIET = [*TINY, "wandb.mode=disabled"]

_HOOK = """
import os, sys, time
if "default_worker" in sys.argv[0]:
    from vmp_ray.inference.mcmc.nuts import Sampler
    from vmp_ray.inference.training.trainer import Training

    def _hook(kind, name, before):
        plain = getattr(kind, name)
        setattr(kind, name, lambda *arguments: (before(*arguments), plain(*arguments))[1])

    def _before_chunk(self, chunk):
{chunk}

    def _before_chain(self, psi, settings, seed):
{chain}

    _hook(Training, "_train", _before_chunk)
    _hook(Sampler, "chain", _before_chain)
"""


def write(folder, chunk="pass", chain="pass"):
    """The survey, with code that its workers run before each 50 steps and before each chain."""
    code = {"chunk": chunk, "chain": chain}
    hook = _HOOK.format(
        **{k: textwrap.indent(textwrap.dedent(v), " " * 8) for k, v in code.items()}
    )
    return survey_case.write(folder, source=survey_case.SOURCE + hook)


def assert_same_as_unbroken(directory, steps):
    unbroken = vmp_ray.fit(
        survey_case.model, survey_case.DATA, RHO, flow=FLOW, train={"steps": steps}
    )
    np.testing.assert_equal(
        *(fit.sample(200, bias_scale=1) for fit in (vmp_ray.load(directory), unbroken))
    )


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return value


def is_alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Driver:
    """`vmp-ray run` in the background. It remembers every process that it was seen to start."""

    def __init__(self, sweep, out, *arguments, env=None):
        self.out, self._log = out, out.with_name(f"log-{time.monotonic_ns()}")
        line = [sys.executable, "-m", "vmp_ray", "run", sweep, *arguments, "--out", out]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                line, stdout=log, stderr=log, env=env, start_new_session=True
            )
        self.seen = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text()

    def family(self):
        with suppress(psutil.Error):
            self.seen |= set(psutil.Process(self.process.pid).children(recursive=True))
        return list(filter(is_alive, self.seen))

    def workers(self):
        found = []
        for process in self.family():
            with suppress(psutil.Error):
                found += [process] * "".join(process.cmdline()).startswith("ray::Worker")
        return found

    def running(self):
        with suppress(OSError):
            return json.loads((self.out / "status.json").read_text())["running"]
        return {}

    def until(self, condition):
        def holds():
            self.family()
            assert self.process.poll() is None, self.output
            return condition()

        return until(holds)

    def wait(self, seconds=600):
        """The exit status, once every process that it started has ended too."""
        until(lambda: (self.family(), self.process.poll() is not None)[1], seconds)
        with suppress(AssertionError):
            until(lambda: not self.family(), 30)
        assert not [process.cmdline() for process in self.family()]
        assert "Traceback" not in self.output, self.output
        return self.process.returncode


def checkpoint_steps(out):
    return sorted(int(path.name.split(".")[1]) for path in out.glob("checkpoints/*.npz"))
