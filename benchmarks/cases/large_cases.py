"""Linear Gaussian models with many latents, each correlated in its own way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist


class Case(NamedTuple):
    """Y is Normal(design @ latents, noise). `s` is a prior scale."""

    model: Callable
    design: np.ndarray
    noise: float
    prior_precision: Callable[[float], np.ndarray]
    local: tuple[str, ...] = ()

    def simulate(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        root = np.linalg.cholesky(self.prior_precision(1.0))
        latents = np.linalg.solve(root.T, rng.normal(size=len(root)))
        return rng.normal(self.design @ latents, self.noise)

    def exact(self, y: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
        """The Bayes posterior's mean and covariance."""
        data_precision = self.design.T @ self.design / self.noise**2
        covariance = np.linalg.inv(self.prior_precision(s) + data_precision)
        return covariance @ self.design.T @ y / self.noise**2, covariance

    def marginals(self, y: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each latent, and then of their sum."""
        mean, covariance = self.exact(y, s)
        variances = np.append(np.diag(covariance), covariance.sum())
        return np.append(mean, mean.sum()), np.sqrt(variances)


def groups(size: int, local: tuple[str, ...] = ()) -> Case:
    def model(y: np.ndarray, s: float) -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        with numpyro.plate("groups", size):
            effect = numpyro.sample("effect", dist.Normal(0, s))
            numpyro.sample("Y", dist.Normal(mu + effect, 0.2), obs=y)

    design = np.column_stack([np.ones(size), np.eye(size)])
    return Case(model, design, 0.2, lambda s: np.diag([0.01] + [s**-2] * size), local)


def pairs(size: int) -> Case:
    def model(y: np.ndarray, s: float) -> None:
        with numpyro.plate("groups", size):
            first = numpyro.sample("first", dist.Normal(0, s))
            second = numpyro.sample("second", dist.Normal(0, 1))
            numpyro.sample("Y", dist.Normal(first + second, 0.2), obs=y)

    design = np.hstack([np.eye(size)] * 2)
    return Case(model, design, 0.2, lambda s: np.diag([s**-2] * size + [1] * size))


def random_walk(size: int) -> Case:
    def model(y: np.ndarray, s: float) -> None:
        level = numpyro.sample("level", dist.GaussianRandomWalk(s / 10, size))
        numpyro.sample("Y", dist.Normal(level, 1), obs=y)

    steps = np.eye(size) - np.eye(size, k=-1)
    return Case(model, np.eye(size), 1.0, lambda s: steps.T @ steps * (10 / s) ** 2)


def regression(size: int) -> Case:
    rng, rows = np.random.default_rng(1), size * 3 // 2
    factors = 3 * rng.normal(size=(rows, 3)) @ rng.normal(size=(3, size))
    design = rng.normal(size=(rows, size)) + factors

    def model(y: np.ndarray, s: float) -> None:
        slopes = numpyro.sample("slopes", dist.Normal(0, s).expand([size]))
        numpyro.sample("Y", dist.Normal(design @ slopes, 1), obs=y)

    return Case(model, design, 1.0, lambda s: np.eye(size) / s**2)


def columns_and_sum(draws: dict[str, np.ndarray]) -> np.ndarray:
    """The sum of all the latents is scored too, since it shows missed correlations."""
    matrix = np.column_stack(list(draws.values()))
    return np.column_stack([matrix, matrix.sum(axis=1)])


def errors(
    case: Case, y: np.ndarray, s: float, draws: dict[str, np.ndarray]
) -> tuple[float, float, float]:
    """The worst error of a mean in sds, and the range of sd over exact sd."""
    matrix, (mean, sd) = columns_and_sum(draws), case.marginals(y, s)
    ratios = matrix.std(axis=0) / sd
    return np.max(np.abs(matrix.mean(axis=0) - mean) / sd), ratios.min(), ratios.max()


CASES = {
    "groups": lambda: groups(1000),
    "local_groups": lambda: groups(1000, local=("effect",)),
    "pairs": lambda: pairs(300),
    "random_walk": lambda: random_walk(1000),
    "dense_400": lambda: regression(400),
    "dense_2000": lambda: regression(2000),
}
