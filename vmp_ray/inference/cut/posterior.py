"""The cut posterior at any psi, from its pool or else from new chains for each row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.cut.chains import LEAST_STATES, chains_for, row_chains
from vmp_ray.inference.cut.pool import RowPool
from vmp_ray.inference.draws.groups import Groups
from vmp_ray.inference.draws.scalars import Draws, evenly_spaced
from vmp_ray.inference.model.upstream import ROW, Upstream
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.posterior.answer import Ask, Stage
from vmp_ray.inference.posterior.need import Need
from vmp_ray.inference.posterior.pool import MOST_VALUES, Anchor
from vmp_ray.inference.posterior.posterior import Posterior, Programs
from vmp_ray.inference.preconditioner.design import Preconditioner
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.newton import standard
from vmp_ray.inference.preconditioner.polynomial import constant
from vmp_ray.inference.psi.domain import Domain, Point
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.samplers.resampling import picks
from vmp_ray.inference.samplers.tuning import Tuning
from vmp_ray.inference.simulation import programs as batched
from vmp_ray.inference.verdicts import Correction

POOLED_ROWS = 1280  # at most, which are enough for a study's usual effective sample size
_ROW_DRAWS, _ANCHORS = 128, 8  # for each row of an anchor, if the pool has room for so many
_LEAST_EACH = 4  # draws for each row, when a study asks for more than the usual number
_WEIGHTED_VALUES = 2**24  # in one answer. A larger one is resampled.


class RowPrograms(Programs):
    """A draw is its unconstrained values, and then its row."""

    new_pool = RowPool

    def __init__(self, evaluator: Evaluator, fitter: Callable[[], GaussianFitter]) -> None:
        super().__init__(evaluator, fitter)
        self._evaluator, target = evaluator, evaluator.family.target
        assert target.model.upstream
        self.upstream: Upstream = target.model.upstream
        with precision(evaluator.x64):
            psi = np.zeros((1, target.psi_size))
            self.batched = batched.Programs(target, lambda data: target.at_row(data[0]), psi, ())

        def downstream(draw: jax.Array, psi: jax.Array) -> dict[str, jax.Array]:
            at_row, values = target.of_draw(draw)
            whole = at_row.constrain(values, values[:0], psi)
            return {site: x for site, x in whole.items() if site not in self.upstream.reported}

        self._downstream = fast_jit(jax.vmap(downstream, (0, None)))

    def constrain(self, psi: np.ndarray, values: np.ndarray, sites: Sequence[str]) -> Draws:
        def picked(rows: np.ndarray) -> Draws:
            return {site: x for site, x in self._downstream(rows, psi).items() if site in sites}

        with precision(self._evaluator.x64):
            draws = in_chunks(picked, self._evaluator.tile, values)
        return self.upstream.completed(draws | {ROW: values[:, -1].astype(int)}, sites)


def without_flow(evaluator: Evaluator, domain: Domain) -> Fitted:
    """It only places values along the ranges. Nothing may be drawn from it."""
    shared, none = (constant(standard(n), 1) for n in (evaluator.family.size, 0))
    return Fitted(evaluator, Approximation({}, Preconditioner(domain.warp(), shared, none, none)))


@dataclass
class CutPosterior(Posterior):
    programs: RowPrograms
    pool: RowPool | None = None  # type: ignore[assignment]

    def affordable(self, stage: int, correction: Correction, ask: Ask) -> Correction:
        """There is nothing cheaper than chains."""
        return correction

    def _shared(
        self, psi: Point, need: Need, ask: Ask, rng: np.random.Generator, whole: float
    ) -> Stage:
        found, rows = None, self._rows_for(ask)
        if rows <= POOLED_ROWS and not ask.wants_chains:
            found = self._pooled(psi, whole)
        found = found or self._by_chains(psi, rows, ask, rng)
        outline = self.fit.evaluator.family.target.outline
        size = sum(math.prod(outline[site].shape) for site in ask.sites)
        if ask.is_weighted and size * len(found.values) > _WEIGHTED_VALUES:
            return self._equal(found, ask.count, rng)
        return found

    def _rows_for(self, ask: Ask) -> int:
        """Draws for a user have a row each, as far as there are rows."""
        wanted = ask.count // _LEAST_EACH if ask.seed is None else ask.count
        return min(max(wanted, POOLED_ROWS), self.programs.upstream.count)

    def _stage(self, values: np.ndarray, weights: np.ndarray, ess: float, rows: int) -> Stage:
        upstream = self.programs.upstream
        groups = Groups(upstream.groups[values[:, -1].astype(int)])
        ess = ess if rows == upstream.count else min(ess, rows)
        return Stage(values, "chains", (), weights, groups, ess)

    def _pooled(self, psi: Point, aim: float, *, insists: bool = False) -> Stage | None:
        if not self.pool or (found := self.pool.at(psi)).problems(aim):
            return None
        stage = self._stage(self.pool.values, found.weights, found.ess, self.pool.rows)
        return stage._replace(pareto_k=found.pareto_k)

    def _by_chains(self, psi: Point, count: int, ask: Ask, rng: np.random.Generator) -> Stage:
        evaluator, allowance = self.fit.evaluator, self.draws(psi, ask, rng).allowance
        rows, size = evenly_spaced(self.programs.upstream.count, count), evaluator.family.size + 1
        joins = self.grows and count <= POOLED_ROWS
        each = max(ask.count, LEAST_DRAWS, verdicts.ROW_INFLATION * ask.aim) / count
        if joins:
            each = max(each, fitting(MOST_VALUES, _ANCHORS * count * size, 1, _ROW_DRAWS))
        states = max(math.ceil(each / chains_for(count)), LEAST_STATES)
        with precision(evaluator.x64):
            run = row_chains(self.programs.batched, np.array(psi), rows, states, allowance, rng)
        self.gradients += allowance.spent
        draws = np.dstack([run.values, rows[:, None].repeat(run.values.shape[1], axis=1)])
        values = draws.reshape(-1, size)
        ess = len(values) / run.inflation
        if joins and not run.problems:
            centre = np.append(run.values.mean(axis=(0, 1)), 0)
            offsets = (draws - centre).astype(np.float32)
            self._join(Anchor(psi, centre, offsets, ess, Tuning(), False, allowance.spent))
        stage = self._stage(values, np.full(len(values), 1 / len(values)), ess, count)
        return stage._replace(problems=run.problems)

    def _equal(self, stage: Stage, count: int, rng: np.random.Generator) -> Stage:
        """Each row's draws lie together, so systematic resampling gives every row its share."""
        assert stage.weights is not None
        return stage.take(picks(stage.weights, count, rng))

    def _constrain(self, psi: np.ndarray, stages: list[Stage], sites: Sequence[str]) -> Draws:
        return self.programs.constrain(psi, stages[0].values, sites)
