"""Quantile sketches: small summaries of marginals, from which W1 distances follow."""

import numpy as np

from vmp_ray.inference.draws.scalars import evenly_spaced, varies

LEVELS = (np.arange(50) + 0.5) / 50
_MAX_SCALARS = 60  # plenty for a mean distance, and each report stores them all


def quantiles_of(matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """As `np.quantile` along the first axis, which for many levels is far slower than a sort."""
    ordered, places = np.sort(matrix.T.copy()), levels * (len(matrix) - 1)
    below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    found = below + places % 1 * (above - below)
    return np.where(np.isnan(ordered[:, -1]), np.nan, found.T)


def sketch(matrix: np.ndarray) -> np.ndarray:
    """(draws, scalars) to (scalars, levels). Of many scalars, an even spread is kept."""
    kept = evenly_spaced(matrix.shape[1], _MAX_SCALARS)
    return np.quantile(matrix[:, kept], LEVELS, axis=0).T


def sketch_distance(candidate: np.ndarray, reference: np.ndarray) -> float:
    """The mean marginal W1 distance, in the reference's standard deviations."""
    sd = reference.std(axis=-1)
    kept = varies(sd, reference, -1)
    return float(np.mean(np.abs(candidate - reference).mean(axis=-1)[kept] / sd[kept]))
