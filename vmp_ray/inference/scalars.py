"""Draws by site, as named columns: `bias`, `delta[0]`, `weights[1,2]`."""

from collections.abc import Iterable, Mapping

import numpy as np

Draws = dict[str, np.ndarray]  # by site, with draws along the first axis
JOINT = "(joint)"  # stands for all the scalars together, where a scalar's name would be


def scalar_names(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [
        f"{site}[{','.join(map(str, index))}]" if shape else site
        for site, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def names_of(draws: Draws, sites: Iterable[str]) -> list[str]:
    return scalar_names({site: draws[site].shape[1:] for site in sites})


def as_matrix(draws: Draws, sites: Iterable[str]) -> np.ndarray:
    """(draws, scalars), in the order of `scalar_names`."""
    return np.concatenate([draws[site].reshape(len(draws[site]), -1) for site in sites], axis=1)


def concatenate(parts: Iterable[Draws]) -> Draws:
    listed = list(parts)
    return {site: np.concatenate([part[site] for part in listed]) for site in listed[0]}


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The indices of up to `most` of `count` things, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
