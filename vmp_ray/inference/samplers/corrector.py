"""Chooses and runs each stage's cheapest sufficient correction: none, resampling or chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.checks.importance import Check
from vmp_ray.inference.checks.missed_mode import Missed, missed_modes
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.samplers import stages
from vmp_ray.inference.samplers.allowance import BUDGET, Allowance, gradient_operations
from vmp_ray.inference.samplers.hmc_rounds import LEAST_DRAWS, LONG_COST, SHORT_COST
from vmp_ray.inference.samplers.spaces import Kernels
from vmp_ray.inference.verdicts import Correction, Mark, Verdict

# More draws than a batch holds are corrected a batch at a time, each with the whole budget.
_BATCH_VALUES, _LARGEST_BATCH = 2**23, 20_480
_RESAMPLING_COST = 8000  # in gradients, for the least number of draws

Progress = Callable[[float], None]  # is told the share of a stage's budget that has been spent


def batches(count: int, size: int) -> list[int]:
    """How many draws of this size to correct at a time."""
    most = fitting(_BATCH_VALUES, size, LEAST_DRAWS, _LARGEST_BATCH)
    return list(map(len, np.array_split(np.arange(count), -(-count // most))))


class Need(NamedTuple):
    """What the bare flow lacks at one psi."""

    checks: list[Check]
    missed: Missed | None
    corrections: list[Correction]  # by stage

    @property
    def leaves_out_modes(self) -> bool:
        """Whether corrected draws may lack a mode: one that no chain reaches, or one of many."""
        if not self.missed:
            return False
        mixture = self.missed.mixture
        return not mixture.can_jump or len(mixture.shares) >= verdicts.MANY_MODES

    @property
    def verdict(self) -> Verdict:
        return verdicts.worst(check.verdict for check in self.checks)


class Corrected(NamedTuple):
    draws: Draws
    need: Need
    correction: Correction  # it is "flow" too if the budget could not cover what is needed
    problems: list[str]
    relative_ess: float = 1.0  # as in `Stage`

    @property
    def mark(self) -> Mark:
        if self.correction == "flow":
            return self.need.verdict
        return "doubtful" if self.problems or self.need.leaves_out_modes else "corrected"


@dataclass(frozen=True)
class Corrector:
    """Corrects the draws of one fit. Each `budget` is a multiple of the usual one."""

    fit: Fitted
    kernels: Kernels
    fitter: Callable[[], GaussianFitter]
    stored_modes: Modes | None
    search: Callable[[], Modes | None]  # for a fit that was stored without them

    @cached_property
    def modes(self) -> Modes | None:
        return self.stored_modes or self.search()

    def without_search(self) -> "Corrector":
        return self if self.stored_modes else replace(self, search=lambda: None)

    def need(self, psi: np.ndarray, count: int = LEAST_DRAWS, *, quick: bool = False) -> Need:
        fit = self.fit
        checks = importance.quick_check(fit, psi, count) if quick else importance.check(fit, psi)
        return self._need(psi, count, checks)

    def shared_need(self, psi: np.ndarray, count: int = LEAST_DRAWS) -> Need:
        """What stage one alone lacks."""
        return self._need(psi, count, [importance.stage_one(self.fit, psi)[0]])

    def _need(self, psi: np.ndarray, count: int, checks: list[Check]) -> Need:
        fit, missed = self.fit, None
        if self.modes and len(self.modes.loc) > 1:
            missed = missed_modes(fit, self.fitter(), self.modes, psi)
        needed = [self.correction_for(check, count) for check in checks]
        if missed:
            checks[0] = checks[0]._replace(verdict="doubtful", missed=missed.share)
        if missed and missed.mixture.can_jump:
            needed[0] = "chains"  # no flow has seen that mode
            if fit.evaluator.family.local.is_trained and len(needed) > 1:
                needed[1] = "chains"
        return Need(checks, missed, needed)

    def correction_for(self, check: Check, count: int) -> Correction:
        if check.stage == 2 and self.fit.evaluator.family.local.jumps:  # its weights are uneven
            return "flow" if check.verdict == "good" else "chains"
        return check.correction(count)

    @cached_property
    def scoring_operations(self) -> float:
        with precision(self.fit.evaluator.x64):
            return self.fit.evaluator.family.scoring_operations

    @property
    def _gradients(self) -> float:
        """The number of gradients that the usual budget covers."""
        return BUDGET / gradient_operations(self.scoring_operations)

    def least_gradients(self, needed: Sequence[Correction]) -> float:
        return self.least_budget(needed) * self._gradients

    def least_budget(self, needed: Sequence[Correction]) -> float:
        """The budget that it takes to begin these corrections, one for each stage."""
        costs = []
        for correction, chain_cost in zip(needed, (LONG_COST, SHORT_COST), strict=False):
            if correction == "chains":
                costs.append(chain_cost)
            elif correction == "resampling":
                costs.append(_RESAMPLING_COST)
        return max(costs) / self._gradients if costs else 0.0

    def corrects(self, need: Need, budget: float) -> bool:
        return 0 < self.least_budget(need.corrections) <= budget

    def draws(
        self,
        psi: np.ndarray,
        need: Need,
        count: int,
        rng: np.random.Generator,
        sites: Sequence[str] | None,
        budget: float,
        on_progress: Progress = lambda _: None,
    ) -> Corrected:
        evaluator = self.fit.evaluator
        sites = sites or evaluator.family.target.outline.reported
        if not self.corrects(need, budget):
            return Corrected(self.fit.draws(psi, count, rng, sites), need, "flow", [])
        parts, used, problems = [], list[stages.Stage](), list[str]()
        for batch in batches(count, evaluator.family.size):
            found = self.unconstrained(psi, need, batch, rng, budget, on_progress)
            parts.append(evaluator.constrain(psi, found[0].values, found[1].values, sites))
            used += [stage._replace(values=stage.values[:0]) for stage in found]
            problems = problems or [problem for stage in found for problem in stage.problems]
        correction = verdicts.highest(stage.correction for stage in used)
        relative_ess = min(stage.relative_ess for stage in used)
        return Corrected(concatenate(parts), need, correction, problems, relative_ess)

    def unconstrained(
        self,
        psi: np.ndarray,
        need: Need,
        count: int,
        rng: np.random.Generator,
        budget: float,
        on_progress: Progress = lambda _: None,
    ) -> tuple[stages.Stage, stages.Stage]:
        """The shared values, and the local ones."""
        shared = self.shared(psi, need, count, rng, budget, on_progress)
        later = need.corrections[1:]
        if later and shared.correction == "chains":  # the flow's own shared draws lie elsewhere
            checks = importance.stage_two(self.fit, psi, shared.values)
            later += [self.correction_for(check, count) for check in checks]
        correction = verdicts.highest(["flow", *later])
        local = self.local(psi, correction, shared.values, rng, budget, on_progress)
        first, second = (stage._replace(values=stage.values[:count]) for stage in (shared, local))
        return first, second

    def shared(
        self,
        psi: np.ndarray,
        need: Need,
        count: int,
        rng: np.random.Generator,
        budget: float,
        on_progress: Progress,
    ) -> stages.Stage:
        """At least so many draws of stage one. Chains that alternate may spend both budgets."""
        if self.kernels.alternates and need.corrections[1:] == ["flow"]:
            budget *= 2
        first = self._stage_draws(psi, rng, budget, on_progress)
        with precision(self.fit.evaluator.x64):
            if need.missed and need.missed.mixture.can_jump:
                return first.across_modes(self.fitter(), need.missed.mixture, count)
            return first.shared(need.corrections[0], count)

    def local(
        self,
        psi: np.ndarray,
        correction: Correction,
        shared: np.ndarray,
        rng: np.random.Generator,
        budget: float,
        on_progress: Progress,
    ) -> stages.Stage:
        with precision(self.fit.evaluator.x64):
            return self._stage_draws(psi, rng, budget, on_progress).local(correction, shared)

    def _stage_draws(
        self, psi: np.ndarray, rng: np.random.Generator, budget: float, on_progress: Progress
    ) -> stages.StageDraws:
        allowance = Allowance(budget * self._gradients, on_progress)
        return stages.StageDraws(self.fit, self.kernels, psi, rng, allowance)
