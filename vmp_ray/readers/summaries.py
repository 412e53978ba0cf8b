"""Finds the rows of a table that summarise others: totals, subtotals, averages and the like.

A row is compared with the statistics of a block of rows beside it. An honest row can agree with one
by chance, so each agreement is weighed by that chance, and by the number of rows that were tried.
"""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError, doubt

SHEET_ROWS = 2**20  # a table longer than a spreadsheet is searched only at its ends
_EDGE_ROWS = 4  # at either end, where summaries are stacked
_COMPARED_ROWS = 1000  # from which a column's digits and likeness to others are judged
_SAME_RANKING = 0.99  # the correlation of ranks above which a column repeats another's evidence
_SUM_ROUNDING = 1e-3  # a total of unrounded values differs from that of the rounded ones
_DIGITS = 12  # that survive a spreadsheet's arithmetic
# The chances below which a row is doubted and refused, by what else sets it apart.
_THRESHOLDS = {
    "a word, at an end": (np.inf, 1e-3),  # such as "total"
    "a word": (1e-2, 1e-4),
    "the only lone label": (0.1, 1e-6),
    "a new label": (1e-3, 1e-6),  # or a blank
    "nothing": (1e-4, 0),
}

_WORDS = r"(?:grand |sub[- ]?)?totals?|sum|overall|pooled|average|avg|mean|median|sd|std\.? ?dev"
_HAS_WORD = re.compile(rf"\b(?:{_WORDS}|all|summary|combined)\b", re.IGNORECASE)
_IS_WORD = re.compile(rf"(?:{_WORDS})[:.]?(?: \(.*\))?", re.IGNORECASE)
_IS_TOTAL = re.compile(r"(?:.+ |sub-?)?totals?:?|sub-?total .+", re.IGNORECASE)


class Rows(NamedTuple):
    """What is searched of a table."""

    numbers: Mapping[str, np.ndarray]  # NaN where a cell is no number
    labels: Sequence[pd.Categorical]
    place: Callable[[int], str]  # of a row, for a message
    number: Callable[[int], object]  # of a row, as its reader knows it


class _Blocks(NamedTuple):
    """Rows that may be summaries, each with the range of rows that it would summarise."""

    rows: np.ndarray
    starts: np.ndarray
    stops: np.ndarray


class _Finding(NamedTuple):
    chance: float  # that some honest row of this table would agree as well
    row: int
    block: range
    statistics: dict[str, str]  # by the columns that agree
    is_mostly: bool  # whether those are most of its numbers, as one imputed mean is not
    others: int  # further rows of the same kind


@np.errstate(all="ignore")  # of blocks with no numbers, and of huge ones
def check_summaries(table: Rows, is_read: Callable[[str], bool], declared: Collection[str]) -> None:
    """Refuses a row that can only be a summary, and doubts one that may be.

    A model that takes the whole table may drop such rows itself, so a refusal needs a column that
    the model names. A row with a declared label is data.
    """
    if not table.numbers or (count := len(next(iter(table.numbers.values())))) < 3:
        return
    worded = _rows_labelled(table, _HAS_WORD.search, count)
    families = list(map(_usable, _families(table, worded, count)))
    cuts = np.unique(np.concatenate([[0, count], *(x for found in families for x in found[1:])]))
    columns = {name: _Sums(values, cuts) for name, values in _independent(table.numbers).items()}
    findings = filter(None, (_best(blocks, columns) for blocks in families))
    for finding in sorted(findings, key=lambda finding: finding.chance):
        if finding.chance >= 1 and finding.row not in worded:
            continue
        marks = _marks(table, finding)
        names = marks or [labels[finding.row] for labels in table.labels]
        sign = _sign(table, finding, marks, count)
        if set(names) & set(declared) or not (sign.startswith("a word") or finding.is_mostly):
            continue
        doubted, refused = _THRESHOLDS[sign]
        is_last_total = finding.block == range(count - 1) and "total" in finding.statistics.values()
        is_certain = finding.chance < refused or (
            is_last_total and any(map(_IS_TOTAL.fullmatch, marks))
        )
        if is_certain and any(map(is_read, table.numbers)):
            raise InputError(_message(table, finding, count))
        if finding.chance < doubted:
            doubt(_message(table, finding, count))
            return
    _doubt_labels(table, declared, count)


class _Sums:
    """A column's running sums, which give the statistics of any block at once."""

    def __init__(self, values: np.ndarray, cuts: np.ndarray) -> None:
        """Blocks start and stop only at the cuts."""
        self._values, self._cuts = values, cuts
        is_known = np.isfinite(values)
        sample = values[is_known][:: max(is_known.sum() // _COMPARED_ROWS, 1)].astype(float)
        self._sorted, self._centre = np.sort(sample), np.median(sample)
        self._step = np.quantile(_last_digit(sample), 0.25, method="lower")

        def running(terms: np.ndarray) -> np.ndarray:
            return np.r_[0, np.add.reduceat(terms, cuts[:-1], dtype=float).cumsum()]

        self._running = [running(is_known), running(is_known & (values != 0))]
        centred = np.subtract(values, self._centre, out=np.zeros(len(values)), where=is_known)
        self._running += [running(centred), running(np.square(centred, out=centred))]

    def at(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.where(np.isfinite(self._values[rows]), self._values[rows], np.nan)

    def chances(self, blocks: _Blocks) -> dict[str, np.ndarray]:
        """By statistic, the chance of so close an agreement, or 1 where there is none."""
        starts, stops = np.searchsorted(self._cuts, blocks[1:])
        size, nonzero, first, second = (x[stops] - x[starts] for x in self._running)
        mean, variance = self._centre + first / size, (second - first**2 / size) / size
        statistics = {"total": np.where(nonzero > 1, mean * size, np.nan), "mean": mean}
        if len(blocks.rows) <= _EDGE_ROWS:
            statistics["standard deviation"] = np.sqrt(variance * size / (size - 1))
        if len(blocks.rows) <= _EDGE_ROWS and len(self._values) <= _COMPARED_ROWS:
            known = (self.at(slice(*ends)) for ends in zip(*blocks[1:], strict=True))
            statistics["median"] = np.array([pd.Series(block).median() for block in known])
        value = self.at(blocks.rows)
        digit = _last_digit(value)
        # An honest row is given the heavy tails of a Cauchy density around the block's mean.
        scale = np.maximum(np.sqrt(np.maximum(variance, 0)), self._step)
        density = scale / (scale**2 + (mean - value) ** 2)
        found = {}
        for name, statistic in statistics.items():
            miss = abs(value - statistic)
            slack = abs(value) * (_SUM_ROUNDING if name == "total" else 10.0**-_DIGITS)
            agrees = (size > 1) & (miss <= digit / 2 + slack)
            width = np.maximum(2 * miss, np.minimum(digit, self._step))
            ends = (np.searchsorted(self._sorted, value + side * width) for side in (0.5, -0.5))
            neighbours = (next(ends) - next(ends) - 1) / len(self._sorted)
            found[name] = np.where(agrees, np.fmin(np.maximum(width * density, neighbours), 1), 1)
        return found


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of the last decimal that each number needs."""
    units, tolerance = np.ones(len(values)), abs(values) * 10.0**-_DIGITS
    for decimals in range(_DIGITS):
        units[abs(values - values.round(decimals)) > tolerance] = 10.0 ** -(decimals + 1)
    return units


def _independent(numbers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A weight in grams agrees whenever the weight in kilograms does, so it is left out."""
    varied = {name: x for name, x in numbers.items() if np.isfinite(x).sum() > 2}
    sample = pd.DataFrame({name: x[:_COMPARED_ROWS] for name, x in varied.items()})
    repeats = np.tril(abs(sample.corr("spearman").to_numpy()) > _SAME_RANKING, -1).any(axis=1)
    return {name: varied[name] for name in itertools.compress(varied, ~repeats)}


def _families(table: Rows, worded: np.ndarray, count: int) -> Iterator[_Blocks]:
    """The places where summaries are put."""
    for depth in range(1, min(_EDGE_ROWS, count - 2) + 1):
        rows = np.arange(depth)
        yield _blocks(count - depth + rows, 0, count - depth)
        yield _blocks(rows, depth, count)
    if count > SHEET_ROWS:
        return
    yield _blocks(worded, np.r_[0, worded + 1][:-1], worded)
    yield _blocks(worded, worded + 1, np.r_[worded, count][1:])
    rows = np.arange(min(count, _COMPARED_ROWS))
    yield _blocks(rows, 0, rows)  # the first subtotal, whatever its group
    first_column = next(iter(table.numbers.values()))
    for key in (*(labels.codes for labels in table.labels), first_column):
        edges = np.r_[0, np.flatnonzero(key[1:] != key[:-1]) + 1, count]
        if 3 * len(edges) > 2 * count + 6:  # its rows are not grouped
            continue
        starts, stops = edges[:-1], edges[1:]
        yield _blocks(stops[:-1], starts[:-1], stops[:-1])  # after each group
        yield _blocks(starts[1:] - 1, starts[1:], stops[1:])  # before it
        yield _blocks(stops - 1, starts, stops - 1)  # as its last row
        yield _blocks(starts, starts + 1, stops)  # as its first


def _blocks(rows: np.ndarray, starts: np.ndarray | int, stops: np.ndarray | int) -> _Blocks:
    return _Blocks(*np.broadcast_arrays(rows, starts, stops))


def _usable(blocks: _Blocks) -> _Blocks:
    return _Blocks(*(part[blocks.stops - blocks.starts > 1] for part in blocks))


def _best(blocks: _Blocks, columns: Mapping[str, _Sums]) -> _Finding | None:
    """The row that agrees best, with the evidence of all that agree."""
    if not (tried := len(blocks.rows)) or not columns:
        return None
    by_column = [sums.chances(blocks) for sums in columns.values()]
    names = list(by_column[0])
    chances = np.array([list(found.values()) for found in by_column])  # column, statistic, row
    least = chances.min(axis=1)
    filled = np.sum([~np.isnan(sums.at(blocks.rows)) for sums in columns.values()], axis=0)
    (agreeing,) = np.nonzero((least < 1).any(axis=0) & (3 * (least < 1).sum(axis=0) >= filled))
    if not len(agreeing):
        return None
    # Any column could have agreed, and with any statistic.
    weighed = np.minimum(least * len(names), 1).prod(axis=0) * filled
    order = agreeing[np.argsort(weighed[agreeing])]
    ranks = np.arange(len(order))
    logs = np.cumsum(np.log(weighed[order] * (tried - ranks) / (ranks + 1)))
    best = order[0]
    statistics = {
        name: names[chances[index, :, best].argmin()]
        for index, name in enumerate(columns)
        if least[index, best] < 1
    }
    block = range(blocks.starts[best], blocks.stops[best])
    is_mostly, others = 2 * len(statistics) > filled[best], int(logs.argmin())
    return _Finding(np.exp(logs.min()), blocks.rows[best], block, statistics, is_mostly, others)


def _marks(table: Rows, finding: _Finding) -> list[str]:
    """The labels and blanks that set the row apart from its block."""
    row, block = finding.row, slice(finding.block.start, finding.block.stop)
    marks = []
    for labels in table.labels:
        label, above = "" if pd.isna(labels[row]) else str(labels[row]), labels.codes[block]
        is_name = len(np.unique(above)) == len(above)  # every row has a new one
        if labels.codes[row] not in above and (not is_name or not label or _HAS_WORD.search(label)):
            marks.append(label)
    gaps = (np.isnan(x[row]) and not np.isnan(x[block]).any() for x in table.numbers.values())
    return [*marks, ""] if any(gaps) else marks


def _sign(table: Rows, finding: _Finding, marks: list[str], count: int) -> str:
    if any(map(_HAS_WORD.search, marks)):
        return "a word, at an end" if len(finding.block) == count - 1 else "a word"
    if len(finding.block) == count - 1:
        for labels in table.labels:
            uses = np.bincount(labels.codes + 1)
            if np.flatnonzero(uses == 1).tolist() == [labels.codes[finding.row] + 1]:
                return "the only lone label"
    return "a new label" if marks else "nothing"


def _message(table: Rows, finding: _Finding, count: int) -> str:
    column, statistic = list(finding.statistics.items())[-1]
    first, last = (table.number(finding.block[end]) for end in (0, -1))
    whose = "the others" if len(finding.block) == count - 1 else f"rows {first} to {last}"
    further = f", and {finding.others} more look alike" if finding.others else ""
    return (
        f"{table.place(finding.row)}, column '{column}': this row looks like the {statistic} of "
        f"{whose}{further}. Delete every summary row. If it is an observation, list its label "
        "under levels"
    )


def _rows_labelled(table: Rows, test: Callable[[str], object], count: int) -> np.ndarray:
    found = np.zeros(count, bool)
    for labels in table.labels:
        found |= np.isin(labels.codes, [n for n, x in enumerate(labels.categories) if test(str(x))])
    return np.flatnonzero(found)


def _doubt_labels(table: Rows, declared: Collection[str], count: int) -> None:
    """A weighted mean or a stale total agrees with nothing, so only its label can show it."""
    for labels in table.labels:
        uses = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:]
        for code in np.flatnonzero(uses == 1):
            label = str(labels.categories[code])
            is_total = _IS_TOTAL.fullmatch(label)
            if label in declared or not (is_total or _IS_WORD.fullmatch(label)):
                continue
            row = int(np.argmax(labels.codes == code))
            if row in (0, count - 1) or np.median(uses) > 1:
                doubt(
                    f"{table.place(row)}: its label {label[:60]!r} suggests a summary of other "
                    "rows. Delete every summary row. If it is an observation, list its label "
                    "under levels"
                )
                return
