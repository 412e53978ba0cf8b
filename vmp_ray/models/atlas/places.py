"""Summaries of a site whose rows are places on a plane: means, regions and errors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.distances import transport_cost
from vmp_ray.inference.checks.gap import mean_and_se

REGION_MASS = 0.9
_CELLS = 24  # along each side of a map, if the fit has no quadrature
_DRAWS, _CELL_DRAWS = 4096, 1024  # a draw that weighs every cell is far less noisy
_SECONDS = 6  # for a map whose figures are reported
_ROUNDING = 1e-6  # so that a place on the map's edge is on the map

Places = list[list[Any]]  # (east, north) pairs in the site's own coordinates; None where unknown


@dataclass(frozen=True)
class SiteMap:
    """What reports know about the places. No fit ever sees it. All its fields are JSON values."""

    site: str
    labels: list[str]  # of the rows
    origin: list[float]  # in km
    scale: float  # km in one unit of the site's coordinates
    extent: list[float]  # in those units
    known: Places
    sources: list[str]  # of each known place: "held out", "simulated", "estimate", or ""
    scored: list[bool]  # the rows on which accuracy is measured
    anchors: Places
    baselines: dict[str, Places]  # simple rivals' guesses, by name

    @property
    def truth(self) -> np.ndarray:
        """NaN for the rows that are not scored."""
        return np.where(np.array(self.scored)[:, None], np.array(self.known, dtype=float), np.nan)

    def in_km(self, places: Any) -> np.ndarray:
        return np.array(self.origin) + self.scale * np.array(places, dtype=float)

    def rmse(self, guesses: Any) -> float:
        """In km, over the scored rows."""
        squares = np.sum((np.array(guesses) - self.truth) ** 2, axis=1)
        return self.scale * float(np.sqrt(np.nanmean(squares)))


class Marginals(NamedTuple):
    """Each row's posterior, in the site's coordinates."""

    mean: np.ndarray  # (rows, 2)
    sd: np.ndarray
    levels: np.ndarray  # (rows, east, north): the mass of the smallest region that holds each cell

    @property
    def percents(self) -> np.ndarray:
        return np.minimum(100 * self.levels, 99).astype(int)

    def areas(self, extent: list[float]) -> np.ndarray:
        return np.mean(self.levels <= REGION_MASS, axis=(1, 2)) * np.prod(extent)

    def covers(self, places: np.ndarray, extent: list[float]) -> np.ndarray:
        """Whether each row's region holds its place. A place off the map is never held."""
        shares = np.nan_to_num(places / extent, nan=-1)
        east, north = _cell(shares, self.levels.shape[-1]).T
        is_inside = np.all(np.abs(shares - 0.5) <= 0.5 + _ROUNDING, axis=1)
        return is_inside & (self.levels[np.arange(len(places)), east, north] <= REGION_MASS)


def _cell(shares: np.ndarray, cells: int) -> np.ndarray:
    return np.clip(shares * cells, 0, cells - 1).astype(int)


def fitted_marginals(
    fit: Fitted, site_map: SiteMap, psi: np.ndarray, seconds: float = _SECONDS
) -> Marginals:
    evaluator, approximation = fit
    cells = evaluator.family.local.cells_per_axis
    count = evaluator.budget.drawn(_CELL_DRAWS if cells else _DRAWS, seconds)
    chunks = evaluator.atoms(site_map.site, approximation, psi, evaluator.family.even_noise(count))
    return marginals(chunks, site_map.extent, cells or _CELLS)


def smoothed_marginals(draws: np.ndarray, extent: list[float], cells: int) -> Marginals:
    """From (draws, rows, 2) places, by Scott's rule."""
    chunk = draws[:, None], np.ones((len(draws), 1, draws.shape[1]))
    return marginals([chunk], extent, cells, blur=len(draws) ** (-1 / 6))


def rmse_and_se(errors: np.ndarray) -> tuple[float, float]:
    """The standard error is over the rows, by the delta method."""
    mean, se = mean_and_se(errors**2)
    return float(np.sqrt(mean)), float(se / (2 * np.sqrt(mean)))


def marginals(chunks: Any, extent: list[float], cells: int, blur: float = 0.0) -> Marginals:
    """From chunks of (draws, atoms, rows, 2) places and their weights, on a square raster.

    Each row's raster is blurred by so many of its own sds.
    """
    mass: Any = 0.0
    moments: Any = 0.0
    for atoms, weights in chunks:
        rows = atoms.shape[2]
        index = _cell(atoms / extent, cells) @ [cells, 1] + cells**2 * np.arange(rows)
        mass += np.bincount(index.ravel(), weights.ravel(), rows * cells**2).reshape(rows, -1)
        weighted = weights[..., None] * atoms
        moments += np.stack([x.sum(axis=(0, 1), dtype=float) for x in (weighted, weighted * atoms)])
    total = mass.sum(axis=1, keepdims=True)
    mean, square = moments / total
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    if blur:
        for row, widths in enumerate(blur * cells * sd / extent):
            mass[row] = ndimage.gaussian_filter(mass[row].reshape(cells, cells), widths).ravel()
    order = np.argsort(-mass, axis=1)
    ranked, levels = np.take_along_axis(mass / total, order, axis=1), np.empty_like(mass)
    np.put_along_axis(levels, order, np.cumsum(ranked, axis=1) - ranked / 2, axis=1)
    return Marginals(mean, sd, levels.reshape(-1, cells, cells))


def row_distances(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
    """The paper's measures between (draws, rows, d) samples, in their own units.

    They are each row's W1, and the squared cost of all rows together, with no root.
    """
    pairs = zip(first.swapaxes(0, 1), second.swapaxes(0, 1), strict=True)
    each = np.array([transport_cost(*pair, "euclidean") for pair in pairs])
    flat = [x.reshape(len(x), -1) for x in (first, second)]
    return each, transport_cost(flat[0], flat[1], "sqeuclidean")
