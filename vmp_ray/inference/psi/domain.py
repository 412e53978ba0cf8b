"""The region of psi that a fit covers: its ranges, its training values and its features."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.stats import qmc

from vmp_ray.inference.psi.rho import Rho

TRIMMED_MASS = 0.001  # cut from an end of rho that is infinite, or where the model is undefined
SHARE_AT_END = 0.12  # of training values, on each end of a range
SHARE_AT_SINGULAR_END = 0.05  # if the model is undefined just beyond it, and so is hard to fit
SHARE_SPREAD = 0.45  # of training values, spread evenly along the warped axis
# An unbounded rho's ends are far in its tails, where priors often fight the data. At the full
# shares, several such axes leave most training values extreme, and the usual ones badly fitted.
_TAILS_POWER = -1.5  # of their number, which scales their shares: four axes get an eighth
_LEAST_GROWTH = -0.999  # keeps the logarithm finite when extrapolating below a range
_PRINT_ROUNDING = 1e-5  # an end that is copied from our six printed digits counts as in range
_LEAST_OFFSET = 1e-12  # of a range, so that the warp's logarithm is finite at 0

LIKELIHOOD_POWER = "likelihood_power"  # the learning rate that an audit adds

Point = tuple[float, ...]  # a value of psi


def describe(values: Mapping[str, float], digits: int = 8) -> str:
    """Among widths, only those that change the model are named."""
    widths = [name for name in values if name.endswith(".width")]
    plain = [name for name in (*widths, LIKELIHOOD_POWER) if widths and values.get(name) == 1]
    pairs = (f"{name}={value:.{digits}g}" for name, value in values.items() if name not in plain)
    return ", ".join(pairs) or ("the model as written" if plain else "the fixed values")


@dataclass(frozen=True)
class Axis:
    """An amortised hyperparameter, trained on [low, high]."""

    name: str
    rho: Rho
    low: float
    high: float


class Warp(NamedTuple):
    """Maps each axis onto [-1, 1]: through log(psi + offset) if it is never negative."""

    low: np.ndarray  # (P,)
    high: np.ndarray
    offset: np.ndarray

    @classmethod
    def around(cls, psi: np.ndarray) -> "Warp":
        """For a fit at one value, which then does not depend on the ranges."""
        reach = 1 + np.abs(psi)
        return cls(psi - reach, psi + reach, np.ones_like(psi))

    def features(self, psi: ArrayLike) -> Array:
        """(..., P) values of psi to (..., 2P) inputs of the flow: warped, then linear."""
        linear = (jnp.asarray(psi) - self.low) / (self.high - self.low)
        logged = self.low >= 0
        base = jnp.where(logged, self.low + self.offset, 1.0)
        growth = (self.high - self.low) / base
        warped = jnp.log1p(jnp.maximum(linear * growth, _LEAST_GROWTH)) / jnp.log1p(growth)
        return 2 * jnp.concatenate([jnp.where(logged, warped, linear), linear], axis=-1) - 1

    def spread(self, share: np.ndarray) -> np.ndarray:
        """The psi that lies `share` (0 to 1) of the way along each warped axis."""
        logged, growth = self.low >= 0, self._growth
        linear = np.where(logged, np.expm1(share * np.log1p(growth)) / growth, share)
        values = np.clip(self.low + linear * (self.high - self.low), self.low, self.high)
        return np.where(share >= 1, self.high, values)

    def share(self, psi: np.ndarray) -> np.ndarray:
        """The inverse of `spread`."""
        linear = (psi - self.low) / (self.high - self.low)
        return np.where(
            self.low >= 0, np.log1p(linear * self._growth) / np.log1p(self._growth), linear
        )

    @property
    def _growth(self) -> np.ndarray:
        return (self.high - self.low) / np.where(self.low >= 0, self.low + self.offset, 1.0)


class Box(NamedTuple):
    """Part of the domain. An axis whose ends are equal is held at that value."""

    low: np.ndarray
    high: np.ndarray

    def spread(self, warp: Warp, share: np.ndarray) -> np.ndarray:
        """The psi that lies `share` of the way across the box, along each warped axis."""
        low, high = warp.share(self.low), warp.share(self.high)
        inside = np.clip(warp.spread(low + share * (high - low)), self.low, self.high)
        return np.select([share <= 0, share >= 1], [self.low, self.high], inside)


@dataclass(frozen=True)
class Domain:
    axes: tuple[Axis, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def low(self) -> np.ndarray:
        return np.array([axis.low for axis in self.axes], dtype=float)

    @property
    def high(self) -> np.ndarray:
        return np.array([axis.high for axis in self.axes], dtype=float)

    @property
    def median(self) -> np.ndarray:
        return self.quantiles(np.full(len(self.axes), 0.5))

    @property
    def middle(self) -> dict[str, float]:
        return self.rounded(0.5)

    def rounded(self, probability: float) -> dict[str, float]:
        """Rho's quantiles, with as few digits as keep them near that probability."""
        band = self.quantiles(
            np.full((len(self.axes), 3), probability + np.array([-1, 0, 1]) / 100).T
        )
        values = {}
        for name, low, exact, high in zip(self.names, *band, strict=True):
            candidates = (float(f"{exact:.{digits}g}") for digits in range(3, 18))
            values[name] = next(value for value in candidates if low <= value <= high)
        return values

    def outside(self, psi: np.ndarray) -> list[str]:
        """The names of the values that are out of range, allowing for the rounding of print."""
        low, high = self.low, self.high
        low, high = low - _PRINT_ROUNDING * abs(low), high + _PRINT_ROUNDING * abs(high)
        inside = (psi >= low) & (psi <= high)
        return [name for name, is_inside in zip(self.names, inside, strict=True) if not is_inside]

    def values(self, psi: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.names, map(float, psi), strict=True))

    def vector(self, psi: Mapping[str, float]) -> np.ndarray:
        return np.array([psi[name] for name in self.names], dtype=float)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Rho's quantiles at (..., P) probabilities, within the trained range."""
        values = np.empty_like(probabilities)
        for index, axis in enumerate(self.axes):
            values[..., index] = axis.rho.quantile(probabilities[..., index])
        return np.clip(values, self.low, self.high)

    def warp(self) -> Warp:
        """A first warp, whose logarithm flattens out at rho's first percentile."""
        percentile = self.quantiles(np.full(len(self.axes), 0.01))
        floor = _LEAST_OFFSET * (self.high - self.low)
        return Warp(self.low, self.high, np.maximum(percentile, floor))

    def even_shares(self, count: int) -> np.ndarray:
        """A fixed low-discrepancy design in the unit cube, (count, P)."""
        if not self.axes:
            return np.empty((count, 0))
        return qmc.Halton(len(self.axes), seed=0).random(count)

    @property
    def landmarks(self) -> np.ndarray:
        """The median, and then each end of each axis with the others at their medians."""
        is_moved = np.eye(len(self.axes), dtype=bool)
        ends = (np.where(is_moved, end, self.median) for end in (self.low, self.high))
        return np.vstack([self.median, *ends])

    def training_values(
        self, rng: np.random.Generator, shape: tuple[int, ...], warp: Warp, most: Any = 1.0
    ) -> np.ndarray:
        """Draws from rho, mixed with its ends and with values spread along the warped axes.

        Training then spends more steps where posteriors change fastest and users look first.
        The posterior that it aims for at any one psi stays the same. `most` scales those shares.
        """
        share, choice = rng.random((2, *shape, len(self.axes)))
        has_tail = np.array([np.isinf(axis.rho.support).any() for axis in self.axes], dtype=bool)
        emphasis = np.where(has_tail, max(has_tail.sum(), 1) ** _TAILS_POWER, 1.0).clip(0, most)
        is_spread = choice < SHARE_SPREAD * emphasis
        values = np.where(is_spread, warp.spread(share), self.quantiles(share))
        for index, axis in enumerate(self.axes):
            for rank, end in enumerate((axis.low, axis.high)):
                limit = axis.rho.support[rank]
                is_singular = np.isfinite(limit) and end != limit
                portion = SHARE_AT_SINGULAR_END if is_singular else SHARE_AT_END
                position = (1 - choice[..., index]) / emphasis[index] - rank * SHARE_AT_END
                values[(position >= 0) & (position < portion), index] = end
        return values
