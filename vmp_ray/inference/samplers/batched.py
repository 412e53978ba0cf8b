"""HMC on many posteriors at once. Each has a Gaussian that standardises it, and its own step size.

Arrays are (posteriors, chains, d). All the chains take the same number of leapfrog steps.
"""

from collections.abc import Callable

import numpy as np

from vmp_ray.inference.samplers import hmc
from vmp_ray.inference.samplers.metric import Metric
from vmp_ray.inference.samplers.tuning import DualAveraging

MOST_EFFORT = 4  # each level doubles the paths' length
_REJECTION, _LEAST_REJECTION = 0.2, 0.05  # that tuning aims at. Each level of effort halves it.
_LENGTH = 1.8  # a normal's distances from its mean are slow to mix on longer paths
_MOST_STEPS = 256
_SLOWEST_SHARE = 0.25  # of the posteriors, whose paths may fall short of their length

# From points: log densities, their gradients, and the values that the points stand for.
Score = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def times(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each row times its posterior's matrix, which is dense or diagonal as in `Gaussians`."""
    if factor.shape[-1] == 1:
        return rows * factor[:, None, :, 0, 0]
    return rows @ factor[:, 0].mT


class Chains:
    def __init__(
        self,
        score: Score,
        centre: np.ndarray,
        factor: np.ndarray,
        noise: np.ndarray,
        effort: int,
        rng: np.random.Generator,
    ) -> None:
        """A point is `centre` plus `factor` times a position. The chains start at `noise`."""
        self._shape, self._rng, self._effort = noise.shape, rng, effort
        count, chains, size = noise.shape

        def standardised(position: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, ...]:
            density, gradient, values = score(centre + times(factor, position.reshape(noise.shape)))
            gradient = times(factor.mT, gradient)
            return density.ravel(), gradient.reshape(-1, size), values.reshape(-1, size)

        self._space = hmc.Space(standardised)  # type: ignore[arg-type]
        self._metric = Metric(np.ones(size), np.zeros((size, 0)), np.zeros(0))
        start, labels = noise.reshape(-1, size), np.zeros((count * chains, 0))
        self._state = hmc.state_at(self._space, start, labels)
        if not (is_usable := self._state.is_usable).all():
            self._state = hmc.state_at(self._space, np.where(is_usable[:, None], start, 0), labels)
        self._step = np.full(count, size**-0.25)

    @property
    def position(self) -> np.ndarray:
        return self._state.position.reshape(self._shape)

    @property
    def is_usable(self) -> np.ndarray:
        """(posteriors, chains)"""
        return self._state.is_usable.reshape(self._shape[:2])

    def _move(self, step: np.ndarray) -> hmc.Path:
        length = _LENGTH * 2**self._effort
        steps = int(np.clip(np.ceil(length / np.quantile(step, _SLOWEST_SHARE)), 2, _MOST_STEPS))
        column = np.minimum(step, length / steps).repeat(self._shape[1])[:, None]
        self._state, path = hmc.move(
            self._space, self._state, self._metric, column, steps, self._rng
        )
        return path

    def tune(self, moves: int) -> None:
        rejection = max(_REJECTION / 2**self._effort, _LEAST_REJECTION)
        tuner = DualAveraging(self._step, 1 - rejection)
        for _ in range(moves):
            path = self._move(tuner.step_size)
            tuner.update(path.acceptance.reshape(self._shape[:2]).mean(axis=1))
        self._step = np.minimum(tuner.average, _LENGTH)

    def advance(self, states: int, spacing: int) -> tuple[np.ndarray, np.ndarray]:
        """(posteriors, states, chains, d) values, and each posterior's share of divergent moves."""
        values, divergent = [], np.zeros(len(self._step))
        for _ in range(states):
            for _ in range(spacing):
                divergent += self._move(self._step).divergent.reshape(self._shape[:2]).mean(axis=1)
            values.append(self._state.values.reshape(self._shape))
        return np.stack(values, axis=1), divergent / (states * spacing)


@np.errstate(all="ignore")
def mixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each posterior's worst split R-hat, and its worst autocorrelation time from the first lag.

    Both are of the values and of their distances from the mean, as in Vehtari et al. (2021).
    """
    count, moves, chains, size = values.shape
    r_hat, correlation = np.ones(count), np.zeros(count)
    part = np.ascontiguousarray(np.moveaxis(values, -1, 1))
    for _ in range(2):
        part = part - part.mean(axis=(2, 3), keepdims=True)
        variance = np.mean(part**2, axis=(2, 3))
        lagged = np.mean(part[:, :, 1:] * part[:, :, :-1], axis=(2, 3))
        means = part.reshape(count, size, 2, moves // 2, chains).mean(axis=3)
        between = means.var(axis=(2, 3), ddof=1)
        within = (variance - means.var(axis=(2, 3))) / (1 - 2 / moves)
        r_hat = np.maximum(r_hat, np.sqrt(1 - 2 / moves + between / within).max(axis=1))
        correlation = np.maximum(correlation, (lagged / variance).max(axis=1))
        part = np.abs(part)
    return r_hat, np.nan_to_num((1 + correlation) / (1 - correlation), nan=moves).clip(1, moves)
