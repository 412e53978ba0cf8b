"""Each stage's draws at one psi, from the flow or from chains."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import probes
from vmp_ray.inference.draws.groups import Groups
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.numerics.budget import GRADIENT_COST
from vmp_ray.inference.numerics.compiling import in_chunks
from vmp_ray.inference.posterior.answer import Stage
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Mixture
from vmp_ray.inference.samplers import chains
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.chains import CANDIDATES, LEAST_DRAWS, Run
from vmp_ray.inference.samplers.convergence import doubling_problems
from vmp_ray.inference.samplers.hmc import Space, state_at
from vmp_ray.inference.samplers.resampling import best_first, picked_local, picks
from vmp_ray.inference.samplers.spaces import Spaces
from vmp_ray.inference.samplers.tuning import Tuning
from vmp_ray.inference.verdicts import Correction

_PROPOSALS = 4  # for each shared draw. Sound weights then repeat few.
_FIRST_JUMPS = 8  # in a short chain under quadrature
_BATCHES = 16  # of a flow's draws, which estimate an error to a fifth of itself
_QUASI_VALUES = 64  # of each draw. Beyond these, quasi-random noise is no better than plain.


class Start(NamedTuple):
    """A space for stage one's chains, and candidates for their starts, the best first."""

    space: Space
    positions: np.ndarray
    labels: np.ndarray


@lru_cache(maxsize=4)
def _quasi_noise(count: int, size: int) -> np.ndarray:
    """In independent batches of scrambled Sobol points."""
    noise = np.random.default_rng(0).standard_normal((count, size), dtype=np.float32)
    quasi = min(size, _QUASI_VALUES)
    batches = [stats.qmc.Sobol(quasi, rng=n).random(count // _BATCHES) for n in range(_BATCHES)]
    noise[:, :quasi] = special.ndtri(np.vstack(batches) + 2.0**-31)  # never exactly 0
    return noise


def whole_count(count: int) -> int:
    """Enough draws to judge, in whole batches of chains."""
    return CANDIDATES * -(-max(count, LEAST_DRAWS) // CANDIDATES)


@dataclass(frozen=True)
class StageDraws:
    fit: Fitted
    spaces: Spaces
    psi: np.ndarray
    rng: np.random.Generator
    allowance: Allowance

    def of_flow(self, count: int) -> Stage:
        evaluator, approximation = self.fit
        chunks = evaluator.noise_chunks(self.rng, count)
        parts = [evaluator.shared(approximation, self.psi, chunk) for chunk in chunks]
        return Stage(np.concatenate(parts), "flow", groups=Groups(np.arange(count) % _BATCHES))

    def weighted(self, correction: Correction, count: int) -> Stage | None:
        """The flow's draws with their importance weights, unless those prove unsound."""
        count = 2 ** int(np.ceil(np.log2(max(count, _BATCHES))))
        values, logs = self._weighed(_quasi_noise(count, self.fit.evaluator.family.size))
        weights, k = smooth(logs)
        efficiency = 1 / (count * weights @ weights)
        if correction != "flow" and not verdicts.is_sound(k, efficiency, count):
            return None
        groups = Groups(np.arange(count) // (count // _BATCHES))
        return Stage(values, correction, weights=weights, groups=groups)

    def resampled(self, count: int) -> Stage | None:
        """None if the weights prove unsound. If half the proposals' are nearly even, they do."""
        family, halves = self.fit.evaluator.family, []
        size = family.fitted_size
        for _ in range(2):
            noise = probes.stretched(family.noise(self.rng, count * _PROPOSALS // 2), size)
            halves.append((*self._weighed(noise), probes.log_weights(noise[:, :size], size)))
            values, logs, probing = map(np.concatenate, zip(*halves, strict=True))
            weights, k = smooth(logs + probing)
            efficiency = np.sum(special.softmax(probing) ** 2) / np.sum(weights**2)
            if efficiency > verdicts.CLEAR_EFFICIENCY:
                break
        if not verdicts.is_sound(k, efficiency, len(weights)):
            return None
        return Stage(values[picks(weights, count, self.rng)], "resampling")

    def _weighed(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        evaluator, approximation = self.fit
        (values,), (logs,) = evaluator.stage_one(approximation, self.psi[None], noise[None])
        self.allowance.spend(len(noise) / GRADIENT_COST)
        return values, logs

    def best_of_flow(self) -> tuple[np.ndarray, np.ndarray]:
        """Candidates' noise and shared values. Some of the proposals probe the tails."""
        family = self.fit.evaluator.family
        size = family.fitted_size
        noise = family.noise(self.rng, family.budget.scored(LEAST_DRAWS, 1, CANDIDATES))
        values, logs = self._weighed(noise := probes.stretched(noise, size))
        best = best_first(logs + probes.log_weights(noise[:, :size], size), CANDIDATES, self.rng)
        return noise[best].astype(float), values[best].astype(float)

    @property
    def _flow(self) -> Any:
        return self.fit.evaluator.on_device(self.fit.approximation), self.psi

    def in_noise(self) -> Start:
        noise, shared = self.best_of_flow()
        if not self.fit.evaluator.family.local.jumps:
            return Start(self.spaces.stage_one(self._flow), noise, noise[:, :0])
        imputed = picked_local(self.fit, self.psi, shared, 1, self.rng)
        return Start(self.spaces.alternating(self._flow), noise[:, : shared.shape[1]], imputed)

    def in_model(self, draws: np.ndarray) -> Start:
        return Start(*self.spaces.of_model(self.psi, draws, self.rng), draws[:, :0])

    def across_modes(self, fitter: GaussianFitter, mixture: Mixture) -> Start:
        labels = picks(mixture.shares, CANDIDATES, self.rng).astype(np.int32)
        noise = self.rng.standard_normal((CANDIDATES, fitter.size))
        return Start(self.spaces.across_modes(fitter, mixture, self.psi), noise, labels)

    def long_chains(self, start: Start, tuning: Tuning, count: int, aim: float) -> Run:
        candidates = state_at(*start)
        if candidates.is_usable.any():
            candidates = candidates.take(candidates.is_usable)
        shape = count // self.spaces.chains, self.spaces.chains
        judged = self.fit.evaluator.family.target.shared.size
        return chains.long_chains(
            start.space, candidates, shape, judged, aim, tuning, self.allowance, self.rng
        )

    def local(self, correction: Correction, shared: np.ndarray) -> Stage:
        """Stage two, at each of these shared draws."""
        family = self.fit.evaluator.family
        if correction != "chains":
            each = family.local.proposals if correction == "resampling" else 1
            self.allowance.spend(each * len(shared) / GRADIENT_COST)
            return Stage(picked_local(self.fit, self.psi, shared, each, self.rng), correction)
        if family.local.jumps:
            return self._jumped(shared)
        space = self.spaces.stage_two(self._flow)
        noise = self.rng.standard_normal((len(shared), family.target.local.size))
        first = state_at(space, noise, shared)
        values, problems = chains.short_chains(space, first, self.allowance, self.rng)
        return Stage(values, correction, problems)

    def _jumped(self, shared: np.ndarray) -> Stage:
        """Independence Metropolis-Hastings from the grid, with twice the steps until it passes.

        Chains that barely pass can keep an error as large as the test's noise, so two lengths in
        a row must pass. A jump is counted as a gradient.
        """
        steps, has_passed = _FIRST_JUMPS, False
        while True:
            seeds = self.rng.integers(2**31, size=len(shared))
            jumps = partial(self.spaces.jumps, self.psi, steps)
            halfway, final = in_chunks(jumps, self.spaces.chains, shared, seeds)
            self.allowance.spend(steps * len(shared))
            problems, steps = doubling_problems(halfway, final), 2 * steps
            if (has_passed and not problems) or steps * len(shared) > self.allowance.left:
                return Stage(final, "chains", problems)
            has_passed = not problems
