"""HMC's inverse mass matrix, a diagonal with a low-rank change, as in nutpie.

It minimises the Fisher divergence from a standard normal (Seyboldt, Carlson and Carpenter 2026).
For a normal target that is exact from any draws, even those of chains that have not converged.
"""

from typing import NamedTuple

import numpy as np

_CUTOFF = 2  # a direction whose variance is within this factor of 1 is left alone
_LEAST_RIDGE, _RIDGE = 1e-7, 0.1  # the second is for as many draws as values


class Metric(NamedTuple):
    scale: np.ndarray  # (d,)
    directions: np.ndarray  # (d, rank), orthonormal
    variances: np.ndarray  # along them, after the scale

    def _stretched(self, rows: np.ndarray, power: float) -> np.ndarray:
        if not self.variances.size:
            return rows
        return rows + (rows @ self.directions * (self.variances**power - 1)) @ self.directions.T

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self.scale * self._stretched(noise, 1 / 2)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._stretched(rows / self.scale, -1 / 2)

    def times(self, rows: np.ndarray) -> np.ndarray:
        return self.scale * self._stretched(self.scale * rows, 1)


@np.errstate(all="ignore")
def fisher_metric(positions: np.ndarray, gradients: np.ndarray) -> Metric:
    """From (n, d) points, and the log density's gradients there."""
    count, size = positions.shape
    scale = np.sqrt(positions.std(axis=0) / gradients.std(axis=0))
    is_known = np.isfinite(scale) & (scale > 0)
    scale = np.where(is_known, scale, 1.0)
    spread, pull = (
        np.where(is_known, part - part.mean(axis=0), 0)
        for part in (positions / scale, gradients * scale)
    )
    basis = np.eye(size) if size <= 2 * count else np.linalg.qr(np.vstack([spread, pull]).T)[0]
    ridge = (_LEAST_RIDGE + _RIDGE * (size / count) ** 2) * np.eye(basis.shape[1])
    covariance, precision = (x.T @ x / count + ridge for x in (spread @ basis, pull @ basis))
    variances, directions = np.linalg.eigh(_geometric_mean(covariance, precision))
    kept = (variances > 0) & (np.abs(np.log(variances)) > np.log(_CUTOFF))
    return Metric(scale, basis @ directions[:, kept], variances[kept])


def _geometric_mean(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Of the covariance and the precision's inverse: the M with M precision M = covariance."""
    values, vectors = np.linalg.eigh(precision)
    root = np.sqrt(np.maximum(values, _LEAST_RIDGE))
    middle, turns = np.linalg.eigh((vectors * root).T @ covariance @ (vectors * root))
    half = (vectors / root) @ turns * np.abs(middle) ** (1 / 4)
    return half @ half.T
