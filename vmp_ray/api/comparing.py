"""Sets finished runs side by side: their settings, posteriors, claims, gaps and costs."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.api import drawing
from vmp_ray.api.fit import Fit, StoredFit
from vmp_ray.api.matrix import Matrix
from vmp_ray.api.posterior import MetaPosterior
from vmp_ray.errors import InputError, TrustWarning
from vmp_ray.inference.draws.scalars import as_matrix, names_of
from vmp_ray.inference.psi.domain import describe
from vmp_ray.questions.claims.batch import frame_of
from vmp_ray.questions.common_values import Covered, Values, common_values
from vmp_ray.questions.comparison.rows import AUTO, CorrectionRow, CostRow, GapRow, PosteriorRow
from vmp_ray.questions.comparison.unit import moments
from vmp_ray.reporting.terminal.comparison import comparison_text
from vmp_ray.store import keys
from vmp_ray.store.matrix_directory import MatrixDirectory, directory_at
from vmp_ray.store.rows import Tables, at_psi, frames_of, joined
from vmp_ray.store.stored_data import arrays_of
from vmp_ray.study.matrix import matrix_outcome
from vmp_ray.sweep.matrix import value_text

_SUMMARIES = ["scalar", "mean", "sd", "q5", "q50", "q95"]
_IDLE_SECTIONS = (
    "model",
    "data",
    "upstream",
    "resources",
    "wandb",
)  # paths, and what changes no result


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Runs side by side. `compare` gives one. Print it for its summary.

    Attributes:
        tables: Pandas frames by name: "settings" and "posteriors" and, where the runs have any,
            "claims", "gaps" and "costs". docs/matrix.md lists their columns.
        warnings: Reasons to doubt them, as sentences.

    Example:
        >>> print(vmp_ray.compare("runs/matrix"))
        Settings that differ:
        setting      flow.width=4   flow.width=8
        ...
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]

    def __repr__(self) -> str:
        return comparison_text(self.tables, self.warnings)


def compared(runs: Sequence[Any], at: Any, draws: int, seed: int) -> Comparison:
    drawing.check_counts(draws, seed)
    fits = _opened(runs)
    covered = {
        name: Covered(fit.plan.problem, [*x.points.values(), x.centre], x.centre)
        for name, fit in fits.items()
        for x in [fit.outcome.results]
    }
    asked: Any = None if at is None else frame_of(at).to_dict("records")
    doubts = [
        f"{name}: {text}" for name, fit in fits.items() for text in fit.outcome.results.warnings
    ]
    claims = dict.fromkeys(claim for fit in fits.values() for claim in fit.plan.sweep.claims)
    parts = []
    for values in common_values(covered, asked):
        for name, fit in fits.items():
            own = fit.plan.values(covered[name].point(values))
            with _collecting(name, doubts):
                found = {PosteriorRow.table: _posterior(fit, own, draws, seed)}
                found["claims"] = [row for claim in claims for row in _claim(fit, claim, own)]
            found[GapRow.table] = _stored(fit, GapRow.table, own, GapRow.empty())
            parts.append(at_psi(values, _of_run(name, found)))
    for name, fit in fits.items():
        costs: Any = fit.outcome.tables.get(CostRow.table, CostRow.empty()).to_dict("records")
        parts.append(_of_run(name, {CostRow.table: costs}))
    tables = frames_of(joined(parts))
    tables[PosteriorRow.table] = _with_shifts(tables[PosteriorRow.table])
    return Comparison({"settings": _settings(fits), **tables}, list(dict.fromkeys(doubts)))


def _opened(runs: Sequence[Any]) -> dict[str, Fit]:
    """By names that tell them apart."""
    named = [pair for run in runs for pair in _fits_of(run)]
    if len(named) < 2:
        raise InputError("compare needs two runs or more, or a matrix")
    counts = Counter(name for name, _ in named)
    return {
        name if counts[name] == 1 else f"{name} ({number})": fit
        for number, (name, fit) in enumerate(named, 1)
    }


def _fits_of(run: Any) -> list[tuple[str, Fit]]:
    if isinstance(run, MetaPosterior):
        fit = run._fit
        return [(fit.directory.path.name if isinstance(fit, StoredFit) else "fit", fit)]
    if not isinstance(run, Matrix | str | os.PathLike):
        raise InputError(f"compare takes run directories and fits, not {run!r:.60}")
    directory = directory_at(run.directory if isinstance(run, Matrix) else Path(run))
    if not isinstance(directory, MatrixDirectory):
        return [(directory.path.name, StoredFit(directory))]
    cells = matrix_outcome(directory).outcomes
    return [(cell.label, StoredFit(directory.cell(cell.name))) for cell in cells]


@contextmanager
def _collecting(name: str, doubts: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=TrustWarning) as caught:
        yield
    doubts += [f"{name}: {x.message}" for x in caught if x.category is TrustWarning]


def _of_run(name: str, tables: Tables) -> Tables:
    return {table: [{"run": name, **row} for row in rows] for table, rows in tables.items()}


def _stored(fit: Fit, name: str, values: Values, like: Any) -> list[dict[str, Any]]:
    """A table's rows at these values, with only the columns of another frame."""
    if (table := fit.outcome.tables.get(name)) is None:
        return []
    rows: Any = table[table["point"] == describe(values)].filter(list(like)).to_dict("records")
    return rows


def _posterior(fit: Fit, values: Values, draws: int, seed: int) -> list[dict[str, Any]]:
    """A stored summary serves only if it is of sound, corrected draws of every latent site."""
    sites = tuple(fit.plan.problem.target.outline.latents)
    marks = [row["verdict"] for row in _stored(fit, CorrectionRow.table, values, ["verdict"])]
    if set(fit.plan.sites) >= set(sites) and marks and set(marks) <= {"good", "corrected"}:
        stored = _stored(fit, PosteriorRow.table, values, ["method", *_SUMMARIES])
        if rows := [row for row in stored if row.pop("method") == AUTO]:
            return [row | {"drawn": False} for row in rows]
    found, _ = drawing.sample(fit, draws, seed, drawing.Options(sites=sites), values)
    scalars = names_of(found, sites, fit.plan.problem.labels)
    summaries = moments({AUTO: as_matrix(found, sites)}, scalars)
    return [
        {name: getattr(row, name) for name in _SUMMARIES} | {"drawn": True} for row in summaries
    ]


def _claim(fit: Fit, claim: str, values: Values) -> list[dict[str, Any]]:
    """No row, if it is another run's claim and names what this model lacks."""
    columns = ["probability", "se", "doubtful"]
    stored = _stored(fit, "claims", values, ["claim", *columns])
    if rows := [row for row in stored if row["claim"] == claim]:
        return [min(rows, key=lambda row: row["se"])]
    try:
        found: Any = drawing.probability(fit, claim, values)[columns].to_dict("records")
    except InputError as error:
        warnings.warn(f"the claim {claim} is left out: {error}", TrustWarning, stacklevel=1)
        return []
    return [{"claim": claim} | row for row in found]


def _with_shifts(table: pd.DataFrame) -> pd.DataFrame:
    """Each scalar's runs together. A shift is from the first run's mean, in that run's sds."""
    groups = table.groupby(["point", "scalar"], sort=False)
    shift = (table["mean"] - groups["mean"].transform("first")) / groups["sd"].transform("first")
    order = np.argsort(groups.ngroup().to_numpy(), kind="stable")
    return table.assign(shift=shift).iloc[order].reset_index(drop=True)


def _settings(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Those that differ. The model and the data are told apart by their content."""
    columns = {}
    for name, fit in fits.items():
        plain = fit.plan.sweep.as_plain()
        flat = dict(_flattened({x: plain[x] for x in plain if x not in _IDLE_SECTIONS}))
        labels = keys.of_reading(fit.data.coding, {})
        data = keys.digest([keys.of_data(arrays_of(fit.data)), labels])[:8]
        columns[name] = {"model": fit.model_name, "data": f"checksum {data}"} | flat
    table = pd.DataFrame(columns).fillna("")
    return table[table.nunique(axis=1) > 1].rename_axis("setting").reset_index()


def _flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value_text(value)
