"""The Tune trainable. Its process only passes messages, so this module must not import JAX."""

import math
from typing import Any

import numpy as np
import ray
from ray import tune

from vmp_ray.cluster.failures import failure_of
from vmp_ray.inference.draws.sketch import sketch_distance

PENALTY = 1e30  # the score of a diverged trial: ASHA would spare a NaN, and Optuna reject it


class TrialProxy(tune.Trainable):
    def setup(self, config: dict[str, Any], problem: str, reference: np.ndarray | None) -> None:  # type: ignore[override]
        self._problem, self._reference = problem, reference
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._worker_name = new_config["worker"]
        self._work = ray.cloudpickle.loads(new_config["work"])
        self._worker: Any = None
        return True

    def step(self) -> dict[str, Any]:
        try:
            return self._advance()
        except ray.exceptions.RayError as error:
            return {"percent": 100, "score": PENALTY, "done": True, "failure": failure_of(error)}

    def _advance(self) -> dict[str, Any]:
        recipe, tracked = self._work
        if not self._worker:
            self._worker = ray.get_actor(self._worker_name)
            ray.get(self._worker.begin_trial.remote(self._problem, recipe, tracked))
        report, clock = ray.get(self._worker.advance_trial.remote())
        score = report.objective
        if self._reference is not None:
            score = sketch_distance(report.sketches, self._reference)
        if report.status == "diverged" or not math.isfinite(score):
            score = PENALTY
        return {
            "percent": 100 * report.step / recipe.train.steps,
            "score": score,
            "done": report.status != "running",
            "report": report,
            "clock": clock,
        }
