"""Draws each stage by a given correction: the flow alone, importance resampling or chains.

The draws are unconstrained, and there are always enough of them to judge.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import probes
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.numerics.compiling import in_chunks
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Mixture
from vmp_ray.inference.samplers import hmc_rounds
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.convergence import doubling_problems
from vmp_ray.inference.samplers.hmc import CHAINS
from vmp_ray.inference.samplers.hmc_tuning import TunedChains
from vmp_ray.inference.samplers.resampling import picked_local, picks
from vmp_ray.inference.samplers.spaces import Kernel, Kernels, ModeContext
from vmp_ray.inference.verdicts import Correction

_PROPOSALS = 4  # for each shared draw. Sound weights then repeat few.
_FIRST_JUMPS = 8  # in a short chain under quadrature


class Stage(NamedTuple):
    values: np.ndarray
    correction: Correction
    problems: list[str]
    relative_ess: float = 1.0  # the least effective sample size of any value, over the draws


@dataclass(frozen=True)
class StageDraws:
    fit: Fitted
    kernels: Kernels
    psi: np.ndarray
    rng: np.random.Generator
    allowance: Allowance

    def shared(self, correction: Correction, count: int) -> Stage:
        """Stage one. If resampling's weights prove unsound, it runs chains instead."""
        family, count = self.fit.evaluator.family, _whole_chains(count)
        if correction == "flow":
            evaluator, approximation = self.fit
            chunks = evaluator.noise_chunks(self.rng, count)
            parts = [evaluator.shared(approximation, self.psi, chunk) for chunk in chunks]
            return Stage(np.concatenate(parts), correction, [])
        if correction == "resampling":
            noise, values, logs, weights = self._pool(count)
            if weights is not None:
                return Stage(values[picks(weights, count, self.rng)], correction, [])
        else:
            noise = family.noise(self.rng, count)
            values, logs = self._weighed(noise)
        keys = np.where(np.isfinite(logs), logs, -np.inf) + self.rng.gumbel(size=len(logs))
        starts = noise[best := np.argsort(-keys)[: hmc_rounds.STARTS]]
        kernel, labels = self.kernels.stage_one, starts[:, :0]
        if self.kernels.alternates:
            kernel, starts = self.kernels.alternating(), starts[:, : family.target.shared.size]
            labels = picked_local(self.fit, self.psi, values[best], 1, self.rng)
        return self._long(kernel, self._context, starts, labels, count)

    def _weighed(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        evaluator, approximation = self.fit
        (values,), (logs,) = evaluator.stage_one(approximation, self.psi[None], noise[None])
        return values, logs

    def _pool(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """Proposals' noise, values and log weights, and their smoothed weights if those are sound.

        If the first half of the proposals have nearly even weights, the second is not drawn.
        """
        family, halves = self.fit.evaluator.family, []
        size = family.fitted_size
        for _ in range(2):
            noise = probes.stretched(family.noise(self.rng, count * _PROPOSALS // 2), size)
            halves.append((noise, *self._weighed(noise), probes.log_weights(noise[:, :size], size)))
            noise, values, logs, probing = map(np.concatenate, zip(*halves, strict=True))
            weights, k = smooth(logs + probing)
            efficiency = np.sum(special.softmax(probing) ** 2) / np.sum(weights**2)
            if efficiency > verdicts.CLEAR_EFFICIENCY:
                break
        is_sound = verdicts.is_sound(k, efficiency, len(weights))
        return noise, values, logs + probing, weights if is_sound else None

    def across_modes(self, fitter: GaussianFitter, mixture: Mixture, count: int) -> Stage:
        context, count = ModeContext.of(mixture, self.psi), _whole_chains(count)
        labels = picks(context.proposed, hmc_rounds.STARTS, self.rng).astype(np.int32)
        starts = self.rng.standard_normal((hmc_rounds.STARTS, fitter.size))
        return self._long(self.kernels.across_modes(fitter), context, starts, labels, count)

    def local(self, correction: Correction, shared: np.ndarray) -> Stage:
        family = self.fit.evaluator.family
        if correction != "chains":
            each = family.local.proposals if correction == "resampling" else 1
            return Stage(picked_local(self.fit, self.psi, shared, each, self.rng), correction, [])
        if family.local.jumps:
            return self._jumped(shared)
        starts = self.rng.standard_normal((len(shared), family.target.local.size))
        hmc = TunedChains(
            self.kernels.stage_two, self._context, starts, shared, self.allowance, self.rng
        )
        values, problems = hmc_rounds.short_chains(hmc, self.allowance)
        return Stage(values, correction, problems)

    def _jumped(self, shared: np.ndarray) -> Stage:
        """Independence Metropolis-Hastings from the grid, with twice the steps until it passes.

        Chains that barely pass can keep an error as large as the test's noise, so two lengths in
        a row must pass. A jump is counted as a gradient.
        """
        steps, has_passed = _FIRST_JUMPS, False
        while True:
            seeds = self.rng.integers(2**31, size=len(shared))
            jumps = partial(self.kernels.jumps, self.psi, steps)
            halfway, final = in_chunks(jumps, CHAINS, shared, seeds)
            self.allowance.spend(steps * len(shared))
            problems, steps = doubling_problems(halfway, final), 2 * steps
            if (has_passed and not problems) or steps * len(shared) > self.allowance.left:
                return Stage(final, "chains", problems)
            has_passed = not problems

    @property
    def _context(self) -> Any:
        return self.fit.evaluator.on_device(self.fit.approximation), self.psi

    def _long(
        self, kernel: Kernel, context: Any, starts: np.ndarray, labels: np.ndarray, count: int
    ) -> Stage:
        """Long chains. A costly model gains nothing from a batch, so it has one for each start."""
        each = 1 if self.fit.evaluator.budget.is_costly else CHAINS // len(starts)
        starts, labels = (np.repeat(x, each, axis=0) for x in (starts, labels))
        hmc = TunedChains(kernel, context, starts, labels, self.allowance, self.rng)
        values, mixing = hmc_rounds.long_chains(hmc, count, self.allowance)
        values = self.rng.permutation(values)[np.arange(count) % len(values)]
        relative_ess = float(np.fmin(min(mixing.bulk_ess, mixing.tail_ess) / count, 1))
        return Stage(values, "chains", verdicts.mixing_problems(mixing), relative_ess)


def _whole_chains(count: int) -> int:
    return CHAINS * -(-max(count, hmc_rounds.LEAST_DRAWS) // CHAINS)
