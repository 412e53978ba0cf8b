"""How good and how costly each cell's VMP is, as means over its compared values."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.questions.base import Frames
from vmp_ray.questions.comparison.rows import DistanceRow, ElboRow, FitRow, GapRow
from vmp_ray.sweep.matrix import Crossing

_EFFORTS = ("flow", "train", "search")  # the sections that change a fit, and not what it aims at
_ERRORS = ("distance", "divergence", "loss")  # the front takes the first that every cell has


class Means(NamedTuple):
    mean: np.ndarray
    se: np.ndarray


class Front(NamedTuple):
    """Among some cells of one posterior. Cells are given by their numbers."""

    measure: str
    cells: np.ndarray
    best: np.ndarray  # the quickest first


def by_seed(tables: Frames) -> dict[str, np.ndarray]:
    """One cell's measures."""

    def means(table: pd.DataFrame, column: str) -> np.ndarray:
        return table.groupby("seed")[column].agg(lambda x: x.to_numpy(float).mean()).to_numpy()

    found = {}
    if (fits := tables.get(FitRow.table)) is not None:
        for column in ("weights", "seconds", "distance"):
            found[column] = means(fits[fits["method"] == "vmp"], column)
    if (elbos := tables.get(ElboRow.table)) is not None:
        stages = dict(list(elbos.groupby("stage")))
        found |= {f"gap_{stage}": means(rows, "gap") for stage, rows in stages.items()}
        parts = (means(rows, x) for rows in stages.values() for x in ("gap", "approximation_gap"))
        found |= {"divergence": np.sum([*parts], axis=0), "loss": -means(stages[1], "vmp_elbo")}
    return found


def _of_references(tables: Frames) -> dict[str, float]:
    """The errors of the refits and of the evidence are independent from value to value."""
    found = {}
    if (gaps := tables.get(GapRow.table)) is not None and "approximation_gap" in gaps:
        for stage, rows in gaps.groupby("stage"):
            found[f"approximation_gap_{stage}"] = rows["approximation_gap"].to_numpy().mean()
            errors = rows["approximation_se"].to_numpy()
            found[f"approximation_gap_{stage}_se"] = np.linalg.norm(errors) / len(errors)
    if (distances := tables.get(DistanceRow.table)) is not None:
        marginals = distances[distances["scalar"] != JOINT]
        found["floor"] = marginals.groupby("point")["floor"].max().mean()
    return found


def over_seeds(values: np.ndarray) -> Means:
    """Along the last axis, where NaN stands for a seed that is lacking."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        counts = np.sum(~np.isnan(values), axis=-1)
        return Means(np.nanmean(values, -1), np.nanstd(values, -1, ddof=1) / np.sqrt(counts))


@dataclass(frozen=True)
class Scores:
    crossing: Crossing
    seeds: Mapping[str, np.ndarray]  # by measure that any cell has: (cells, seeds)
    references: pd.DataFrame  # a row for each cell

    @classmethod
    def of(cls, crossing: Crossing, cells: Sequence[Frames]) -> "Scores":
        """From the tables of every cell, in order."""
        found, seeds = list(map(by_seed, cells)), {}
        for name in dict.fromkeys(name for measures in found for name in measures):
            columns = zip_longest(*(measures.get(name, ()) for measures in found), fillvalue=np.nan)
            if not np.isnan(values := np.array([*columns]).T).all():
                seeds[name] = values
        references = pd.DataFrame(list(map(_of_references, cells)), range(len(cells)))
        return cls(crossing, seeds, references)

    def table(self) -> pd.DataFrame:
        columns = {}
        for name, values in self.seeds.items():
            columns[name], columns[f"{name}_se"] = over_seeds(values)
        columns.pop("weights_se", None)
        table = pd.DataFrame(columns, self.references.index).join(self.references)
        if fronts := list(self.fronts()):
            table["front"] = table.index.isin(np.concatenate([front.best for front in fronts]))
        return table

    def numbers(self, *keys: str) -> np.ndarray:
        """Of the cells, as (values of these keys, values of the others)."""
        names, shape = [*self.crossing.values], [*map(len, self.crossing.values.values())]
        axes = [names.index(key) for key in keys]
        cube = np.moveaxis(np.arange(self.crossing.count).reshape(shape), axes, range(len(axes)))
        return cube.reshape(int(np.prod(cube.shape[: len(axes)])), -1)

    def along(self, key: str, measure: str) -> Means:
        """At each of its values. The others' count only where all of those have the measure."""
        values = self.seeds[measure][self.numbers(key)]
        means = over_seeds(values).mean
        if not (is_whole := ~np.isnan(means).any(axis=0)).any():
            return Means(*np.full((2, len(means)), np.nan))
        # Cells share their seeds, so each seed's mean over them is one independent figure.
        return Means(means[:, is_whole].mean(1), over_seeds(values[:, is_whole].mean(1)).se)

    @property
    def posterior_keys(self) -> list[str]:
        return [key for key in self.crossing.values if key.partition(".")[0] not in _EFFORTS]

    def fronts(self) -> Iterator[Front]:
        """The cells that no other beats in both seconds and error, for each posterior."""
        if "seconds" not in self.seeds:
            return
        means = {name: over_seeds(values).mean for name, values in self.seeds.items()}
        for group in self.numbers(*self.posterior_keys):
            cells = group[np.isfinite(means["seconds"][group])]
            known = (x for x in _ERRORS if x in means and not np.isnan(means[x][cells]).any())
            if len(cells) > 1 and (measure := next(known, None)):
                order = cells[np.lexsort((means[measure][cells], means["seconds"][cells]))]
                errors = means[measure][order]
                is_better = errors < np.append(np.inf, np.minimum.accumulate(errors)[:-1])
                yield Front(measure, cells, order[is_better])
