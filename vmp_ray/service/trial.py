"""The Tune trainable. Its process only passes messages, so this module must not import JAX."""

import math
from typing import Any

import numpy as np
import ray
from ray import tune

from vmp_ray.inference.sketch import sketch_distance

PENALTY = 1e30  # the score of a diverged trial: ASHA would spare a NaN, and Optuna reject it


class TrialProxy(tune.Trainable):
    def setup(  # type: ignore[override]
        self, config: dict[str, Any], actors: list[Any], reference: np.ndarray | None
    ) -> None:
        self._actors, self._reference = actors, reference
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._actor = self._actors[new_config["seat"]]
        self._work = ray.cloudpickle.loads(new_config["work"])
        self._begun = False
        return True

    def step(self) -> dict[str, Any]:
        recipe, watch = self._work
        if not self._begun:
            ray.get(self._actor.begin_trial.remote(recipe, watch))
            self._begun = True
        report, clock = ray.get(self._actor.advance_trial.remote())
        score = report.metrics["objective"]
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
