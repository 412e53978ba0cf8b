"""Each observed site beside data that the fit simulates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vmp_ray.frontends.numpyro import AtDraws, censored_sites
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Row, Tables, tables_of

_REPLICATES, _VALUES, _SECONDS = (32, 1024), 2**22, 1  # a long table gets fewer
_BINS = 8, 24
_STATISTICS: dict[str, Any] = {"mean": np.mean, "sd": np.std, "lowest": np.min, "highest": np.max}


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


@dataclass(frozen=True)
class Unchecked(Findings):
    """A part of the diagnosis's record."""

    unchecked: dict[str, str] = field(default_factory=dict)  # why each site has no check


def predictive_check(
    posterior: Posterior, problem: Problem, psi: Point
) -> tuple[Tables, Unchecked]:
    outline = problem.target.outline.values()
    size = sum(math.prod(s.shape) for s in outline if s.role == "observed" and not s.is_factor)
    if not size:
        return {}, Unchecked()
    budget = posterior.fit.evaluator.budget
    count = budget.scored(fitting(_VALUES, size, *_REPLICATES), _SECONDS, _REPLICATES[0])
    draws = posterior.at(psi, Ask(count, problem.target.outline.drawn)).draws
    return check_at(problem, np.array(psi), draws)


def check_at(problem: Problem, psi: np.ndarray, draws: Draws) -> tuple[Tables, Unchecked]:
    target = problem.target
    with precision(problem.x64):
        found, failures = AtDraws(target, psi).replicates(draws)
        censored = censored_sites(
            target, psi, draws, lambda: {n: x.simulated for n, x in found.items()}
        )
    reasons = failures | {
        site: f"{how.reason}, and simulations would lack that" for site, how in censored.items()
    }
    for site, each in found.items() if target.model.upstream else ():
        if not np.array_equal(each.data[1:], each.data[:-1], equal_nan=True):
            reasons[site] = "its data differ from one upstream row to the next"
    rows: list[Row] = []
    for site in (site for site in target.outline if site in found and site not in reasons):
        simulated, data, mask = found[site]
        data, mask = (np.broadcast_to(each[0], simulated.shape[1:]) for each in (data, mask))
        if (kept := mask & np.isfinite(data)).any():
            name = target.outline[site].shown_name
            rows += _rows(name, data[kept].astype(float), simulated[:, kept].astype(float))
    shown = {target.outline[site].shown_name: reason for site, reason in reasons.items()}
    return tables_of(rows), Unchecked(unchecked=shown)


@np.errstate(all="ignore")
def _rows(site: str, data: np.ndarray, simulated: np.ndarray) -> Iterator[Row]:
    """Ties count as half, so that a discrete statistic that always matches is not extreme."""
    for name, statistic in list(_STATISTICS.items())[: None if len(data) > 1 else 1]:
        seen, others = statistic(data), statistic(simulated, axis=1)
        above = np.mean(others > seen) + np.mean(others == seen) / 2
        low, high = np.quantile(others, (0.05, 0.95))
        yield PredictiveRow(site, name, seen, low, high, above)
    edges = _edges(data, simulated, int(np.clip(len(data) ** 0.5 * 1.5, *_BINS)))
    counts = np.array([np.histogram(replicate, edges)[0] for replicate in simulated])
    seen, bands = np.histogram(data, edges)[0], np.quantile(counts, (0.05, 0.95), axis=0)
    for columns in zip(edges, edges[1:], seen, counts.mean(axis=0), *bands, strict=False):
        yield HistogramRow(site, *map(float, columns))


def _edges(data: np.ndarray, simulated: np.ndarray, bins: int) -> np.ndarray:
    """They cover all the data and most of what was simulated. Whole numbers get whole bins."""
    finite = simulated[np.isfinite(simulated)]
    ends = np.append(
        data, np.quantile(finite, (0.02, 0.98), method="nearest") if finite.size else []
    )
    low, high = ends.min(), ends.max()
    if np.all(ends % 1 == 0):
        step = 1 if high - low < _BINS[1] else math.ceil((high - low + 1) / bins)
        return low - 0.5 + step * np.arange(math.ceil((high - low + 1) / step) + 1)
    return np.histogram_bin_edges(ends, bins)
