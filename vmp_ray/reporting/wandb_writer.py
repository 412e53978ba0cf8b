"""The process that talks to W&B. It reads JSON lines, and prints what the user should know."""

import json
import os
import sys
import traceback
from typing import Any

import wandb

_TIMEOUT_SECONDS = 30


class Writer:
    def __init__(self) -> None:
        self._runs: dict[str, Any] = {}

    def configure(self, folder: str, **shared: Any) -> None:
        self._folder, self._shared = folder, shared

    def begin(self, key: str, name: str, job_type: str, config: dict[str, Any]) -> None:
        try:
            run = self._start(name, job_type, config)
        except wandb.Error as error:
            if os.environ["WANDB_MODE"] == "offline":
                raise
            print(f"W&B refused or did not answer ({type(error).__name__}); logging offline.")
            os.environ["WANDB_MODE"] = "offline"
            run = self._start(name, job_type, config)
        # Distances can arrive after later losses, so the step is a metric and not W&B's own.
        run.define_metric("*", step_metric="step")
        self._runs[key] = run

    def _start(self, name: str, job_type: str, config: dict[str, Any]) -> Any:
        settings = wandb.Settings(
            mode=os.environ["WANDB_MODE"],  # type: ignore[arg-type]
            init_timeout=_TIMEOUT_SECONDS,
            finish_timeout=_TIMEOUT_SECONDS,
            console="off",
            disable_git=True,
            save_code=False,
            x_disable_meta=True,
            x_disable_stats=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        )
        return wandb.init(
            dir=self._folder,
            name=name,
            job_type=job_type,
            config=config,
            reinit="create_new",
            settings=settings,
            **self._shared,
        )

    def log(self, key: str, row: dict[str, Any]) -> None:
        self._runs[key].log(row)

    def finish(self, key: str, status: str) -> None:
        run = self._runs.pop(key)
        run.summary["status"] = status
        run.finish(exit_code=0 if status in ("finished", "cut") else 1)

    def summarise(self) -> None:
        from vmp_ray.reporting.figures import figures
        from vmp_ray.reporting.summary import headline_metrics
        from vmp_ray.store.run_directory import RunDirectory

        outcome = RunDirectory(self._folder).outcome()
        self.begin("summary", "summary", "summary", outcome.sweep)
        run = self._runs["summary"]
        tables = {
            f"tables/{name}": wandb.Table(dataframe=table)
            for name, table in outcome.tables.items()
            if name not in ("history", "densities", "draws")  # the runs and figures show these
        }
        plots = {f"figures/{name}": wandb.Plotly(plot) for name, plot in figures(outcome).items()}
        run.log(tables | plots | headline_metrics(outcome))
        run.summary.update({name: outcome.results[name] for name in ("warnings", "failures")})
        if not run.offline:
            print(f"W&B: {run.url}")
        self.finish("summary", "failed" if outcome.results["failures"] else "finished")

    def close(self) -> None:
        for key in list(self._runs):
            self.finish(key, "interrupted")


def main() -> int:
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    writer, failed = Writer(), False
    for line in sys.stdin:
        try:
            action, arguments = json.loads(line)
            getattr(writer, action)(**arguments)
        except Exception:  # one lost row must not lose the rest
            traceback.print_exc()
            failed = True
    writer.close()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
