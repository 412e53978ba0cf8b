"""Reads W&B's offline files, and plays its server on loopback."""

import gzip
import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from wandb.util import get_core_path

KEY = "d00d" * 10


class Run(NamedTuple):
    header: dict
    rows: list
    exit_code: int | None

    @property
    def name(self):
        return self.header["display_name"]

    @property
    def steps(self):
        return sorted({int(row["step"]) for row in self.rows})


def offline_runs(directory):
    runs = []
    for path in sorted(directory.glob("wandb/offline-run-*/*.wandb")):
        # This is what `wandb leet inspect` starts, after a second of imports.
        line = [get_core_path(), "leet", "inspect", "--no-observability", "--json"]
        line += ["--run-file", path, path.parents[1]]
        output = subprocess.run(line, capture_output=True, text=True, check=True).stdout
        records = [json.loads(row) for row in output.splitlines()]
        header = next(record["run"] for record in records if "run" in record)
        rows = [record["history"]["item"] for record in records if "history" in record]
        ends = [record["exit"].get("exit_code", 0) for record in records if "exit" in record]
        runs.append(Run(header, rows, ends[0] if ends else None))
    return runs


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body
        if self.server.stalled.is_set():
            self.server.closing.wait()
            return
        self.server.requests.append((self.path, body.decode(errors="replace")))
        answer = (
            {"data": _answer(json.loads(body), self.headers["Host"])}
            if self.path == "/graphql"
            else {}
        )
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_GET = do_PUT = do_POST

    def log_message(self, *_):
        pass


def _answer(request, host):
    query, given = request["query"], request.get("variables") or {}
    if "upsertBucket" in query:
        project = {"id": "p", "name": given.get("project"), "entity": {"id": "e", "name": "team"}}
        bucket = {"id": "b", "name": given.get("name"), "project": project}
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}
    if "createRunFiles" in query:
        files = [{"name": name, "uploadUrl": f"http://{host}/upload"} for name in given["files"]]
        return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": files}}
    if "upsertView" in query:
        return {"upsertView": {"view": {"id": "v", "name": "nw-saved-v"}, "inserted": True}}
    viewer = {"id": "u", "entity": "team", "username": "team", "flags": "{}"}
    return {"viewer": viewer | {"teams": {"edges": []}}, "serverInfo": {"features": []}}


@contextmanager
def mock_server():
    """It answers until `stalled` is set, and then never does."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.stalled, server.closing, server.requests = threading.Event(), threading.Event(), []
        server.environment = {
            "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}",
            "WANDB_API_KEY": KEY,
            "WANDB_MODE": "online",
        }
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


def files_holding(directory, secret):
    paths = (path for path in directory.rglob("*") if path.is_file())
    return [path for path in paths if secret.encode() in path.read_bytes()]
