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
from vmp_ray.inference.preconditioner.design import preconditioner_given
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.corrector import Corrected, Corrector, Need, Progress
from vmp_ray.inference.samplers.spaces import Kernels
from vmp_ray.inference.settings import FlowSettings

# A costly grid serves several draws, so that it is built this often at least, or for so long.
_LEAST_GRIDS, _GRID_SECONDS = 256, 4


class Inferred(NamedTuple):
    corrector: Corrector
    corrected: Corrected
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
    psi: np.ndarray,
    shared: np.ndarray,
    sites: list[str],
    count: int,
    rng: np.random.Generator,
    budget: float,
    on_progress: Progress,
) -> Inferred:
    """There must be `count` shared draws at least, and enough to judge chains by."""
    family = evaluator.family
    with precision(evaluator.x64):
        fitter = family.local.gaussian_fitter() if family.local.is_trained else None
        preconditioner, has_other_modes = preconditioner_given(fitter, problem.domain, psi, shared)
    fit = Fitted(evaluator, Approximation({}, preconditioner))
    corrector = Corrector(fit, Kernels(family), family.local.gaussian_fitter, None, lambda: None)
    checks = importance.stage_two(fit, psi, shared)
    needed = [corrector.correction_for(check, count) for check in checks]
    need = Need(checks, None, ["flow", *needed])
    correction = need.corrections[-1] if corrector.corrects(need, budget) else "flow"
    if correction == "flow" and family.local.jumps:
        shared = shared[: evaluator.budget.drawn(count, _GRID_SECONDS, _LEAST_GRIDS)]
        locals_, problems = _from_grids(evaluator, psi, shared, count, rng), []
    else:
        stage = corrector.local(psi, correction, shared, rng, budget, on_progress)
        shared, locals_, problems = shared[:count], stage.values[None, :count], stage.problems
    draws = concatenate(evaluator.constrain(psi, shared, local, sites) for local in locals_)
    found = Corrected({site: draws[site][:count] for site in sites}, need, correction, problems)
    return Inferred(corrector, found, len(shared), has_other_modes)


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
