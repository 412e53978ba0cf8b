"""A type for a row of each table. A field's name is its column's: see docs/run-directory.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import pandas as pd

from vmp_ray.inference.psi.domain import describe
from vmp_ray.inference.verdicts import Correction, Mark, Verdict
from vmp_ray.store.migrations import EARLIER_UNIT

Tables = dict[str, list[dict[str, Any]]]  # as JSON holds them, on their way to pandas
AUTO = "auto"  # the method of corrected draws
FACTORS_STAY = "its factors are not varied"  # begins the note of a prior whose other part is
_CLASHING = "psi."  # begins a hyperparameter's column if the table has another of that name


@dataclass
class Row:
    table: ClassVar[str]
    point: str = field(default="", kw_only=True)  # its psi in words, in a table that has one

    @classmethod
    def empty(cls) -> pd.DataFrame:
        return pd.DataFrame(columns=[own.name for own in fields(cls) if own.name != "point"])

    @classmethod
    def of(cls, table: pd.DataFrame | None) -> list[Self]:
        if table is None:
            return []
        known = [entry for entry in fields(cls) if entry.name in table]
        cells = table[[entry.name for entry in known]]
        # In pandas, an empty text cell can be NaN.
        texts = [entry.name for entry in known if entry.type is str]
        cells = cells.assign(**{n: ["" if pd.isna(x) else x for x in cells[n]] for n in texts})
        return [cls(**row) for row in cells.to_dict("records")]  # type: ignore[misc]


def tables_of(rows: Iterable[Row]) -> Tables:
    tables: Tables = {}
    for row in rows:
        columns = {name: value for name, value in vars(row).items() if name != "point"}
        tables.setdefault(row.table, []).append(columns)
    return tables


def at_psi(values: Mapping[str, float], tables: Tables) -> Tables:
    """Each row after its psi, which is given as one label and as a column for each value."""

    def placed(row: Mapping[str, Any]) -> dict[str, Any]:
        columns = {_CLASHING * (n in row or n == "point") + n: x for n, x in values.items()}
        return {"point": describe(values), **columns, **row}

    return {name: list(map(placed, rows)) for name, rows in tables.items()}


def joined(parts: Iterable[Tables]) -> Tables:
    tables: Tables = {}
    for part in parts:
        for name, rows in part.items():
            tables.setdefault(name, []).extend(rows)
    return tables


def psi_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The values that `at_psi` added, under the hyperparameters' own names."""
    return table[[_CLASHING + n if _CLASHING + n in table else n for n in names]].set_axis(
        list(names), axis=1
    )


@dataclass
class PosteriorRow(Row):
    table = "posteriors"
    method: str
    scalar: str
    mean: float
    sd: float
    q5: float
    q50: float
    q95: float


@dataclass
class DensityRow(Row):
    table = "densities"
    method: str
    scalar: str
    value: float
    density: float


@dataclass
class DrawRow(Row):
    table = "draws"
    method: str
    scalar: str
    draw: int
    value: float


@dataclass
class GapRow(Row):
    table = "gaps"
    stage: int
    vmp_elbo: float
    vp_elbo: float
    gap: float
    se: float
    seeds: int


@dataclass
class VariantRow(Row):
    table = "variants"
    method: str
    stage: int
    elbo: float
    above_vmp: float
    se: float


@dataclass
class DistanceRow(Row):
    table = "distances"
    method: str
    scalar: str
    distance: float
    se: float
    floor: float
    reference_converged: bool


@dataclass
class ReferenceRow(Row):
    table = "references"
    r_hat: float
    ess: float
    divergences: int
    doubling_shift: float
    problems: str
    converged: bool


@dataclass
class CorrectionRow(Row):
    table = "corrections"
    rung: Correction  # the column keeps its released name
    verdict: Mark


@dataclass
class TrustRow(Row):
    table = "trust"
    stage: int
    pareto_k: float
    efficiency: float
    shift: float
    impossible: float
    verdict: Verdict
    missed: float = 0.0


@dataclass
class SensitivityRow(Row):
    table = "sensitivity"
    hyperparameter: str
    value: float
    site: str
    scalar: str
    mean: float
    sd: float
    q5: float
    q95: float
    doubtful: bool
    corrected: bool = False


@dataclass
class InfluenceRow(Row):
    table = "influence"
    site: str
    hyperparameter: str
    movement: float
    scalar: str
    doubtful: bool
    rank: int = 0
    movement_unit: str = EARLIER_UNIT


@dataclass
class PriorRow(Row):
    table = "priors"
    site: str
    family: str
    diagnosis: str = "not checked"
    scalar: str = ""
    prior_sensitivity: float = math.nan
    likelihood_sensitivity: float = math.nan
    doubtful: bool = False
    note: str = ""
    movement: float = math.nan
    moved: str = ""
    movement_unit: str = EARLIER_UNIT


@dataclass
class WorstCaseRow(Row):
    table = "worst_cases"
    site: str
    scalar: str
    end: str
    mean: float
    sd: float
    movement: float
    doubtful: bool
    movement_unit: str = EARLIER_UNIT


@dataclass
class ClaimRow(Row):
    table = "claims"
    claim: str
    kind: str
    probability: float
    se: float
    doubtful: bool
    hyperparameter: str = ""
    value: float = math.nan
    second: str = ""


@dataclass
class TippingRow(Row):
    table = "tipping_points"
    claim: str
    hyperparameter: str
    level: float
    value: float
    se: float
    holds: str
    doubtful: bool


@dataclass
class PredictiveRow(Row):
    table = "predictive"
    site: str
    statistic: str
    observed: float
    q5: float
    q95: float
    above: float


@dataclass
class HistogramRow(Row):
    table = "histograms"
    site: str
    low: float
    high: float
    observed: float
    mean: float
    q5: float
    q95: float


@dataclass
class SelectionRow(Row):
    table = "selections"
    hyperparameter: str
    selected: float
    low: float
    high: float
    held: bool
    value: float
    se: float


@dataclass
class ProfileRow(Row):
    table = "profiles"
    hyperparameter: str
    at: float
    value: float
    margin: float
    as_good: bool


@dataclass
class HistoryRow(Row):
    table = "history"
    unit: str
    kind: str
    method: str
    step: int
    metric: str
    value: float


@dataclass
class CostRow(Row):
    table = "costs"
    method: str
    seconds_once: float
    seconds_per_psi: float
    search_seconds: float
    compile_seconds: float
    break_even: float
    break_even_with_search: float
    effective_draws: int = 0  # that the seconds at each value buy.
