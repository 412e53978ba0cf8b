"""Quantile sketches: small summaries of marginals, from which W1 distances follow."""

import numpy as np

_LEVELS = (np.arange(50) + 0.5) / 50
_MAX_SCALARS = 60


def sketch(matrix: np.ndarray) -> np.ndarray:
    """(draws, scalars) to (scalars, levels). Of many scalars, an even spread is kept."""
    count = matrix.shape[1]
    kept = np.linspace(0, count - 1, min(count, _MAX_SCALARS)).round().astype(int)
    return np.quantile(matrix[:, kept], _LEVELS, axis=0).T


def sketch_distance(candidate: np.ndarray, reference: np.ndarray) -> float:
    """The mean marginal W1 distance, in the reference's standard deviations."""
    sd = reference.std(axis=-1)
    varies = sd > 1e-12 * np.abs(reference).max(axis=-1)
    return float(np.mean(np.abs(candidate - reference).mean(axis=-1)[varies] / sd[varies]))
