"""Starts a private Ray that contacts no other host, or joins an existing cluster.

Nothing here may import Ray before the environment is set, because Ray reads it on import.
"""

import logging
import os
import secrets
import shutil
import signal
import site
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from vmp_ray.errors import InputError

_TOKEN = secrets.token_hex(32)  # Ray keeps the first token that a process gives it
_LOOPBACK = ("127.0.0.1", "localhost")

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would upload the working directory
    "RAY_AIR_NEW_OUTPUT": "0",  # the newer output ignores verbose=0
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it prints a C++ stack trace on SIGTERM
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}
# A worker is given one CPU. XLA sizes its thread pool from PJRT_NPROC, which Ray does not set.
WORKER_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def ray_session(address: str | None) -> Iterator[Path]:
    """Keep Ray up, and give a scratch folder. A Ray that the caller started is used and left up."""
    with ExitStack() as stack:
        # Ray puts sockets in this folder, and their paths may have 107 bytes at most.
        short = len(tempfile.gettempdir()) < 20
        scratch = Path(tempfile.mkdtemp(prefix="vmp", dir=None if short else "/tmp"))
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.enter_context(environment(_QUIET))
        if not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
            _connect(address, scratch, stack)
        yield scratch


@contextmanager
def _own_sigterm() -> Iterator[None]:
    """Put back the caller's SIGTERM handler, which starting Ray replaces."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGTERM, handler)


def _connect(address: str | None, scratch: Path, stack: ExitStack) -> None:
    embedded = address in (None, "local")
    on_loopback = embedded or str(address).rpartition(":")[0] in _LOOPBACK
    if on_loopback:  # otherwise Ray probes a public address, and listens on every interface
        stack.enter_context(environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}))
    if embedded:
        private = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _TOKEN, "RAY_TMPDIR": str(scratch)}
        stack.enter_context(environment(private))

    import ray
    from ray._private import ray_constants

    if on_loopback:  # in case the caller imported Ray before the variable was set
        stack.callback(
            setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER
        )
        ray_constants.ENABLE_RAY_CLUSTER = False
    stack.callback(ray.shutdown)
    with warnings.catch_warnings(), _own_sigterm():
        # Ray forks only to exec, which is safe although JAX has threads.
        warnings.filterwarnings("ignore", message=r"os\.fork\(\) was called")
        warnings.filterwarnings("ignore", category=FutureWarning, module="ray")
        if not embedded:
            try:
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
            except Exception as error:
                raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None
            return
        # A head node queries cloud metadata addresses unless its home holds this file.
        (scratch / "ray_bootstrap_config.yaml").write_text("{}")
        real_home = str(Path.home())
        with environment({"HOME": str(scratch), "PYTHONUSERBASE": site.getuserbase()}):
            ray.init(
                address="local",
                include_dashboard=False,
                resources={"TPU": 0},
                object_store_memory=500 * 2**20,
                runtime_env={"env_vars": {"HOME": real_home}},
                log_to_driver=False,
                logging_level=logging.ERROR,
            )
