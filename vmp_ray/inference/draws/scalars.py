"""Draws by site, as named columns: `bias`, `delta[0]`, `a[north]`, `weights[1,2]`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Draws = dict[str, np.ndarray]  # by site, with draws along the first axis
Labels = Mapping[str, Mapping[int, Sequence[str]]]  # of the elements, by site and axis
JOINT = "(joint)"  # stands for all the scalars together, where a scalar's name would be
_PLOTTED = 30  # scalars: six rows of the report's panels
_ROUNDING = 1e-12  # a few thousand times float64's


def scalar_names(shapes: Mapping[str, tuple[int, ...]], labels: Labels | None = None) -> list[str]:
    return [_name(site, i, labels) for site, shape in shapes.items() for i in np.ndindex(shape)]


def _name(site: str, index: tuple[Any, ...], labels: Labels | None) -> str:
    by_axis = (labels or {}).get(site, {})
    words = (by_axis[axis][n] if axis in by_axis else str(n) for axis, n in enumerate(index))
    return f"{site}[{','.join(words)}]" if index else site


def element_names(
    shapes: Mapping[str, tuple[int, ...]], elements: Mapping[str, Iterable[int]], labels: Labels
) -> list[str]:
    """Of these flat indices."""
    return [
        _name(site, np.unravel_index(element, shapes[site]), labels)
        for site, indices in elements.items()
        for element in indices
    ]


def names_of(draws: Draws, sites: Iterable[str], labels: Labels | None = None) -> list[str]:
    return scalar_names({site: draws[site].shape[1:] for site in sites}, labels)


def as_matrix(draws: Draws, sites: Iterable[str]) -> np.ndarray:
    """(draws, scalars), in the order of `scalar_names`."""
    return np.concatenate(
        [draws[site].reshape(len(draws[site]), draws[site][0].size) for site in sites], axis=1
    )


def varies(spread: np.ndarray, values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Whether each scalar's spread is more than the rounding of its values."""
    return spread > _ROUNDING * np.abs(values).max(axis=axis)


def concatenate(parts: Iterable[Draws]) -> Draws:
    batches = list(parts)
    return {site: np.concatenate([part[site] for part in batches]) for site in batches[0]}


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The indices of up to `most` of `count` things, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def plotted_elements(
    shapes: Mapping[str, tuple[int, ...]], constant: Mapping[str, Sequence[int]]
) -> dict[str, tuple[int, ...]]:
    """By site, the flat indices that a report plots. Large sites do not crowd out small ones."""
    free = {
        site: np.delete(np.arange(math.prod(shape)), list(constant.get(site, ())))
        for site, shape in list(shapes.items())[:_PLOTTED]
    }
    sizes = list(map(len, free.values()))
    each = max(n for n in range(_PLOTTED + 1) if sum(min(n, s) for s in sizes) <= _PLOTTED)
    return {
        site: tuple(indices[evenly_spaced(len(indices), each)].tolist())
        for site, indices in free.items()
    }


def picked(
    draws: Draws, elements: Mapping[str, Iterable[int]], labels: Labels | None = None
) -> dict[str, np.ndarray]:
    """The draws of those elements, by their scalars' names."""
    columns = {}
    for site, indices in elements.items():
        for element in indices:
            index = np.unravel_index(element, draws[site].shape[1:])
            flat = draws[site].reshape(len(draws[site]), -1)
            columns[_name(site, index, labels)] = flat[:, element]
    return columns
