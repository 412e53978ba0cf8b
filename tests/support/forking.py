"""Runs `python -m vmp_ray` as a fork of a server that has imported the largest libraries.

Each command is still a process of its own. The server never starts JAX, whose threads a fork would
lose, and never imports Ray, which reads its settings on import.
"""

import gc
import importlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_SECONDS = 900
_READ_ON_IMPORT = ("JAX_", "XLA_", "PYTHON")
_LIBRARIES = """
    distrax flax.linen jinja2 numpyro.infer omegaconf optax ot pandas plotly.graph_objects
    plotly.subplots pydantic.main rich.table scipy.stats xarray yaml
"""
_servers = {}  # by those settings


def run(arguments, cwd, environment):
    settings = frozenset(x for x in environment.items() if x[0].startswith(_READ_ON_IMPORT))
    if settings not in _servers:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        line = [sys.executable, "-P", __file__]
        _servers[settings] = subprocess.Popen(line, env=environment, **pipes)
    server = _servers[settings]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"{folder}/stdout", f"{folder}/stderr"]
        request = [arguments, os.path.abspath(cwd), environment, outputs]
        print(json.dumps(request), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        texts = [Path(path).read_text() for path in outputs]
    return subprocess.CompletedProcess(arguments, status, *texts)


def close():
    while _servers:
        _servers.popitem()[1].communicate()


def _become_command(arguments, cwd, environment, outputs):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, cwd)  # as `python -m` does
    sys.argv[1:] = arguments
    runpy.run_module("vmp_ray", run_name="__main__", alter_sys=True)


def _serve():
    gc.disable()
    for name in _LIBRARIES.split():
        importlib.import_module(name)
    import psutil
    from jax._src import xla_bridge

    assert "ray" not in sys.modules
    assert not xla_bridge.backends_are_initialized()
    gc.freeze()
    gc.enable()
    while request := sys.stdin.readline():
        pid = os.fork()
        if pid == 0:
            _become_command(*json.loads(request))
            return
        child = psutil.Process(pid)
        try:
            status = child.wait(_SECONDS)
        except psutil.TimeoutExpired:
            child.kill()
            status = child.wait()
        print(int(status), flush=True)


if __name__ == "__main__":
    _serve()
