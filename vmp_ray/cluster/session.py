"""Starts a private Ray that contacts no other host, or joins an existing cluster.

Nothing here may import Ray before the environment is set, because Ray reads it on import.
"""

import json
import logging
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any
from unittest.mock import patch

from vmp_ray.cluster import janitor
from vmp_ray.errors import FitError, InputError, without_secrets

_TOKEN = secrets.token_hex(32)  # of this process's private clusters
_LOOPBACK = ("127.0.0.1", "localhost")
_SHORT_PATH = 20  # letters. Ray's sockets add over 80, and their paths may have 107 bytes at most.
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

# Results of up to 1 MiB go straight to the driver, which takes far less of its time than the store.
DIRECT_RESULTS = {"RAY_max_direct_call_object_size": str(2**20)}

_ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # or Ray probes a public address
# Our workers each have an environment of their own, so none that Ray starts ahead would be used.
_NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}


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


def forget_token() -> None:
    """Ray would keep the first token that it read in this process, for every later cluster."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()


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


class RaySession(ExitStack):
    """Ray is up from `connect` until it closes. A Ray that the caller started is left up."""

    def __init__(self, address: str | None) -> None:
        super().__init__()
        self.address = address
        self._head: subprocess.Popen[bytes] | None = None

    @cached_property
    def scratch(self) -> Path:
        short = len(tempfile.gettempdir()) < _SHORT_PATH or not os.access("/tmp", os.W_OK)
        scratch = Path(tempfile.mkdtemp(prefix="vmp", dir=None if short else "/tmp"))
        self.callback(self._reap_head)
        self.enter_context(janitor.watching(scratch))
        return scratch

    @property
    def _private(self) -> dict[str, str]:
        return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _TOKEN, "RAY_TMPDIR": str(self.scratch)}

    def start(self) -> None:
        """Start a private Ray, if one is needed, without waiting for it."""
        if self._head or self.address not in (None, "local") or _is_ray_up():
            return
        # A head node queries cloud metadata addresses unless its home holds this file.
        (self.scratch / "ray_bootstrap_config.yaml").write_text("{}")
        for_head = {"HOME": str(self.scratch), janitor.MARK: str(self.scratch)}
        for_head |= {"PYTHONUSERBASE": site.getuserbase(), **_NO_SPARE_WORKERS}
        self._head = subprocess.Popen(
            [sys.executable, "-P", "-m", "vmp_ray.cluster.head"],
            env=os.environ | QUIET | _ON_LOOPBACK | self._private | for_head,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C reaches the driver alone
        )

    def connect(self) -> None:
        self.start()
        self.enter_context(environment(QUIET | DIRECT_RESULTS))
        if _is_ray_up():
            return
        named = os.environ.get("RAY_ADDRESS") if self.address == "auto" else self.address
        on_loopback = bool(self._head) or str(named).rpartition(":")[0] in _LOOPBACK
        self.enter_context(environment(_ON_LOOPBACK if on_loopback else {}))
        self.enter_context(environment(self._private if self._head else {}))

        import ray
        from ray._private import ray_constants

        forget_token()
        self.callback(forget_token)
        if on_loopback:  # in case the caller imported Ray before the variable was set
            self.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # Ray would print a paragraph among the results for each lost worker, which we report.
        self.enter_context(patch.object(ray._private.worker, "print_to_stdstream", _ignore))
        self.callback(ray.shutdown)
        # Ray would also replace the caller's handler of SIGTERM.
        with (
            warnings.catch_warnings(),
            patch.object(ray._private.utils, "set_sigterm_handler", _ignore),
        ):
            warnings.filterwarnings("ignore", category=FutureWarning, module="ray")
            try:
                ray.init(**self._destination(), log_to_driver=False, logging_level=logging.ERROR)
            except Exception as error:
                reason = without_secrets(" ".join(str(error).split())[:400])
                if self._head:
                    raise FitError(f"Ray did not start: {reason}") from None
                cluster = f"the Ray cluster at {self.address}"
                raise InputError(f"cannot join {cluster}: {reason}") from None

    def _destination(self) -> dict[str, Any]:
        if not (self._head and self._head.stdout):
            return {"address": self.address}
        reply = json.loads(self._head.stdout.readline() or '{"error": "its process ended"}')
        if "error" in reply:
            raise RuntimeError(reply["error"])
        return reply | {"runtime_env": {"env_vars": {"HOME": str(Path.home())}}}

    def _reap_head(self) -> None:
        if self._head:
            with self._head:
                self._head.kill()


def started_for(
    sweep: object, out: str | os.PathLike[str] | None, address: str | None
) -> RaySession:
    """Its private Ray starts at once, unless the run looks finished and so may need none."""
    session = RaySession(address)
    name = Path(sweep).stem if isinstance(sweep, str | os.PathLike) else ""
    if not os.path.exists(Path(out or Path("runs", name), "results.json")):
        session.start()
    return session


def _is_ray_up() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _ignore(*_: object, **__: object) -> None:
    pass
