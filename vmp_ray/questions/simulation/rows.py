"""The tables of a simulation study, from its sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vmp_ray.inference.simulation import ranks
from vmp_ray.inference.simulation.tally import Tally, bias_and_rmse, share_and_error
from vmp_ray.store.rows import Row


@dataclass
class OperatingRow(Row):
    table = "operating"
    truth: int
    claim: str
    level: float
    rate: float
    se: float
    failed: int
    doubtful: int
    count: int
    true_share: float  # of the data sets, in whose truth the claim holds


@dataclass
class RecoveryRow(Row):
    table = "recovery"
    truth: int
    scalar: str
    bias: float
    bias_se: float
    rmse: float
    rmse_se: float
    coverage_90: float
    coverage_se: float
    failed: int
    doubtful: int
    count: int


@dataclass
class CalibrationRow(Row):
    table = "calibration"
    scalar: str
    p_value: float
    passes: bool
    failed: int
    doubtful: int
    count: int


@dataclass
class RankRow(Row):
    table = "ranks"
    scalar: str
    below: float
    share: float  # of the data sets, in which less than that of the posterior lay below the truth
    low: float
    high: float


@dataclass
class TroubleRow(Row):
    table = "troubled_fits"
    truth: int
    data_set: int
    failed: bool
    reason: str


def _counts(tally: Tally, value: int) -> tuple[int, int, int]:
    return int(tally.failed[value]), int(tally.doubtful[value]), int(tally.size)


def operating_rows(
    tally: Tally, value: int, truth: int, claims: Sequence[str], levels: Sequence[float]
) -> Iterator[Row]:
    rates = share_and_error(tally.passed[value], int(tally.size), tally.unsure[value])
    for claim, by_level, true in zip(claims, rates.tolist(), tally.true / tally.size, strict=True):
        for level, rate in zip(levels, by_level, strict=True):
            yield OperatingRow(truth, claim, level, *rate, *_counts(tally, value), float(true))  # type: ignore[call-arg, arg-type]


def recovery_rows(tally: Tally, value: int, truth: int, scalars: Sequence[str]) -> Iterator[Row]:
    """A scalar whose truth is not known is left out."""
    coverage = share_and_error(tally.covered[value], int(tally.size))
    figures = np.hstack([bias_and_rmse(tally.errors[value]), coverage]).tolist()
    for scalar, row, is_known in zip(scalars, figures, tally.known, strict=True):
        if is_known:
            yield RecoveryRow(truth, scalar, *row, *_counts(tally, value))  # type: ignore[call-arg, arg-type]


def calibration_rows(
    tally: Tally, value: int, scalars: Sequence[str], threshold: float
) -> Iterator[Row]:
    """A test passes if its p-value is above the threshold."""
    for scalar, counts in zip(scalars, tally.ranks[value], strict=True):
        if not (total := int(counts.sum())):
            continue
        p_value = ranks.p_value(counts)
        yield CalibrationRow(scalar, p_value, p_value > threshold, *_counts(tally, value))
        shares = np.array([np.cumsum(counts)[:-1], *ranks.band(total)]) / total
        for below, row in zip(ranks.EDGES.tolist(), shares.T.tolist(), strict=True):
            yield RankRow(scalar, below, *row)
