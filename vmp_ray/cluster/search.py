"""The Ray Tune search: Optuna suggests settings, and ASHA cuts the poor trials short.

A Tune trial is a light proxy that drives one of the study's workers. Trials therefore reuse the
workers' compiled programs, hold no CPU of their own, and cannot starve the other work.
"""

import logging
import math
import queue
import threading
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import optuna
import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

from vmp_ray.cluster.failures import Failure
from vmp_ray.cluster.trial import PENALTY, TrialProxy
from vmp_ray.inference.psi.rho import Rho
from vmp_ray.inference.training.recipes import Recipe, TrainingReport
from vmp_ray.store.files import Record
from vmp_ray.store.records import history_record
from vmp_ray.store.results import Timing
from vmp_ray.sweep.validation import is_whole
from vmp_ray.units.search import SearchPlan, TrialResult

_RANDOM_TRIALS = 4  # before Optuna starts to model the objective
_STOP_SECONDS = 8  # to end running trials, which keeps an interrupt within half a minute
_START_SECONDS = 60  # with none running, Tune may still be starting, and must not be cut off


@dataclass(frozen=True)
class TrialEvent:
    number: int
    recipe: Recipe
    outcome: TrainingReport | Record | Failure


class SearchRun:
    """Runs Tune in a thread. It starts each trial that it is offered, and queues what happens."""

    def __init__(
        self,
        plan: SearchPlan,
        problem: str,
        stored: Mapping[int, Record],
        reference: np.ndarray | None,
        scratch: Path,
    ) -> None:
        self.plan, self.events = plan, queue.SimpleQueue[TrialEvent]()
        self.error: BaseException | None = None
        self._offers, self._problem = _Offers(), problem
        self._thread = threading.Thread(
            target=self._run, args=(stored, reference, scratch), daemon=True
        )
        self._thread.start()

    @property
    def ended(self) -> bool:
        return not self._thread.is_alive()

    def offer(self, number: int, worker_name: str) -> None:
        self._offers.waiting.put((number, worker_name))

    def stop(self) -> None:
        self._offers.closed.set()
        self._thread.join(timeout=_STOP_SECONDS if self._offers.taken else _START_SECONDS)

    def _run(
        self, stored: Mapping[int, Record], reference: np.ndarray | None, scratch: Path
    ) -> None:
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        proxy = tune.with_parameters(TrialProxy, problem=self._problem, reference=reference)
        # Proxies stay on the driver's node, so Tune needs no shared storage.
        here = tune.PlacementGroupFactory([{f"node:{ray.util.get_node_ip_address()}": 0.001}])
        try:
            tune.Tuner(
                tune.with_resources(proxy, here),
                tune_config=tune.TuneConfig(
                    search_alg=_Suggester(self.plan, stored, self._offers),
                    scheduler=_scheduler(self.plan, stored),
                    num_samples=-1,
                    max_concurrent_trials=self.plan.search.trials,
                    reuse_actors=True,
                ),
                run_config=tune.RunConfig(
                    name=self.plan.method,
                    storage_path=str(scratch / "tune"),
                    callbacks=[_Recorder(self.plan, self.events, self._offers)],
                    checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                    verbose=0,
                ),
            ).fit()
        except BaseException as error:
            self.error = error


class _Offers:
    """Trial numbers, each with the name of a worker that is free for it."""

    def __init__(self) -> None:
        self.waiting = queue.SimpleQueue[tuple[int, str]]()
        self.taken: set[str] = set()  # Tune's ids of the trials under way
        self.closed = threading.Event()

    def take(self, trial_id: str) -> tuple[int, str] | None:
        """Waits if no trial is under way, since Tune itself would poll only once a second."""
        while not self.closed.is_set():
            try:
                offer = self.waiting.get(block=not self.taken, timeout=0.1)
            except queue.Empty:
                if self.taken:
                    break
            else:
                self.taken.add(trial_id)
                return offer
        return None


def _distribution(key: str, values: Rho | tuple[Any, ...]) -> optuna.distributions.BaseDistribution:
    if not isinstance(values, Rho):
        return optuna.distributions.CategoricalDistribution(values)
    (low, high), log = values.support, values.family == "LogUniform"
    if not is_whole(key):
        return optuna.distributions.FloatDistribution(low, high, log=log)
    return optuna.distributions.IntDistribution(int(low), int(high), log=log)


class _Suggester(OptunaSearch):
    """Adds a trial's number, recipe and worker to each of Optuna's suggestions."""

    def __init__(self, plan: SearchPlan, stored: Mapping[int, Record], offers: _Offers) -> None:
        space = {key: _distribution(key, values) for key, values in plan.search.space.items()}
        # The first trial takes the sweep's own settings, where the space holds them.
        plain = asdict(plan.recipe({}))
        given = {key: plain[key.split(".")[0]][key.split(".")[1]] for key in space}
        is_inside = all(_holds(plan.search.space[key], value) for key, value in given.items())
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=_RANDOM_TRIALS, seed=plan.seed + len(stored)
        )
        super().__init__(space, "score", "min", sampler=sampler)
        for trial in (TrialResult.of(record.meta) for record in stored.values()):
            self.add_evaluated_point(trial.settings, trial.last_score)
        self._plan, self._offers, self._first = plan, offers, given if is_inside else None

    # Tune pickles its searcher, but a search resumes from the run directory.
    def __getstate__(self) -> dict[str, Any]:
        return {}

    def save(self, checkpoint_path: str) -> None:
        pass

    def suggest(self, trial_id: str) -> Any:
        if not (offer := self._offers.take(trial_id)):
            return self.FINISHED if self._offers.closed.is_set() else None
        if offer[0] == 0 and self._first and self._ot_study:
            self._ot_study.enqueue_trial(self._first)
        settings = dict(super().suggest(trial_id) or {})
        if "train.batch" in settings:  # draws come in pairs
            settings["train.batch"] += settings["train.batch"] % 2
        return {
            "number": offer[0],
            "settings": settings,
            "worker": offer[1],
            "work": ray.cloudpickle.dumps((self._plan.recipe(settings), self._plan.tracked)),
        }

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        has_failed = error or "failure" in (result or {})  # which says nothing of its settings
        super().on_trial_complete(trial_id, None if has_failed else result, has_failed)


def _holds(values: Rho | tuple[Any, ...], value: Any) -> bool:
    if isinstance(values, Rho):
        return bool(values.support[0] <= value <= values.support[1])
    return value in values


def _scheduler(plan: SearchPlan, stored: Mapping[int, Record]) -> ASHAScheduler:
    """ASHA over the percentage of a trial's steps. Stored trials are replayed into it."""
    scheduler = ASHAScheduler(
        time_attr="percent",
        metric="score",
        mode="min",
        max_t=100,
        grace_period=math.ceil(100 * plan.search.grace),
        reduction_factor=plan.search.reduction,
    )
    for number, record in stored.items():
        trial: Any = SimpleNamespace(trial_id=f"stored-{number}")
        controller: Any = None
        scheduler.on_trial_add(controller, trial)
        for percent, score in TrialResult.of(record.meta).scores:
            if score < PENALTY:
                scheduler.on_trial_result(controller, trial, {"percent": percent, "score": score})
    return scheduler


def _recipe_of(trial: Any) -> Recipe:
    return ray.cloudpickle.loads(trial.config["work"])[0]


class _Stopped(Exception):
    pass


class _Recorder(tune.Callback):
    """Turns Tune's callbacks into events for the driver, which alone writes to the run."""

    def __init__(
        self, plan: SearchPlan, events: queue.SimpleQueue[TrialEvent], offers: _Offers
    ) -> None:
        self._plan, self._events, self._offers = plan, events, offers
        self._results: dict[str, list[dict[str, Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, but a search resumes from the run directory

    def _put(self, trial: Any, outcome: TrainingReport | Record | Failure) -> None:
        if not isinstance(outcome, TrainingReport):
            self._offers.taken.discard(trial.trial_id)
        self._events.put(TrialEvent(trial.config["number"], _recipe_of(trial), outcome))

    def on_step_begin(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if self._offers.closed.is_set() and self._offers.taken:
            raise _Stopped

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        self._results.setdefault(trial.trial_id, []).append(result)
        if report := result.get("report"):
            score = {"search/score": result["score"]} if result["score"] < PENALTY else {}
            self._put(trial, report.adding(score))

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        results, settings = self._results.pop(trial.trial_id), trial.config["settings"]
        if failure := results[-1].get("failure"):
            self._put(trial, failure)
            return
        reports = [result["report"] for result in results]
        history = history_record(reports, _recipe_of(trial), self._plan.tracked)
        status: Any = "cut" if reports[-1].status == "running" else reports[-1].status
        scores = [(result["percent"], result["score"]) for result in results]
        result = TrialResult(settings, status, scores).record(Timing.of(results[-1]["clock"]))
        self._put(trial, Record(history.meta | result.meta, history.arrays))

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._results.pop(trial.trial_id, None)
        self._put(trial, Failure("its worker or its proxy died", is_loss=True))
