"""The job that `fetch` runs on the head: `python -m vmp_ray.cluster.packing DIR`.

Ray's dashboard serves any file in a node's folder of logs, so this packs the run there. It removes
the archive once it is stopped. Released versions of `fetch` name this module.
"""

import hashlib
import json
import os
import secrets
import signal
import sys
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from vmp_ray.cluster.session import RaySession

REPLY = "vmp-ray packed: "
_SECONDS = 4 * 3600  # for the download


def _pack(run: Path, archive: Path) -> None:
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as packed:
        for path in sorted(run.rglob("*")):
            is_transient = path.name.endswith(".partial") or path.name.startswith(".lock")
            with suppress(FileNotFoundError):  # a running study removes its checkpoints
                if path.is_file() and not (path.is_symlink() or is_transient):
                    packed.write(path, path.relative_to(run))


def main(out: str) -> None:
    run = Path.home() / Path(out).expanduser()
    if not any((run / name).is_file() for name in ("run.json", "matrix.json")):
        print(REPLY + json.dumps({"error": f"the head has no run directory {run}"}))
        return
    with RaySession(os.environ.get("RAY_ADDRESS", "auto")) as session:
        session.connect()
        import ray

        node: Any = ray._private.worker.global_worker.node
        archive, node_id = (
            Path(node.get_logs_dir_path(), f"run-{secrets.token_hex(8)}.zip"),
            node.node_id,
        )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        _pack(run, archive)
        with archive.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        print(
            REPLY + json.dumps({"node": node_id, "file": archive.name, "sha256": checksum}),
            flush=True,
        )
        time.sleep(_SECONDS)
    finally:
        archive.unlink(missing_ok=True)


if __name__ == "__main__":
    main(sys.argv[1])
