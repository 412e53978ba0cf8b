"""A criterion's compiled estimates and gradients, for any fit in one family."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from vmp_ray.inference.analysis.estimators import Estimator
from vmp_ray.inference.approximation.evaluator import Evaluator
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.numerics.compiling import in_chunks, precision

SIDE_BY_SIDE = 4  # estimates in one compiled call, and so also the starts of a climb


class Scorer:
    def __init__(self, evaluator: Evaluator, estimator: Estimator) -> None:
        self.estimator, self._evaluator = estimator, evaluator

        def total(*arguments: Any) -> Array:
            return (estimator.rough_terms or estimator.terms)(*arguments).sum()

        def by_row(function: Callable[..., Any]) -> Callable[..., Any]:
            return evaluator.budget.jit(
                lambda fit, *rows: evaluator.budget.map(partial(function, fit))(*rows)
            )

        self._shifts, self._terms = by_row(estimator.shift), by_row(estimator.terms)
        self._slopes = by_row(jax.value_and_grad(total, argnums=1))
        family = evaluator.family
        self.has_slopes = family.is_smooth if estimator.is_of_draws else family.local.is_smooth

    def noise(self, seed: int) -> np.ndarray:
        """Antithetic noise for `SIDE_BY_SIDE` independent estimates."""
        *outer, draws = self.estimator.noise_shape
        half = self._evaluator.family.noise(
            np.random.default_rng(seed), SIDE_BY_SIDE, *outer, draws // 2
        )
        return np.concatenate([half, -half], axis=-2)

    def shifts(self, approximation: Approximation, psi: np.ndarray) -> np.ndarray:
        return self._call(self._shifts, approximation, psi)

    def terms(self, approximation: Approximation, *rows: np.ndarray) -> np.ndarray:
        """For each row of psi, noise and shift."""
        return self._call(self._terms, approximation, *rows).astype(float)

    def slopes(self, approximation: Approximation, *rows: np.ndarray) -> tuple[Any, Any]:
        return self._call(self._slopes, approximation, *rows)

    def estimates(self, approximation: Approximation, psi: np.ndarray, seeds: range) -> np.ndarray:
        """(K, estimates, terms) at K values of psi, on common noise."""
        shifts, parts = self.shifts(approximation, psi), []
        for noise in map(self.noise, seeds):
            rows = zip(repeated(psi), repeated(shifts), strict=True)
            parts.append([self.terms(approximation, at, noise, shift) for at, shift in rows])
        return np.concatenate(parts, axis=1)

    def _call(self, compiled: Callable[..., Any], fit: Approximation, *rows: np.ndarray) -> Any:
        with precision(self._evaluator.x64):
            return in_chunks(partial(compiled, self._evaluator.on_device(fit)), SIDE_BY_SIDE, *rows)


def repeated(rows: np.ndarray) -> np.ndarray:
    return np.repeat(rows[:, None], SIDE_BY_SIDE, axis=1)
