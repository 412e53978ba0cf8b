"""Models that are hard for variational inference, each with an exact sampler.

A case is what a user would write, with no setting tuned. Its sampler is plain NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from scipy import special, stats


@dataclass(frozen=True)
class Case:
    model: Callable[..., None]
    exact: Callable[..., dict[str, np.ndarray]]  # (rng, count, **psi) to draws by site
    hyperparameters: dict[str, Any]
    temper: dict[str, list[str]] = field(default_factory=dict)
    local: list[str] = field(default_factory=list)


def from_grid(
    rng: np.random.Generator, count: int, grid: np.ndarray, log_density: np.ndarray
) -> np.ndarray:
    """Draws from a density that is known on an even grid."""
    cells = rng.choice(len(grid), count, p=special.softmax(log_density))
    return grid[cells] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, count)


def gaussian(
    rng: np.random.Generator, count: int, precision: np.ndarray, linear: np.ndarray
) -> np.ndarray:
    covariance = np.linalg.inv(precision)
    return rng.multivariate_normal(covariance @ linear, covariance, count, method="cholesky")


def far_and_narrow() -> Case:
    """Centred at a million with an sd down to 0.001. Its sd changes 10,000-fold over psi."""
    y = np.random.default_rng(0).normal(1e6 + 1, 1, 100)

    def model(scale: float) -> None:
        sample("y", dist.Normal(sample("mu", dist.Normal(1e6, scale)), 1), obs=y)

    def exact(rng: Any, count: int, scale: float, eta: float) -> dict[str, np.ndarray]:
        precision = scale**-2 + eta * len(y)
        return {"mu": rng.normal(1e6 + eta * np.sum(y - 1e6) / precision, precision**-0.5, count)}

    rho = {"scale": "LogUniform(0.001, 10)", "eta": "Uniform(0, 2)"}
    return Case(model, exact, rho, {"eta": ["y"]})


def collinear() -> Case:
    """A regression on calendar years, correlated beyond 0.99999, under a squared-error loss."""
    design = np.column_stack([np.ones(40), np.linspace(2000, 2020, 40)])
    y = design @ [-950, 0.5] + np.random.default_rng(0).normal(0, 1, 40)

    def model(scale: float) -> None:
        beta = sample("beta", dist.Normal(0, scale).expand([2]))
        deterministic("trend", design[20] @ beta)
        factor("loss", -0.5 * (y - design @ beta) ** 2)

    def exact(rng: Any, count: int, scale: float, eta: float) -> dict[str, np.ndarray]:
        precision = np.eye(2) / scale**2 + eta * design.T @ design
        beta = gaussian(rng, count, precision, eta * design.T @ y)
        return {"beta": beta, "trend": beta @ design[20]}

    rho = {"scale": "LogUniform(10, 1000)", "eta": "Uniform(0.1, 3)"}
    return Case(model, exact, rho, {"eta": ["loss"]})


def funnel() -> Case:
    """Neal's funnel in ten dimensions, from mild to its usual depth."""

    def model(depth: float) -> None:
        v = sample("v", dist.Normal(0, depth))
        with plate("rest", 9):
            sample("x", dist.Normal(0, jnp.exp(v / 2)))

    def exact(rng: Any, count: int, depth: float) -> dict[str, np.ndarray]:
        v = rng.normal(0, depth, count)
        return {"v": v, "x": np.exp(v / 2)[:, None] * rng.normal(size=(count, 9))}

    return Case(model, exact, {"depth": "Uniform(0.5, 3)"})


def eight_schools() -> Case:
    """The centred hierarchy, with its funnel. Data: Rubin (1981)."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model(scale: float) -> None:
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(scale))
        with plate("school", 8):
            sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)

    def exact(rng: Any, count: int, scale: float) -> dict[str, np.ndarray]:
        def pooled(tau: np.ndarray) -> tuple[np.ndarray, ...]:
            weight = 1 / (sigma**2 + tau[:, None] ** 2)
            precision = 1 / 25 + weight.sum(axis=1)
            return weight, precision, weight @ y / precision

        grid = (np.arange(4000) + 0.5) * 6 * scale / 4000
        weight, precision, mean = pooled(grid)
        twice = np.log(weight).sum(axis=1) - weight @ y**2 + precision * mean**2 - np.log(precision)
        tau = from_grid(rng, count, grid, (twice - (grid / scale) ** 2) / 2)
        weight, precision, mean = pooled(tau)
        mu = rng.normal(mean, precision**-0.5)
        shrink = tau[:, None] ** 2 * weight
        theta = rng.normal(shrink * y + (1 - shrink) * mu[:, None], sigma * np.sqrt(shrink))
        return {"mu": mu, "tau": tau, "theta": theta}

    return Case(model, exact, {"scale": "LogUniform(0.3, 30)"})


def simplexes() -> Case:
    """A matrix of probabilities whose rows sum to 1, with empty cells."""
    counts = np.array([[12, 0, 3, 5], [1, 30, 0, 9]])

    def model(alpha: float) -> None:
        with plate("row", 2):
            p = sample("p", dist.Dirichlet(alpha * jnp.ones(4)))
            sample("counts", dist.Multinomial(counts.sum(axis=1), p), obs=counts)

    def exact(rng: Any, count: int, alpha: float, eta: float) -> dict[str, np.ndarray]:
        return {"p": np.stack([rng.dirichlet(alpha + eta * row, count) for row in counts], axis=1)}

    rho = {"alpha": "LogUniform(0.3, 30)", "eta": "Uniform(0, 1)"}
    return Case(model, exact, rho, {"eta": ["counts"]})


def precision_matrix() -> Case:
    """A positive-definite site with a Wishart prior."""
    covariance = [[1, 0.8, -0.5], [0.8, 4, 0], [-0.5, 0, 0.5]]
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 30)

    def model(df: float) -> None:
        precision = sample("precision", dist.Wishart(df, jnp.eye(3)))
        sample("y", dist.MultivariateNormal(jnp.zeros(3), precision_matrix=precision), obs=y)

    def exact(rng: Any, count: int, df: float, eta: float) -> dict[str, np.ndarray]:
        posterior = stats.wishart(df + eta * len(y), np.linalg.inv(np.eye(3) + eta * y.T @ y))
        return {"precision": posterior.rvs(count, random_state=rng)}

    return Case(model, exact, {"df": "Uniform(4, 20)", "eta": "Uniform(0, 1)"}, {"eta": ["y"]})


def quantile_loss() -> Case:
    """Generalised Bayes for a quantile: a loss with kinks, a flat prior, and eta up to 10."""
    y = np.random.default_rng(0).lognormal(3, 0.5, 60)

    def loss(location: Any, level: float, xp: Any) -> Any:
        residual = y - location[..., None]
        return xp.maximum(level * residual, (level - 1) * residual).sum(axis=-1)

    def model(level: float) -> None:
        location = sample("location", dist.ImproperUniform(dist.constraints.real, (), ()))
        factor("loss", -loss(location, level, jnp))

    def exact(rng: Any, count: int, level: float, eta: float) -> dict[str, np.ndarray]:
        grid = np.linspace(-30, 90, 24_001)
        return {"location": from_grid(rng, count, grid, -eta * loss(grid, level, np))}

    return Case(model, exact, {"level": 0.75, "eta": "LogUniform(0.05, 10)"}, {"eta": ["loss"]})


def moving_support() -> Case:
    """A support that depends on another latent, with every hyperparameter fixed."""

    def model(noise: float) -> None:
        x = sample("x", dist.Normal(0, 1))
        sample("obs", dist.Normal(sample("y", dist.Uniform(x, x + 1)), noise), obs=2.0)

    def exact(rng: Any, count: int, noise: float) -> dict[str, np.ndarray]:
        grid = np.linspace(-3, 6, 9001)
        prior = np.log(special.ndtr(1 - grid) - special.ndtr(-grid))
        y = from_grid(rng, count, grid, prior - 0.5 * ((grid - 2) / noise) ** 2)
        return {"x": special.ndtri(rng.uniform(special.ndtr(y - 1), special.ndtr(y))), "y": y}

    return Case(model, exact, {"noise": 0.1})


def two_rates() -> Case:
    """SMI with two suspect sources, each with its own bias and learning rate."""
    data = np.random.default_rng(0).normal([[0], [2], [-1]], 1, (3, 50))
    z, suspect = data[0, :8], data[1:]

    def model(scale: float) -> None:
        phi = sample("phi", dist.Normal(0, 10))
        sample("Z", dist.Normal(phi, 1), obs=z)
        for name, y in zip("AB", suspect, strict=True):
            sample(name, dist.Normal(phi + sample(f"bias_{name}", dist.Normal(0, scale)), 1), obs=y)

    def exact(
        rng: Any, count: int, scale: float, eta_a: float, eta_b: float
    ) -> dict[str, np.ndarray]:
        size, means = suspect.shape[1], suspect.mean(axis=1)
        evidence = size * np.array([eta_a, eta_b])
        weights = evidence / (1 + evidence * scale**2)
        precision = 0.01 + len(z) + weights.sum()
        phi = rng.normal((z.sum() + weights @ means) / precision, precision**-0.5, count)
        variance = 1 / (size + scale**-2)
        biases = rng.normal(variance * size * (means[:, None] - phi), variance**0.5)
        return {"phi": phi, "bias_A": biases[0], "bias_B": biases[1]}

    rho = {"scale": "LogUniform(0.1, 10)", "eta_a": "Uniform(0, 1)", "eta_b": "Beta(0.5, 0.5)"}
    return Case(model, exact, rho, {"eta_a": ["A"], "eta_b": ["B"]}, ["bias_A", "bias_B"])


def moving_variance() -> Case:
    """A normal with unknown mean and variance, whose prior mean is unbounded under rho."""
    y = np.random.default_rng(0).normal(5, 0.3, 12)

    def model(centre: float, weight: float) -> None:
        variance = sample("variance", dist.InverseGamma(2, 0.1))
        mu = sample("mu", dist.Normal(centre, jnp.sqrt(variance / weight)))
        sample("y", dist.Normal(mu, jnp.sqrt(variance)), obs=y)

    def exact(rng: Any, count: int, centre: float, weight: float) -> dict[str, np.ndarray]:
        total = weight + len(y)
        squares = len(y) * (y.var() + weight / total * (y.mean() - centre) ** 2)
        variance = (0.1 + squares / 2) / rng.gamma(2 + len(y) / 2, size=count)
        mu = rng.normal((weight * centre + y.sum()) / total, np.sqrt(variance / total))
        return {"variance": variance, "mu": mu}

    return Case(model, exact, {"centre": "Normal(0, 5)", "weight": "Gamma(1, 0.5)"})


CASES = {
    make.__name__: make
    for make in (
        *(far_and_narrow, collinear, funnel, eight_schools, simplexes, precision_matrix),
        *(quantile_loss, moving_support, two_rates, moving_variance),
    )
}
