"""Starts a private Ray that contacts no other host, or joins an existing cluster.

Nothing here may import Ray before the environment is set, because Ray reads it on import.
"""

import importlib.metadata
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

from vmp_ray.cluster import janitor
from vmp_ray.errors import FitError, InputError, without_secrets

_TOKEN = secrets.token_hex(32)  # Ray keeps the first token that a process gives it
_LOOPBACK = ("127.0.0.1", "localhost")
_SHORT_PATH = 20  # letters. Ray's sockets add over 80, and their paths may have 107 bytes at most.
_OBJECT_STORE_BYTES = 500 * 2**20  # Ray's default would reserve 30% of the memory
_CONNECT_SECONDS = 10  # a head that is up answers at once

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would upload the working directory
    "RAY_AIR_NEW_OUTPUT": "0",  # the newer output ignores verbose=0
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it prints a C++ stack trace on SIGTERM
    "RAY_IGNORE_UNHANDLED_ERRORS": "1",  # of calls to workers that were dismissed
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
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


def check_address(address: str | None) -> None:
    """Ray would go on trying an address that is wrong for many minutes."""
    if address in (None, "local", "auto"):
        return
    if "://" in address:
        raise InputError(
            "--address takes the HOST:PORT of the head, from one of the cluster's nodes. "
            "From elsewhere, give the dashboard's URL to `vmp-ray submit`"
        )
    host, _, port = address.rpartition(":")
    if not (host and port.isdigit() and int(port) < 2**16):
        raise InputError(f"--address {address}: give HOST:PORT, such as 127.0.0.1:6379, or auto")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=_CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None


def _jax_can_use(*prefixes: str) -> bool:
    """Whether a package that gives JAX an accelerator is installed."""
    names = (package.name or "" for package in importlib.metadata.distributions())
    return any(name.replace("_", "-").startswith(prefixes) for name in names)


@contextmanager
def ray_session(address: str | None) -> Iterator[Path]:
    """Keep Ray up, and give a scratch folder. A Ray that the caller started is used and left up."""
    with ExitStack() as stack:
        short = len(tempfile.gettempdir()) < _SHORT_PATH
        scratch = Path(tempfile.mkdtemp(prefix="vmp", dir=None if short else "/tmp"))
        stack.enter_context(janitor.watching(scratch))
        stack.enter_context(environment(QUIET))
        if not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
            _connect(address, scratch, stack)
        yield scratch


def _ignore(*_: object, **__: object) -> None:
    pass


def _connect(address: str | None, scratch: Path, stack: ExitStack) -> None:
    embedded = address in (None, "local")
    named = os.environ.get("RAY_ADDRESS") if address == "auto" else address
    on_loopback = embedded or str(named).rpartition(":")[0] in _LOOPBACK
    if on_loopback:  # otherwise Ray probes a public address, and listens on every interface
        stack.enter_context(environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}))
    if embedded:
        private = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _TOKEN, "RAY_TMPDIR": str(scratch)}
        stack.enter_context(environment(private))

    import ray
    from ray._private import ray_constants

    if on_loopback:  # in case the caller imported Ray before the variable was set
        stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
    # Ray would print a paragraph among the results for each lost worker, which we report ourselves.
    stack.enter_context(patch.object(ray._private.worker, "print_to_stdstream", _ignore))
    stack.callback(ray.shutdown)
    # Ray would also replace the caller's handler of SIGTERM.
    with (
        warnings.catch_warnings(),
        patch.object(ray._private.utils, "set_sigterm_handler", _ignore),
    ):
        # Ray forks only to exec, which is safe although JAX has threads.
        warnings.filterwarnings("ignore", message=r"os\.fork\(\) was called")
        warnings.filterwarnings("ignore", category=FutureWarning, module="ray")
        try:
            if embedded:
                _start_head(scratch)
            else:
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except Exception as error:
            reason = without_secrets(" ".join(str(error).split())[:400])
            if embedded:
                raise FitError(f"Ray did not start: {reason}") from None
            raise InputError(f"cannot join the Ray cluster at {address}: {reason}") from None


def _start_head(scratch: Path) -> None:
    import ray

    # A head node queries cloud metadata addresses unless its home holds this file.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    real_home, inherited = str(Path.home()), {"HOME": str(scratch), janitor.MARK: str(scratch)}
    with environment(inherited | {"PYTHONUSERBASE": site.getuserbase()}):
        ray.init(
            address="local",
            include_dashboard=False,
            num_gpus=None if _jax_can_use("jax-cuda") else 0,
            resources={} if _jax_can_use("libtpu") else {"TPU": 0},
            object_store_memory=_OBJECT_STORE_BYTES,
            runtime_env={"env_vars": {"HOME": real_home}},
            log_to_driver=False,
            logging_level=logging.ERROR,
        )
