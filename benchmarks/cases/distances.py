"""The measure of error: each marginal's W1 distance from a reference, in the reference's sds."""

import numpy as np
from numpy.typing import ArrayLike

LEVELS = (np.arange(200) + 0.5) / 200


def from_quantiles(
    draws: np.ndarray, quantiles: ArrayLike, sd: ArrayLike, levels: np.ndarray = LEVELS
) -> np.ndarray:
    """There is a row for each draw, and a row of quantiles for each level."""
    return np.abs(np.quantile(draws, levels, axis=0) - quantiles).mean(axis=0) / sd


def between(draws: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return from_quantiles(draws, np.quantile(reference, LEVELS, axis=0), reference.std(axis=0))
