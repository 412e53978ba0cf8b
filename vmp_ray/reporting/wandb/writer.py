"""The process that talks to W&B. It acts on each JSON line that it reads, and then answers it."""

import json
import os
import re
import secrets
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any

import pandas  # noqa: F401  W&B would import it for the last tables, while the user waits
import plotly.graph_objects as go
import wandb

from vmp_ray.errors import located, without_secrets
from vmp_ray.process.garbage import collect_seldom
from vmp_ray.reporting.wandb.pipe import kill_with_children

_ID_LETTERS = 48  # which leaves room within W&B's 64
_NICENESS = 8  # so that the driver comes first, when many short fits keep both busy
_ORPHAN_SECONDS = 8  # to close the runs once the driver has been killed


def _readable_id(name: str) -> str:
    """`wandb leet` lists runs by id. No two in a project may share one, even after a deletion."""
    words = re.sub(r"[^A-Za-z0-9.]+", "_", name).strip("_.")[:_ID_LETTERS]
    return f"{words}_{secrets.token_hex(4)}"


def _bind_as_files(tables: dict[str, Any], run: Any) -> None:
    """W&B would also log each as an artifact, by an absolute path that a moved run lacks."""
    wandb.Table.MAX_ROWS = wandb.Table.MAX_ARTIFACT_ROWS
    for key, table in tables.items():
        table.bind_to_run(run, key, run.step)


class Writer:
    def __init__(self) -> None:
        self._runs: dict[str, Any] = {}

    def configure(self, folder: str, **shared: Any) -> None:
        self._folder, self._shared = folder, shared

    def begin(self, key: str, name: str, job_type: str, config: dict[str, Any]) -> None:
        settings = wandb.Settings(
            console="off",
            disable_git=True,
            save_code=False,
            x_disable_meta=True,
            x_disable_stats=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        )
        self._runs[key] = run = wandb.init(
            dir=self._folder,
            id=_readable_id(name),
            name=name,
            job_type=job_type,
            config=config,
            reinit="create_new",
            settings=settings,
            **self._shared,
        )
        # Distances can arrive after later losses, so the step is a metric and not W&B's own.
        run.define_metric("*", step_metric="step")

    def log(self, key: str, row: dict[str, Any]) -> None:
        self._runs[key].log(row)

    def finish(self, key: str, status: str) -> None:
        """Online, this returns only once the server has the run."""
        run = self._runs.pop(key)
        run.summary["status"] = status
        run.finish(exit_code=0 if status in ("finished", "cut") else 1)

    def summarise(
        self,
        key: str,
        tables: dict[str, Any],
        figures: dict[str, str],
        headlines: dict[str, float],
        rows: list[dict[str, float]],
        remarks: dict[str, list[str]],
    ) -> str | None:
        run = self._runs[key]
        logged: dict[str, Any] = {
            f"tables/{n}": wandb.Table(**table) for n, table in tables.items()
        }
        if run.offline:
            _bind_as_files(logged, run)
        for name, text in figures.items():
            logged[f"figures/{name}"] = wandb.Plotly(go.Figure(json.loads(text), _validate=False))
        run.log(logged | headlines)
        for row in rows:
            run.log(row)
        run.summary.update(remarks)
        return None if run.offline else f"W&B: {run.url}"

    def dashboard(self, folder: str, project: str) -> str:
        from vmp_ray.reporting.wandb.dashboard import workspace
        from vmp_ray.store.matrix_directory import directory_at

        outline = directory_at(folder).outline()
        entity = outline.sweep.wandb.entity or os.environ.get("WANDB_ENTITY")
        view = workspace(outline, entity or wandb.Api().default_entity or "", project)
        return str(view.save().url)

    def close(self) -> None:
        for key in list(self._runs):
            self.finish(key, "interrupted")


def _outlive_briefly(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.5)
    time.sleep(_ORPHAN_SECONDS)
    kill_with_children(os.getpid())


def main(driver: int) -> None:
    collect_seldom()
    os.nice(_NICENESS)
    with suppress(OSError), open("/proc/self/autogroup", "w") as session:  # Linux shares by session
        session.write(str(_NICENESS))
    threading.Thread(target=_outlive_briefly, args=[driver], daemon=True).start()
    replies = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what W&B prints goes to the log
    writer = Writer()
    try:
        for line in sys.stdin:
            try:
                action, arguments = json.loads(line)
                reply = {"result": getattr(writer, action)(**arguments)}
            except Exception as error:  # one lost row must not lose the rest
                print(without_secrets(traceback.format_exc()), file=sys.stderr)
                reply = {"error": without_secrets(located(error, ())[1])}
            os.write(replies, json.dumps(reply).encode() + b"\n")
    finally:
        writer.close()


if __name__ == "__main__":
    main(int(sys.argv[1]))
