"""Stage two for data that no flow has seen, given draws of the shared sites.

The proposal comes from quadrature, or else is a Gaussian that is fitted to these data. It is then
checked and corrected as a flow's draws are.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vmp_ray.inference.approximation.auto_settings import chosen_flow
from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.approximation.family import Approximation
from vmp_ray.inference.checks import importance
from vmp_ray.inference.draws.scalars import concatenate
from vmp_ray.inference.numerics.compiling import in_chunks, precision
from vmp_ray.inference.posterior.answer import Answer, Ask, Stage
from vmp_ray.inference.posterior.need import Need
from vmp_ray.inference.posterior.posterior import Posterior, Programs
from vmp_ray.inference.preconditioner.design import preconditioner_given
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.settings import FlowSettings

# A costly grid serves several draws, so that it is built this often at least, or for so long.
_LEAST_GRIDS, _GRID_SECONDS = 256, 4


class Inferred(NamedTuple):
    posterior: Posterior
    answer: Answer
    shared_draws: int  # that were used
    has_other_modes: bool


def evaluator_for(problem: Problem, fitted: FlowSettings) -> Evaluator:
    """It uses quadrature, on the same grid, if the fit did."""
    flow = FlowSettings(family="mean_field")
    if fitted.local == "grid" and problem.plate:
        flow = replace(flow, local="grid", grid=fitted.grid, splits=fitted.splits)
    return Evaluator(problem, chosen_flow(problem, flow))


def inferred(
    problem: Problem,
    evaluator: Evaluator,
    point: Point,
    shared: np.ndarray,
    ask: Ask,
    rng: np.random.Generator,
) -> Inferred:
    """There must be as many shared draws as are asked for, and enough to judge chains by."""
    family, psi, count = evaluator.family, np.array(point, dtype=float), ask.count
    with precision(evaluator.x64):
        fitter = family.local.gaussian_fitter() if family.local.is_trained else None
        preconditioner, has_other_modes = preconditioner_given(fitter, problem.domain, psi, shared)
    fit = Fitted(evaluator, Approximation({}, preconditioner))
    posterior = Posterior(fit, Programs(evaluator, family.local.gaussian_fitter))
    checks = importance.stage_two(fit, psi, shared)
    need = Need(checks, None, ["flow", *(posterior.correction_for(x, count) for x in checks)])
    if posterior.affordable(2, need.corrections[-1], ask) == "flow" and family.local.jumps:
        shared = shared[: evaluator.budget.drawn(count, _GRID_SECONDS, _LEAST_GRIDS)]
        stage = Stage(_from_grids(evaluator, psi, shared, count, rng), "flow")
    else:
        stage = posterior.local(point, need.corrections[-1], shared, ask, rng)
        shared, stage = shared[:count], stage._replace(values=stage.values[None, :count])
    draws = concatenate(evaluator.constrain(psi, shared, x, ask.sites) for x in stage.values)
    draws = {site: values[:count] for site, values in draws.items()}
    answer = Answer(draws, need, [Stage(shared, "flow"), stage])
    return Inferred(posterior, answer, len(shared), has_other_modes)


def _from_grids(
    evaluator: Evaluator, psi: np.ndarray, shared: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(repeats, shared draws, local values)."""
    family, budget = evaluator.family, evaluator.budget
    shape = len(shared), -(-count // len(shared)), family.target.local.size
    draw = budget.jit(budget.map(partial(family.local.repeated_draws, psi)))
    with precision(evaluator.x64):
        found = in_chunks(draw, budget.row, shared, rng.standard_normal(shape, dtype=np.float32))
    return np.swapaxes(found, 0, 1)
