"""Rho: the distribution that one hyperparameter is amortised over."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from vmp_ray.errors import InputError, suggest

# NumPyro's names, parameters and defaults, each mapped to SciPy for its quantile function.
FAMILIES: dict[str, Callable[..., Any]] = {
    "Uniform": lambda low=0.0, high=1.0: stats.uniform(low, high - low),
    "LogUniform": lambda low, high: stats.loguniform(low, high),
    "Normal": lambda loc=0.0, scale=1.0: stats.norm(loc, scale),
    "HalfNormal": lambda scale=1.0: stats.halfnorm(scale=scale),
    "LogNormal": lambda loc=0.0, scale=1.0: stats.lognorm(scale, scale=math.exp(loc)),
    "Exponential": lambda rate=1.0: stats.expon(scale=1 / rate),
    "Gamma": lambda concentration, rate=1.0: stats.gamma(concentration, scale=1 / rate),
    "InverseGamma": lambda concentration, rate=1.0: stats.invgamma(concentration, scale=rate),
    "Beta": lambda concentration1, concentration0: stats.beta(concentration1, concentration0),
    "Laplace": lambda loc=0.0, scale=1.0: stats.laplace(loc, scale),
    "StudentT": lambda df, loc=0.0, scale=1.0: stats.t(df, loc, scale),
    "Cauchy": lambda loc=0.0, scale=1.0: stats.cauchy(loc, scale),
    "HalfCauchy": lambda scale=1.0: stats.halfcauchy(scale=scale),
}


@lru_cache
def _frozen(family: str, parameters: tuple[float, ...]) -> Any:
    """SciPy is slow to make one, and the cells of a matrix repeat their ranges."""
    return FAMILIES[family](*parameters)


@dataclass(frozen=True)
class Rho:
    family: str
    parameters: tuple[float, ...]

    @classmethod
    def of(cls, family: str, *args: float, **kwargs: float) -> "Rho":
        """Build and validate `family(*args, **kwargs)`."""
        if family not in FAMILIES:
            raise InputError(f"unknown distribution '{family}'. {suggest(family, FAMILIES)}")
        signature = inspect.signature(FAMILIES[family])
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(f"{family} takes {signature}: {error}") from None
        bound.apply_defaults()
        rho = cls(family, tuple(float(value) for value in bound.args))
        try:
            with np.errstate(all="ignore"):
                low, high = rho.quantile([0.001, 0.999])
        except (ZeroDivisionError, OverflowError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"{rho} is not a valid distribution: scales, rates and concentrations must be "
                "positive, and low must be below high (and above 0 for LogUniform)"
            )
        return rho

    @property
    def _scipy(self) -> Any:
        return _frozen(self.family, self.parameters)

    @property
    def support(self) -> tuple[float, float]:
        if self.family in ("Uniform", "LogUniform"):  # SciPy's low + (high - low) can round
            return self.parameters[0], self.parameters[1]
        low, high = self._scipy.support()
        return float(low), float(high)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        return np.asarray(self._scipy.ppf(probability))

    def __str__(self) -> str:
        numbers = (repr(value).removesuffix(".0") for value in self.parameters)
        return f"{self.family}({', '.join(numbers)})"


Hyperparameter = Rho | float | tuple[Rho | float, ...]


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each element of a vector is a hyperparameter of its own, such as `scale[0]`."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        is_vector = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        flat |= {f"{name}[{n}]": x for n, x in enumerate(value)} if is_vector else {name: value}
    return flat


def medians(hyperparameters: Mapping[str, Hyperparameter]) -> np.ndarray:
    """Of those that have a range, as a vector psi."""
    rhos = (x for x in flattened(hyperparameters).values() if isinstance(x, Rho))
    return np.array([rho.quantile(0.5) for rho in rhos], dtype=float)
