"""The exact semi-modular HPV posterior at any psi, by quadrature. It shares no code with vmp_ray.

Given theta the 13 prevalences are independent, so stage one is a grid over theta of products of
one-dimensional sums. In stage two, theta1 integrates out in closed form.

    python -m benchmarks.cases.hpv_exact ETA C1 C2    # prints stage one's log evidence
"""

import json
import sys
from typing import Any

import numpy as np
from scipy import ndimage, special, stats

from benchmarks.cases.distances import LEVELS, from_quantiles
from benchmarks.tools import ROOT

PUBLISHED = [
    *[(0.87, 13.04, 15), (0.02, 0.97, 14), (1, 1, 1), (0, 1, 1)],
    *[(0.1, 1, 1), (0.5, 5, 5), (0.3, 0.5, 10), (0.7, 10, 2)],
]
_CACHE = ROOT / "runs" / "hpv-exact"
_COUNTS = json.loads((ROOT / "vmp_ray/models/hpv/counts.json").read_text())
Z, N, Y, _YEARS = (np.array(_COUNTS[name]) for name in "ZNYT")
EXPOSURE = _YEARS / 1000

# Cell edges. They are dense where the posterior is narrow, and reach far into the priors.
_DELTA = np.linspace(0, 1, 501) ** 2
_THETA1 = -2.3 + 0.4 * np.sinh(np.linspace(-7.8, 7.8, 281))
_THETA2 = 8 * np.sinh(np.linspace(0, 3.6, 161))


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _pick(rng: np.random.Generator, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A column index for each of `rows`, drawn with that row's weights."""
    running = np.cumsum(weights / weights.sum(axis=1, keepdims=True))  # row r ends at r + 1
    return np.searchsorted(running, rows + rng.random(len(rows))) % weights.shape[1]


def _tempered(eta: float, theta1: np.ndarray, theta2: np.ndarray, country: int) -> np.ndarray:
    """p(Y | theta, delta)^eta for one country: a row per theta, a column per delta cell."""
    log_mean = np.log(EXPOSURE[country]) + theta1[:, None] + theta2[:, None] * _centres(_DELTA)
    count = Y[country]
    log_pmf = count * log_mean - np.exp(np.minimum(log_mean, 100)) - special.gammaln(count + 1)
    return np.exp(np.maximum(eta * log_pmf, -400))  # subnormal numbers are slow


class _StageOne:
    """The power posterior, without one country's Z or Y if asked."""

    def __init__(
        self, eta: float, c1: float, c2: float, no_z: int | None = None, no_y: int | None = None
    ) -> None:
        self.eta, self.suspect = eta, [i for i in range(len(Z)) if i != no_y]
        has_z = np.arange(len(Z)) != no_z
        cut = stats.beta((c1 + has_z * Z)[:, None], (c2 + has_z * (N - Z))[:, None])
        below = cut.cdf(_DELTA)
        # Differences of the survival function keep their precision in the upper tail.
        self.cells = np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(cut.sf(_DELTA)))
        grid = np.meshgrid(_centres(_THETA1), _centres(_THETA2))
        self.theta1, self.theta2 = (axis.ravel() for axis in grid)
        priors = stats.expon(scale=10).cdf(_THETA2), stats.norm(0, 100).cdf(_THETA1)
        self.prior = np.maximum(np.outer(*map(np.diff, priors)), 1e-300)

        # A coarse pass finds the region that holds the mass.
        coarse = np.full(self.prior.shape, -np.inf)
        coarse_index = np.arange(coarse.size).reshape(coarse.shape)[::4, ::4].ravel()
        coarse.flat[coarse_index] = self._log_mass(coarse_index)
        self.region = np.flatnonzero(ndimage.maximum_filter(coarse, 13) > coarse.max() - 25)
        self.log_mass = self._log_mass(self.region)
        trusted = stats.betabinom(N, c1, c2).logpmf(Z) @ has_z
        self.log_evidence = float(special.logsumexp(self.log_mass) + trusted)

    def _weights(self, index: np.ndarray, country: int) -> np.ndarray:
        eta = self.eta if country in self.suspect else 0.0
        return _tempered(eta, self.theta1[index], self.theta2[index], country) * self.cells[country]

    def _log_mass(self, index: np.ndarray) -> np.ndarray:
        sums = (self._weights(index, country).sum(axis=1) for country in self.suspect)
        return np.log(self.prior.ravel()[index]) + sum(map(np.log, sums))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """Delta from stage one, then theta1 and theta2 from stage two."""
        chosen = rng.choice(self.region, count, p=special.softmax(self.log_mass))
        distinct, rows = np.unique(chosen, return_inverse=True)
        cells = np.column_stack(
            [_pick(rng, self._weights(distinct, i), rows) for i in range(len(Z))]
        )
        delta = rng.uniform(np.sqrt(_DELTA[cells]), np.sqrt(_DELTA[cells + 1])) ** 2
        return delta, *_draw_theta(rng, delta[:, self.suspect], self.suspect)


def _draw_theta(
    rng: np.random.Generator, delta: np.ndarray, countries: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Stage two. Theta1's prior is taken as flat, which moves it by under 0.0001 sd."""
    counts = Y[countries]

    def total(theta2: Any) -> np.ndarray:
        return np.exp(np.reshape(theta2, (-1, 1)) * delta) @ EXPOSURE[countries]

    edges = np.linspace(0, 60, 301)
    log_mass = [
        t * (delta @ counts - 0.1) - counts.sum() * np.log(total(t)) for t in _centres(edges)
    ]
    cell = _pick(rng, special.softmax(np.column_stack(log_mass), axis=1), np.arange(len(delta)))
    theta2 = rng.uniform(edges[cell], edges[cell + 1])
    return np.log(rng.gamma(counts.sum(), size=len(delta)) / total(theta2)), theta2


def draw(eta: float, c1: float, c2: float, count: int) -> tuple[dict[str, np.ndarray], float]:
    """Independent draws of each scalar, and stage one's log evidence."""
    stage = _StageOne(eta, c1, c2)
    delta, theta1, theta2 = stage.draw(np.random.default_rng(0), count)
    scalars = {f"delta[{i}]": column for i, column in enumerate(delta.T)}
    return scalars | {"theta1": theta1, "theta2": theta2}, stage.log_evidence


def elpd(site: str, eta: float, c1: float, c2: float) -> np.ndarray:
    """Each country's leave-one-out log predictive density, for the site Z or Y."""
    countries = range(len(Z))
    if site == "Z":
        whole = _StageOne(eta, c1, c2).log_evidence
        return np.array([whole - _StageOne(eta, c1, c2, no_z=i).log_evidence for i in countries])
    terms = []
    for country in countries:  # its own delta is independent of the rest, and is summed out
        stage = _StageOne(eta, c1, c2, no_y=country)
        _, theta1, theta2 = stage.draw(np.random.default_rng(0), 10_000)
        terms.append(np.log(np.mean(_tempered(1, theta1, theta2, country) @ stage.cells[country])))
    return np.array(terms)


def summary(eta: float, c1: float, c2: float, count: int = 50_000) -> dict[str, Any]:
    """The log evidence, and each marginal's sd and quantiles."""
    scalars, log_evidence = draw(eta, c1, c2, count)
    return {
        "psi": {"eta": eta, "c1": c1, "c2": c2},
        "log_evidence": log_evidence,
        "sd": {name: float(values.std()) for name, values in scalars.items()},
        "quantiles": {name: np.quantile(v, LEVELS).tolist() for name, v in scalars.items()},
    }


def exact(psi: tuple[float, ...]) -> dict[str, Any]:
    """The summary, which is kept on disk."""
    path = _CACHE / f"{'_'.join(map(str, psi))}.json"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(summary(*psi)))
    return json.loads(path.read_text())


def worst_error(draws: dict[str, np.ndarray], truth: dict[str, Any]) -> float:
    """The largest W1 distance of a marginal of the given sites, in exact sds."""
    scalars = {f"delta[{i}]": column for i, column in enumerate(draws["delta"].T)}
    scalars |= {site: values for site, values in draws.items() if site != "delta"}
    return max(
        float(from_quantiles(values, truth["quantiles"][name], truth["sd"][name]))
        for name, values in scalars.items()
    )


if __name__ == "__main__":
    print(f"{_StageOne(*map(float, sys.argv[1:])).log_evidence:.3f}")
