"""Compiled draws and ELBOs of any fit in one family."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from vmp_ray.inference.compiling import fast_jit, in_chunks
from vmp_ray.inference.family import Approximation, Family
from vmp_ray.inference.objective import stage_one_log_weights, stage_two_log_weights
from vmp_ray.inference.problem import Problem, precision
from vmp_ray.inference.scalars import Draws
from vmp_ray.inference.settings import FlowSettings

ROW = 64  # draws that share one evaluation of psi; counts of draws are multiples of it
_TILE_VALUES = 2**17  # latent values in one compiled call
_REPEATS = 8  # local draws for each shared draw, when stage two's normaliser is estimated


class Losses(NamedTuple):
    """At each psi. Stage two's entries are 0 without local sites."""

    stage_one: np.ndarray  # negative ELBO
    stage_two: np.ndarray  # negative ELBO, which includes -E log p(Y | shared)
    stage_two_kl: np.ndarray  # the same with that term removed, by importance sampling
    impossible: np.ndarray  # share of draws whose density is 0 or undefined


class Evaluator:
    def __init__(self, problem: Problem, settings: FlowSettings) -> None:
        self.family = family = Family(problem.target, settings)
        self.x64 = problem.x64
        self._rows = int(np.clip(_TILE_VALUES // (ROW * family.size), 1, 16))
        self._constrain = fast_jit(jax.vmap(problem.target.constrain, (0, 0, None)))
        self._sample = fast_jit(family.sample)
        self._stage_one = fast_jit(jax.vmap(partial(stage_one_log_weights, family), (None, 0, 0)))
        self._stage_two = fast_jit(
            jax.vmap(partial(stage_two_log_weights, family), (None, 0, 0, 0))
        )

    def sample(self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray) -> Draws:
        """One draw of every site for each row of noise."""
        with precision(self.x64):
            return in_chunks(partial(self._sample, approximation, psi), self._rows * ROW, noise)

    def constrain(self, psi: np.ndarray, shared: np.ndarray, local: np.ndarray) -> Draws:
        with precision(self.x64):
            return in_chunks(lambda *x: self._constrain(*x, psi), self._rows * ROW, shared, local)

    def stage_one(
        self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained shared draws and their log weights, from (K, P) psi and (K, n, D) noise."""
        return self._tiled(self._stage_one, approximation, psi, noise)

    def stage_two(
        self, approximation: Approximation, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local draws and their log weights, given (K, n, d) unconstrained shared draws."""
        return self._tiled(self._stage_two, approximation, psi, shared, noise)

    def losses(self, approximation: Approximation, psi: np.ndarray, noise: np.ndarray) -> Losses:
        shared, first = self.stage_one(approximation, psi, noise)
        second = np.zeros_like(first)
        if self.family.target.has_two_stages:
            repeated = np.repeat(shared[:, ::_REPEATS], _REPEATS, axis=1)
            _, second = self.stage_two(approximation, psi, repeated, noise)
        impossible = np.mean(~np.isfinite(first) | ~np.isfinite(second), axis=1)
        groups = floored(second.reshape(len(psi), -1, _REPEATS))
        normaliser = special.logsumexp(groups, axis=-1, b=1 / _REPEATS)
        elbo = groups.mean(axis=(1, 2))
        return Losses(
            -floored(first).mean(axis=1), -elbo, normaliser.mean(axis=1) - elbo, impossible
        )

    def _tiled(
        self,
        compiled: Callable[..., Any],
        approximation: Approximation,
        psi: np.ndarray,
        *arrays: np.ndarray,
    ) -> Any:
        count, draws = arrays[0].shape[:2]
        rows = [array.reshape(-1, ROW, array.shape[-1]) for array in arrays]
        with precision(self.x64):
            row_psi = np.repeat(psi, draws // ROW, axis=0)
            results = in_chunks(partial(compiled, approximation), self._rows, row_psi, *rows)
        return jax.tree.map(lambda x: x.reshape(count, draws, *x.shape[2:]), results)


class Fitted(NamedTuple):
    evaluator: Evaluator
    approximation: Approximation


@np.errstate(invalid="ignore")
def floored(log_weights: np.ndarray) -> np.ndarray:
    """Log weights raised to a floor far below their median along the last axis.

    For curves and for ranking trials only: one overflowing draw would swamp all the others.
    """
    values = np.where(np.isfinite(log_weights), log_weights, -np.inf).astype(float)
    median = np.median(values, axis=-1, keepdims=True)
    upper = np.max(values, axis=-1, keepdims=True)
    return np.fmax(values, median - 30 - 5 * (upper - median))
