"""Fits and chains as records: named arrays and JSON, with no pickles."""

from dataclasses import asdict
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.posterior.pool import Anchor, Pool
from vmp_ray.inference.preconditioner.design import Preconditioner
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.preconditioner.polynomial import Polynomial
from vmp_ray.inference.psi.domain import Warp
from vmp_ray.inference.samplers.nuts import Chain
from vmp_ray.inference.samplers.tuning import Tuning
from vmp_ray.inference.settings import FlowSettings, TrainSettings
from vmp_ray.inference.training.recipes import Recipe, TrackedMarginals, TrainingReport
from vmp_ray.inference.training.training import Snapshot
from vmp_ray.store import migrations
from vmp_ray.store.files import Record

_BLOCKS = "shared", "imputed", "local"


def _under(prefix: str, record: Record) -> dict[str, np.ndarray]:
    return {
        name.removeprefix(prefix): array
        for name, array in record.arrays.items()
        if name.startswith(prefix)
    }


def approximation_arrays(approximation: Approximation) -> dict[str, np.ndarray]:
    weights, preconditioner = approximation
    parts = {name: getattr(preconditioner, name)._asdict() for name in ("warp", *_BLOCKS)}
    if preconditioner.mixing is not None:
        parts["mixing"] = preconditioner.mixing
    return dict(flatten_dict({"weights": weights, "start": parts}, sep="/"))


def approximation_of(record: Record) -> Approximation:
    shared, imputed, local = (Polynomial(**_under(f"start/{name}/", record)) for name in _BLOCKS)
    warp = Warp(**_under("start/warp/", record))
    preconditioner = Preconditioner(warp, shared, imputed, local, record.arrays.get("start/mixing"))
    return Approximation(unflatten_dict(_under("weights/", record), sep="/"), preconditioner)


def modes_arrays(modes: Modes) -> dict[str, np.ndarray]:
    return {f"modes/{name}": array for name, array in modes._asdict().items()}


def modes_of(record: Record) -> Modes | None:
    return Modes(**arrays) if (arrays := _under("modes/", record)) else None


def pool_record(pool: Pool) -> Record:
    """A part of a VMP's record."""
    arrays, listed = {"pool/log_normalisers": pool.log_normalisers}, []
    for number, anchor in enumerate(pool.anchors):
        facts: dict[str, Any] = anchor._asdict()
        facts |= {"tuning": [*map(float, anchor.tuning)], "psi": [*anchor.psi]}
        arrays |= {f"pool/{number}/{name}": facts.pop(name) for name in ("centre", "offsets")}
        listed.append(facts)
    return Record({"anchors": listed}, arrays)


def anchors_of(record: Record) -> list[Anchor]:
    anchors = []
    for number, facts in enumerate(record.meta.get("anchors", ())):
        typed = {"psi": tuple(facts["psi"]), "tuning": Tuning(*facts["tuning"])}
        anchors.append(Anchor(**(facts | typed | _under(f"pool/{number}/", record))))
    return anchors


def has_flow(record: Record) -> bool:
    """If not, the VMP is its pool."""
    return bool(record.meta.get("has_flow", True))


def weight_count(record: Record) -> int:
    return sum(array.size for array in _under("weights/", record).values())


def training_seconds(record: Record) -> float:
    """From step 0 on. Fits share the work before that, so its time depends on their order."""
    seconds = [report.get("seconds", np.nan) for report in record.meta["history"]]
    return float(seconds[-1] - seconds[0])


def recipe_of(record: Record) -> Recipe:
    stored = record.meta["recipe"]
    at = None if stored["at"] is None else tuple(stored["at"])
    flow = FlowSettings(**migrations.upgraded_flow(stored["flow"]))
    train = TrainSettings(**stored["train"])
    folds = None
    if stored["folds"]:
        folds = Folds(**stored["folds"] | {"shape": tuple(stored["folds"]["shape"])})
    box: Any = tuple(map(tuple, stored["box"])) if stored["box"] else None
    return Recipe(flow, train, stored["seed"], at, stored["parent"], folds, box)


def history_record(
    reports: list[TrainingReport], recipe: Recipe, tracked: TrackedMarginals
) -> Record:
    meta = {
        "recipe": asdict(recipe),
        "watch": asdict(tracked),
        "history": [{"step": report.step, **report.metrics} for report in reports],
    }
    return Record(meta, {"sketches": np.stack([report.sketches for report in reports])})


def reports_of(record: Record) -> list[TrainingReport]:
    def report(
        sketches: np.ndarray, /, step: int, objective: float, **curves: float
    ) -> TrainingReport:
        return TrainingReport(step, "running", objective, curves, sketches)

    pairs = zip(record.arrays["sketches"], record.meta["history"], strict=True)
    return [report(sketches, **row) for sketches, row in pairs]


def tracked_of(record: Record) -> TrackedMarginals:
    stored = record.meta["watch"]
    return TrackedMarginals(tuple(map(tuple, stored["psi"])), tuple(stored["sites"]))


def snapshot_record(snapshot: Snapshot) -> Record:
    arrays = {f"optimizer/{n}": leaf for n, leaf in enumerate(snapshot.optimizer_state)}
    arrays |= {"losses": snapshot.losses, "validated": snapshot.validated}
    arrays |= flatten_dict({"latest": snapshot.latest}, sep="/")
    meta = {"step": snapshot.step, "reports": snapshot.reports}
    return Record(meta, arrays | approximation_arrays(snapshot.approximation))


def step_of(checkpoint: Record) -> int:
    return int(checkpoint.meta["step"])


def snapshot_of(record: Record) -> Snapshot:
    leaves, meta = _under("optimizer/", record), record.meta
    arrays = migrations.upgraded_checkpoint(record.arrays)
    return Snapshot(
        approximation_of(record),
        unflatten_dict(_under("latest/", record), sep="/"),
        [leaves[str(n)] for n in range(len(leaves))],
        step_of(record),
        meta["reports"],
        arrays["losses"],
        arrays["validated"],
    )


def chain_record(chain: Chain) -> Record:
    draws = {f"draws/{site}": values for site, values in chain.draws.items()}
    return Record(
        {"divergences": chain.divergences, "transitions": chain.transitions},
        draws | {"inner_halfway": chain.inner_halfway, "inner_final": chain.inner_final},
    )


def chain_of(record: Record) -> Chain:
    return Chain(
        _under("draws/", record),
        record.meta["divergences"],
        record.meta["transitions"],
        record.arrays["inner_halfway"],
        record.arrays["inner_final"],
    )
