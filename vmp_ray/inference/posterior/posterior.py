"""The posterior at any psi, from the cheapest source that will do: the flow, the pool or chains."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.checks import importance
from vmp_ray.inference.checks.importance import Check
from vmp_ray.inference.checks.missed_mode import missed_modes
from vmp_ray.inference.draws.groups import Groups
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.numerics.budget import GRADIENT_COST, fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.posterior.answer import Answer, Ask, Stage
from vmp_ray.inference.posterior.need import Need
from vmp_ray.inference.posterior.pool import MOST_VALUES, Anchor, Pool
from vmp_ray.inference.posterior.stages import StageDraws, whole_count
from vmp_ray.inference.posterior.terms import Terms
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers import convergence
from vmp_ray.inference.samplers.allowance import Allowance, usual_gradients
from vmp_ray.inference.samplers.chains import CANDIDATES, LEAST_DRAWS, Run
from vmp_ray.inference.samplers.resampling import best_first, coordinated_picks
from vmp_ray.inference.samplers.spaces import Spaces
from vmp_ray.inference.samplers.tuning import Tuning
from vmp_ray.inference.verdicts import Correction

# More draws than a batch holds are corrected a batch at a time, each with the whole budget.
_BATCH_VALUES, _LARGEST_BATCH = 2**23, 20_480
_PLAIN_OPERATIONS = 70  # for each value in a leapfrog step, where there is no flow
_LEAST_OPERATIONS = 2500  # of a draw, for the overhead that a count misses
_OPTIONAL_SECONDS = 2  # of chains in one unit of work, at values that it can do without
# By stage: the gradients for each draw that a budget must cover, or the correction is not begun.
_LEAST_GRADIENTS = {"flow": (0, 0), "resampling": (2, 2), "chains": (7, 17)}


def batches(count: int, size: int) -> list[int]:
    """How many draws of this size to correct at a time."""
    most = fitting(_BATCH_VALUES, size, LEAST_DRAWS, _LARGEST_BATCH)
    return list(map(len, np.array_split(np.arange(count), -(-count // most))))


class Programs:
    """All that is compiled for the posteriors of one family."""

    new_pool: Callable[..., Any] = Pool

    def __init__(self, evaluator: Evaluator, fitter: Callable[[], GaussianFitter]) -> None:
        self.fitter, self.spaces = fitter, Spaces(evaluator.family)
        self.terms = Terms(evaluator.family.target, evaluator.budget, x64=evaluator.x64)

    def pool_of(self, anchors: Sequence[Anchor], log_normalisers: np.ndarray) -> Pool:
        densities = [self.terms.at_draws(anchor.values, anchor.psi) for anchor in anchors]
        return self.new_pool(anchors, densities, log_normalisers)


@dataclass
class Posterior:
    fit: Fitted
    programs: Programs
    stored_modes: Modes | None = None
    search: Callable[[], Modes | None] = lambda: None  # for a fit that was stored without them
    pool: Pool | None = None
    has_flow: bool = True  # if not, the fit is one Gaussian, which only starts the first chains
    prefers_noise: bool = True  # for chains that have no anchor to follow, if there is a flow
    grows: bool = False  # whether its chains join the pool
    gradients: float = 0.0  # that it has spent
    _needs: dict[tuple[Point, float], Need] = field(default_factory=dict, init=False)

    def growing(self) -> "Posterior":
        """For one unit of work, whose answers then depend on its own earlier questions alone."""
        grower = copy(self)
        grower.grows, grower.gradients = self.can_pool, 0.0
        return grower

    def without_search(self) -> "Posterior":
        return self if self.stored_modes else replace(self, search=lambda: None)

    @cached_property
    def modes(self) -> Modes | None:
        return self.stored_modes or self.search()

    @property
    def has_modes(self) -> bool:
        return bool(self.modes and len(self.modes.loc) > 1)

    @property
    def can_pool(self) -> bool:
        """Quadrature costs too much. Where a flow has several modes to miss, chains jump."""
        return not ((self.has_modes and self.has_flow) or self.fit.evaluator.family.local.jumps)

    def at(self, psi: Point, ask: Ask) -> Answer:
        """The one way to the posterior."""
        evaluator, approximation = self.fit
        target, vector = evaluator.family.target, np.array(psi, dtype=float)
        ask = replace(ask, sites=ask.sites or target.outline.reported)
        need, rng = self.need(psi, ask.count), np.random.default_rng(ask.seed or 0)
        if ask.is_weighted and set(ask.sites) <= target.shared.shapes.keys():
            need = need.of_stages(1)
        if ask.wants_chains and self.affordable(1, "chains", ask) == "chains":
            need = need._replace(corrections=["chains", *need.corrections[1:]])
        if not ask.is_weighted and self._is_left_alone(need, ask):
            bare = [Stage(np.empty(0), "flow")] * len(need.corrections)
            if ask.seed is not None:
                return Answer(self.fit.draws(vector, ask.count, rng, ask.sites), need, bare)
            noise = evaluator.family.even_noise(ask.count)
            return Answer(evaluator.sample(approximation, vector, noise, ask.sites), need, bare)
        counts = [ask.count] if ask.is_weighted else batches(ask.count, evaluator.family.size)
        parts, worst = [], list[Stage]()
        for count in counts:
            stages = self.stages(
                psi, need, replace(ask, count=count, ess=ask.aim * count / ask.count), rng, ask.aim
            )
            parts.append(self._constrained(vector, stages, ask.sites))
            if not any(stage.problems for stage in worst):
                worst = [stage._replace(values=np.empty(0)) for stage in stages]
        return Answer(parts[0] if len(parts) == 1 else concatenate(parts), need, worst)

    def serves(self, psi: Point) -> bool:
        """Whether a study has a source there without new chains, or else a flow to start them."""
        return self.has_flow or bool(self._pooled(psi, Ask(LEAST_DRAWS).aim))

    def reaches(self, psi: Point) -> bool:
        """For a value that an analysis can do without. It may run chains there, for a while."""
        if self.serves(psi):
            return True
        if self.seconds(self.gradients) + self.anchor_seconds > _OPTIONAL_SECONDS:
            return False
        ask, rng = Ask(LEAST_DRAWS, is_weighted=True), np.random.default_rng(0)
        return not self.stages(psi, self.need(psi), ask, rng)[0].problems

    def along(self, line: Sequence[Point], centre: Point) -> list[Point]:
        """Its ends, the centre, and the other values that it reaches."""
        return [psi for psi in line if psi in (line[0], centre, line[-1]) or self.reaches(psi)]

    def rough(self, psi: Point, sites: Sequence[str]) -> Draws:
        """A few draws to lead a search: the bare flow's, if there is one."""
        evaluator, approximation = self.fit
        count = evaluator.budget.scored(2 * CANDIDATES, 1 / 4, CANDIDATES)
        if not self.has_flow:
            return self.at(psi, Ask(count, sites)).draws
        noise = evaluator.family.even_noise(count)
        return evaluator.sample(approximation, np.array(psi, dtype=float), noise, sites)

    def need(self, psi: Point, count: int = LEAST_DRAWS) -> Need:
        """The check is made once at each value."""
        if not self.has_flow:
            return Need([], None, ["chains"])
        if (key := (psi, verdicts.unseen_shift(count))) not in self._needs:
            checks = importance.quick_check(self.fit, np.array(psi, dtype=float), count)
            self._needs[key] = self._need(psi, count, checks)
        return self._needs[key]

    def shared_need(self, psi: Point, count: int) -> Need:
        """What stage one alone lacks."""
        return self._need(psi, count, [importance.stage_one(self.fit, np.array(psi))[0]])

    def _need(self, psi: Point, count: int, checks: list[Check]) -> Need:
        fit, missed = self.fit, None
        if self.modes and self.has_modes:
            missed = missed_modes(fit, self.programs.fitter(), self.modes, np.array(psi))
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
    def operations(self) -> float:
        """To make one draw and score it."""
        family = self.fit.evaluator.family
        with precision(self.fit.evaluator.x64):
            if self.has_flow:
                return family.scoring_operations
            return family.local.budget(_PLAIN_OPERATIONS * family.size).density

    def seconds(self, gradients: float) -> float:
        """By counted operations, so that no result depends on the machine's speed."""
        return GRADIENT_COST * gradients * max(self.operations, _LEAST_OPERATIONS) / ONE_SECOND

    @property
    def anchor_seconds(self) -> float:
        """That a new anchor takes."""
        anchors = self.pool.anchors if self.pool else ()
        return self.seconds(float(np.mean([anchor.gradients for anchor in anchors] or [0])))

    def least_budget(self, stage: int, correction: Correction) -> float:
        """That it takes to begin a correction."""
        gradients = _LEAST_GRADIENTS[correction][stage - 1] * LEAST_DRAWS
        return gradients / usual_gradients(self.operations)

    def affordable(self, stage: int, correction: Correction, ask: Ask) -> Correction:
        return correction if self.least_budget(stage, correction) <= ask.budget else "flow"

    def _is_left_alone(self, need: Need, ask: Ask) -> bool:
        if self.pool and need.corrections[0] != "flow":
            return False
        stages = enumerate(need.corrections, 1)
        return all(self.affordable(stage, needed, ask) == "flow" for stage, needed in stages)

    def stages(
        self, psi: Point, need: Need, ask: Ask, rng: np.random.Generator, whole: float = 0
    ) -> list[Stage]:
        """Those that the need has. For one batch of many, the pool must give the `whole` ESS."""
        shared = self._shared(psi, need, ask, rng, whole or ask.aim)
        if len(need.corrections) == 1:
            return [shared if ask.is_weighted else self._equal(shared, ask.count, rng)]
        if shared.correction == "chains":
            shared = self._equal(shared, whole_count(ask.count), rng)
        needed = [need.corrections[1]]
        if shared.correction == "chains":  # the flow's own shared draws lie elsewhere
            checks = importance.stage_two(self.fit, np.array(psi), shared.values)
            needed += [self.correction_for(check, ask.count) for check in checks]
        local = self.local(psi, verdicts.highest(needed), shared.values, ask, rng)
        if ask.is_weighted:
            return [shared, local]
        return [stage.take(np.arange(ask.count)) for stage in (shared, local)]

    def _equal(self, stage: Stage, count: int, rng: np.random.Generator) -> Stage:
        """So many draws of equal weight."""
        if stage.weights is None:
            return stage.take(np.arange(count))
        return stage.take(coordinated_picks(stage.weights, count, rng))

    def _shared(
        self, psi: Point, need: Need, ask: Ask, rng: np.random.Generator, whole: float
    ) -> Stage:
        correction, count = need.corrections[0], whole_count(ask.count)
        draws = self.draws(psi, ask, rng)
        with precision(self.fit.evaluator.x64):
            found = None
            if correction != "chains" and ask.is_weighted:
                found = draws.weighted(correction, ask.count)
            elif correction != "chains" and self.affordable(1, correction, ask) == "resampling":
                found = draws.resampled(count)
            elif correction != "chains":
                found = draws.of_flow(count)
            has_chains = self.affordable(1, "chains", ask) == "chains"
            if not (found or (ask.wants_chains and has_chains)):
                found = self._pooled(psi, whole)
            if not found and has_chains:
                found = self._chains(psi, need, draws, count, max(ask.aim, Ask(LEAST_DRAWS).aim))
                if found.problems:  # they may have joined the pool, which can then do better
                    found = self._pooled(psi, whole) or found
            if not found and not self.has_flow:
                found = self._pooled(psi, whole, insists=True)
            found = found or draws.of_flow(ask.count if ask.is_weighted else count)
        self.gradients += draws.allowance.spent
        return found

    def _pooled(self, psi: Point, aim: float, *, insists: bool = False) -> Stage | None:
        if not (pool := self.pool):
            return None
        found = pool.at(psi)
        problems = found.problems(aim)
        if problems and not insists:
            return None
        shared = pool.values[:, : self.fit.evaluator.family.target.shared.size]
        return Stage(shared, "chains", problems, *found[:4])

    def chains(self, psi: Point, need: Need, draws: StageDraws, ask: Ask) -> tuple[Run, bool]:
        """Of stage one, and whether they moved in the flow's noise.

        They start from the nearest draws, with the nearest anchor's space and tuning.
        """
        target, tuning = self.fit.evaluator.family.target, Tuning()
        is_in_noise = target.has_two_stages or (
            self.prefers_noise and bool(self.fit.approximation.weights)
        )
        if self.pool:
            logs = self.pool.log_weights(psi)
            nearest = self.pool.nearest(np.exp(np.nan_to_num(logs - logs.max())))
            tuning, is_in_noise = nearest.tuning, nearest.is_in_noise
        if need.missed and need.missed.mixture.can_jump:
            start = draws.across_modes(self.programs.fitter(), need.missed.mixture)
        elif is_in_noise:
            start = draws.in_noise()
        elif self.pool and not self.has_flow:
            start = draws.in_model(self.pool.values[best_first(logs, CANDIDATES, draws.rng)])
        else:
            start = draws.in_model(draws.best_of_flow()[1])
        kept = min(ask.count, CANDIDATES * math.ceil(ask.aim / verdicts.SAMPLE_ESS / CANDIDATES))
        return draws.long_chains(start, tuning, kept, ask.aim), is_in_noise

    def _chains(self, psi: Point, need: Need, draws: StageDraws, count: int, aim: float) -> Stage:
        target = self.fit.evaluator.family.target
        (joint, mixing, tuning), is_in_noise = self.chains(psi, need, draws, Ask(count, ess=aim))
        ess = min(mixing.bulk_ess, 2 * mixing.tail_ess, 2 * mixing.mean_ess)
        problems = verdicts.mixing_problems(mixing) or verdicts.mean_problems(mixing, aim)
        if self.grows and not verdicts.mixing_problems(mixing, verdicts.MIN_ESS):
            centre, spent = joint.mean(axis=(0, 1)), draws.allowance.spent
            offsets = (joint - centre).astype(np.float32)
            self._join(Anchor(psi, centre, offsets, ess, tuning, is_in_noise, spent))
        shared = joint[..., : target.shared.size].reshape(-1, target.shared.size)
        groups = Groups(np.arange(len(shared)) % joint.shape[1])
        stage = Stage(shared, "chains", problems, groups=groups, ess=ess)
        return stage.take(np.resize(draws.rng.permutation(len(shared)), max(count, len(shared))))

    def _join(self, anchor: Anchor) -> None:
        """Weights read the imputed values too, so those must have mixed as well."""
        if self.fit.evaluator.family.target.has_two_stages:
            mixing = convergence.mixing(anchor.offsets.astype(float), 0)
            if verdicts.mixing_problems(mixing, verdicts.MIN_ESS):
                return
            anchor = anchor._replace(ess=min(anchor.ess, mixing.bulk_ess))
        if (self.pool.size if self.pool else 0) + anchor.offsets.size > MOST_VALUES:
            return
        densities = self.programs.terms.at_draws(anchor.values, anchor.psi)
        if not np.isfinite(densities(anchor.psi)).all():  # rounding has left some support
            return
        if self.pool:
            self.pool = self.pool.with_anchor(anchor, densities)
        else:
            self.pool = self.programs.new_pool([anchor], [densities], np.zeros(1))

    def local(
        self,
        psi: Point,
        correction: Correction,
        shared: np.ndarray,
        ask: Ask,
        rng: np.random.Generator,
    ) -> Stage:
        """Stage two. It is never reweighted across the shared draws, which would undo the cut."""
        draws, correction = self.draws(psi, ask, rng), self.affordable(2, correction, ask)
        with precision(self.fit.evaluator.x64):
            if ask.is_weighted and correction == "flow":  # such figures must be more exact
                found = draws.local("resampling", shared)._replace(correction="flow")
            else:
                found = draws.local(correction, shared)
        self.gradients += draws.allowance.spent
        return found

    def draws(self, psi: Point, ask: Ask, rng: np.random.Generator) -> StageDraws:
        allowance = Allowance(ask.budget * usual_gradients(self.operations), ask.on_progress)
        vector = np.array(psi, dtype=float)
        return StageDraws(self.fit, self.programs.spaces, vector, rng, allowance)

    def _constrained(self, psi: np.ndarray, stages: list[Stage], sites: Sequence[str]) -> Draws:
        is_whole_pool = stages[0].pareto_k is not None and stages[0].weights is not None
        if not (self.pool and is_whole_pool) or any(map(self.programs.terms.moves, sites)):
            return self._constrain(psi, stages, sites)
        if lacking := [site for site in sites if site not in self.pool.kept]:
            self.pool.kept |= self._constrain(psi, stages, lacking)
        return {site: self.pool.kept[site] for site in sites}

    def _constrain(self, psi: np.ndarray, stages: list[Stage], sites: Sequence[str]) -> Draws:
        evaluator, shared = self.fit.evaluator, stages[0].values
        local = np.zeros((len(shared), evaluator.family.target.local.size), shared.dtype)
        local = stages[1].values if len(stages) > 1 else local
        return evaluator.constrain(psi, shared, local, sites)
