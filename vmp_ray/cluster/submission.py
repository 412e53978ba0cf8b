"""Sends a study to a cluster through Ray Jobs, and follows or stops it."""

import logging
import re
import secrets
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster.session import QUIET, environment, forget_token
from vmp_ray.errors import FitError, InputError, without_secrets
from vmp_ray.store.bundle import write_bundle
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.matrix import MatrixPlan

_UPLOAD_BYTES = 99 * 2**20  # the dashboard takes a request of 100 MiB, which no setting changes
_ANSWER_SECONDS = 20
_UPLOAD_SECONDS = 600
_OUTAGE_SECONDS = 120  # for which following outlasts a dashboard that does not answer


class JobsServer:
    """A cluster's Jobs server. The token comes from where Ray looks, and goes only in headers."""

    def __init__(self, address: str) -> None:
        url = urlparse(address)
        if "@" in url.netloc or url.query:
            raise InputError("--address must hold no credentials. Put the token in RAY_AUTH_TOKEN")
        if url.scheme not in ("http", "https") or not url.netloc:
            raise InputError(
                f"--address {address}: give the dashboard's URL, such as http://127.0.0.1:8265"
            )
        self.address = address
        # Ray would prefer these variables to the address that it is given.
        unset = {"RAY_ADDRESS": "", "RAY_API_SERVER_ADDRESS": ""}
        with environment(QUIET | unset), self._explaining(InputError):
            forget_token()
            self._client = _client(address)

    @contextmanager
    def _explaining(self, kind: type[Exception] = FitError) -> Iterator[None]:
        from ray.exceptions import AuthenticationError

        try:
            yield
        except AuthenticationError:
            raise InputError(
                f"{self.address} wants its cluster's token, and was given none or another. "
                "Put it in RAY_AUTH_TOKEN. If the cluster has none, set RAY_AUTH_MODE=disabled"
            ) from None
        except (OSError, RuntimeError, KeyError, ValueError) as error:
            reason = without_secrets(str(error).strip().partition("\n")[0][:300])
            raise kind(f"Ray Jobs at {self.address}: {reason}") from None

    def submit(self, work: Inputs | MatrixPlan, out: str) -> str:
        """Upload the inputs as they were read, and give the job's id."""
        with tempfile.TemporaryDirectory() as scratch:
            upload = Path(scratch, "upload")
            if isinstance(work, Inputs):
                RunDirectory(upload / "inputs").prepare(work)
            else:
                write_bundle(upload / "inputs", work.crossing, [x.inputs for x in work.cells])
            size = sum(path.stat().st_size for path in upload.rglob("*"))
            if size > _UPLOAD_BYTES:  # Ray does not compress a folder, but it takes an archive
                upload = Path(shutil.make_archive(str(upload), "zip", upload))
                size = upload.stat().st_size
            if size > _UPLOAD_BYTES:
                raise InputError(
                    f"the inputs have {size / 2**20:,.0f} MiB, and Ray Jobs takes "
                    f"{_UPLOAD_BYTES // 2**20}. Copy them to the head node, and use `run` there"
                )
            return self.start(work.name, "vmp_ray.job", ["inputs", out], working_dir=str(upload))

    def start(self, name: str, module: str, arguments: list[str], **runtime: str) -> str:
        """The last argument is a run directory on the head."""
        stem = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[:40] or "study"
        variables = {"RAY_JOB_STOP_WAIT_TIME_S": "30", "PYTHONUNBUFFERED": "1"}
        with self._explaining():
            return self._client.submit_job(
                entrypoint=_entrypoint(module, arguments),
                submission_id=f"{stem}-{secrets.token_hex(4)}",
                runtime_env={**runtime, "env_vars": variables},
                metadata={"out": arguments[-1]},
            )

    def _info(self, job: str) -> Any:
        with self._explaining():
            try:
                return self._client.get_job_info(job)
            except RuntimeError as error:
                if "404" not in str(error):
                    raise
        raise InputError(f"{self.address} has no job '{job}'")

    def out_of(self, job: str) -> str:
        return str(self._info(job).metadata.get("out"))

    def follow(self, job: str, show: Callable[[str], object]) -> int:
        """Show the log until the job ends, and give its exit status."""
        shown, answered = 0, time.monotonic()
        while True:
            try:
                info = self._info(job)
                with self._explaining():
                    log = self._client.get_job_logs(job)
            except FitError:
                if time.monotonic() - answered > _OUTAGE_SECONDS:
                    raise
            else:
                show(log[shown:])
                shown, answered = max(shown, len(log)), time.monotonic()
                if info.status.is_terminal():
                    return _exit_status(info)
            time.sleep(1)

    def log_until(self, job: str, opening: str, seconds: float) -> str:
        """Once it has a whole line that starts so, or the job or the time has ended."""
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self._info(job).status.is_terminal() or time.monotonic() > deadline
            with self._explaining():
                log = str(self._client.get_job_logs(job))
            if has_ended or re.search(f"(?m)^{re.escape(opening)}.*\n", log):
                return log
            time.sleep(0.5)

    def download(self, node: str, name: str, path: Path) -> None:
        """A file in that node's folder of logs."""
        query = {"node_id": node, "filename": name, "lines": -1, "timeout": _UPLOAD_SECONDS}
        with self._explaining(), path.open("wb") as file:
            reply = self._client._do_request("GET", "/api/v0/logs/file", params=query, stream=True)
            reply.raise_for_status()
            file.writelines(reply.iter_content(2**20))

    def stop(self, job: str) -> bool:
        """Says whether it was still running."""
        self._info(job)
        with self._explaining():
            was_running = bool(self._client.stop_job(job))
        self.follow(job, lambda _: None)
        return was_running


def _exit_status(info: Any) -> int:
    if info.status == "FAILED" and info.driver_exit_code not in (1, 2):
        raise FitError(f"the job failed: {str(info.message).splitlines()[0]}")
    return {"SUCCEEDED": 0, "STOPPED": 130}.get(info.status.value, info.driver_exit_code)


def _entrypoint(module: str, arguments: list[str]) -> str:
    """The head's `python`. If that lacks vmp-ray, this one, which a shared disk makes the same."""
    here = shlex.quote(sys.executable)
    return (
        f"p=python; python -c 'import ray, vmp_ray' 2>/dev/null || ! test -x {here} || p={here}; "
        f'exec "$p" -m {module} {shlex.join(arguments)}'
    )


def _client(address: str) -> Any:
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, method: str, endpoint: str, **options: Any) -> Any:
            timeout = _UPLOAD_SECONDS if method == "PUT" else _ANSWER_SECONDS  # Ray sets none
            return super()._do_request(method, endpoint, timeout=timeout, **options)

    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).setLevel(logging.ERROR)
    return Client(address)
