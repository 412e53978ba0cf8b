"""Runs chains from a flow's draws, in rounds that double, until they pass or the budget ends."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.correction.moves import CHAINS, Moved, Tuning, move_chains
from vmp_ray.inference.mcmc.convergence import r_hat_and_ess
from vmp_ray.inference.numerics.budget import GRADIENT_COST
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.numerics.operations import ONE_SECOND

_BUDGET = 60 * ONE_SECOND  # for judging each stage. A first round is always run.
_POOL = 4096  # draws, from which the chains' starts are picked by weight
# States of each chain in a round. R-hat then passes only if they are worth over half their number.
_TUNING, _KEPT = 24, 96
_LEAST_SHORT_CHAINS = 4096  # so that a correlation is known to 0.016
_SHORT_TUNING = 6  # moves, which is enough when thousands of chains report

_COMPILED = WeakKeyDictionary[Evaluator, tuple[Callable[..., Any], float]]()


class Chains:
    """Of one fit, at one psi. `problems` lists what remained wrong when the budget ended."""

    def __init__(self, fit: Fitted, psi: np.ndarray, rng: np.random.Generator) -> None:
        self._fit, self._psi, self._rng = fit, psi, rng
        self._family = family = fit.evaluator.family
        self.problems: list[str] = []
        if fit.evaluator not in _COMPILED:
            with precision(fit.evaluator.x64):
                each = family.scoring_operations
            _COMPILED[fit.evaluator] = fast_jit(partial(move_chains, family)), GRADIENT_COST * each
        self._compiled, self._leap_cost = _COMPILED[fit.evaluator]

    def _move(self, tuning: Tuning, moves: int, noise: np.ndarray, *shared: np.ndarray) -> Moved:
        evaluator, approximation = self._fit
        scale, step = np.float32(tuning.scale), np.float32(tuning.step)

        def chunk(noise: np.ndarray, shared: np.ndarray | None = None) -> Any:
            settings = scale, step, tuning.leaps, moves, self._rng.integers(2**31)
            return self._compiled(
                evaluator.on_device(approximation), self._psi, noise, shared, *settings
            )

        with precision(evaluator.x64):
            return Moved(*in_chunks(chunk, CHAINS, noise, *shared))

    def _tuned(
        self, tuning: Tuning, times: int, moves: int, noise: np.ndarray, *shared: np.ndarray
    ) -> tuple[Tuning, np.ndarray]:
        for _ in range(times):
            noise, _, acceptance = self._move(tuning, moves, noise, *shared)
            tuning = tuning.adapted(noise, acceptance.mean())
        return tuning, noise

    def _is_last(self, chain_moves: int, tuning: Tuning) -> bool:
        """The next round costs twice this one, and all the earlier ones as much as it."""
        return 4 * chain_moves * tuning.leaps * self._leap_cost > _BUDGET

    def shared(self, count: int) -> np.ndarray:
        """Unconstrained draws of stage one, from a few long chains."""
        evaluator, approximation = self._fit
        pool = self._family.noise(self._rng, 1, _POOL)
        _, (weights,) = evaluator.stage_one(approximation, self._psi[None], pool)
        keys = np.where(np.isfinite(weights), weights, -np.inf) + self._rng.gumbel(size=_POOL)
        noise, tuning = pool[0, np.argsort(-keys)[:CHAINS]], Tuning(np.ones(self._family.size))

        def states(spacing: int) -> Iterator[np.ndarray]:
            nonlocal noise
            while True:
                noise, values, _ = self._move(tuning, spacing, noise)
                yield values

        for spacing in (2**n for n in itertools.count()):
            tuning, noise = self._tuned(tuning, _TUNING, spacing, noise)
            kept = list(itertools.islice(states(spacing), _KEPT))
            problems = verdicts.long_chain_problems(*r_hat_and_ess(np.stack(kept, axis=1)), 0, 1)
            if not problems or self._is_last(CHAINS * (_TUNING + _KEPT) * spacing, tuning):
                break
        self.problems += problems
        kept += itertools.islice(states(spacing), max(-(-count // CHAINS) - _KEPT, 0))
        return self._rng.permutation(np.concatenate(kept))[:count]

    def local(self, shared: np.ndarray) -> np.ndarray:
        """Stage two: a short chain at each shared draw, run until it forgets where it began."""
        count, size = len(shared), shared.shape[1]
        shared = np.resize(shared, (max(count, _LEAST_SHORT_CHAINS), size))
        first = self._family.noise(self._rng, len(shared))
        tuning, noise = self._tuned(
            Tuning(np.ones(first.shape[1])), _SHORT_TUNING, 1, first, shared
        )
        for moves in (2**n for n in itertools.count(1)):
            before, (noise, values, _) = noise, self._move(tuning, moves, noise, shared)
            own = (x[:, size:] for x in (first, before, noise))
            problems = _short_chain_problems(*own)
            if not problems or self._is_last(_LEAST_SHORT_CHAINS * moves, tuning):
                break
        self.problems += problems
        return values[:count]


def _short_chain_problems(first: np.ndarray, before: np.ndarray, last: np.ndarray) -> list[str]:
    """The first noise is independent of the shared draws, so any correlation with it is memory."""
    scores = (last - last.mean(axis=0)) / last.std(axis=0)
    shift = np.abs(np.sort(last, axis=0) - np.sort(before, axis=0)).mean(axis=0) / last.std(axis=0)
    stuck = float(np.mean(np.all(last == first, axis=1)))
    memory = np.abs(np.mean(first * scores, axis=0)).max()
    return [
        *verdicts.short_chain_problems(shift.max(), stuck, len(last)),
        *verdicts.memory_problems(memory),
    ]
