"""Brings a submitted study's run directory back from the cluster, through Ray's dashboard."""

import hashlib
import json
import re
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from vmp_ray.cluster.packing import REPLY
from vmp_ray.cluster.submission import JobsServer
from vmp_ray.errors import FitError, InputError
from vmp_ray.store.matrix_directory import MatrixDirectory, directory_at
from vmp_ray.store.run_directory import RunDirectory

_PACKING_SECONDS = 1800


def fetch(jobs: JobsServer, job: str, out: str | None) -> RunDirectory | MatrixDirectory:
    """A name with a slash is a directory on the head, for a job that the cluster has forgotten."""
    remote = job if "/" in job else jobs.out_of(job)
    local = directory_at(out or Path("runs", PurePosixPath(remote).name))
    local.check_usable()
    local.path.parent.mkdir(parents=True, exist_ok=True)
    packing = jobs.start("fetch", "vmp_ray.cluster.packing", [remote])
    try:
        reply = _reply(jobs, packing)
        with tempfile.TemporaryDirectory(prefix=".fetch", dir=local.path.parent) as folder:
            archive = Path(folder, "run.zip")
            jobs.download(reply["node"], reply["file"], archive)
            with archive.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != reply["sha256"]:
                    raise FitError("the download was cut short or damaged. Fetch it again")
            with zipfile.ZipFile(archive) as packed:
                packed.extractall(Path(folder, "run"))  # which keeps every name inside the folder
            copy: Any = directory_at(Path(folder, "run"))
            local = type(copy)(local.path)
            local.take_over(copy)
    finally:
        with suppress(FitError, InputError):
            jobs.stop(packing)
    return local


def _reply(jobs: JobsServer, job: str) -> Any:
    log = jobs.log_until(job, REPLY, _PACKING_SECONDS)
    if not (found := re.search(f"(?m)^{REPLY}(.*)\n", log)):
        last = (log.strip().splitlines() or ["it did not start"])[-1][:300]
        raise FitError(f"the head could not pack the run: {last}")
    if "error" in (reply := json.loads(found[1])):
        raise InputError(reply["error"])
    return reply
