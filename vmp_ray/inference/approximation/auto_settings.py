"""Fills in the settings that are left to the model: the family, the grid and the batch."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.inference.approximation.family import Family
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.preconditioner.gaussian import MAX_DENSE_SIZE
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.quadrature.plate import MAX_WIDTH, Plate
from vmp_ray.inference.settings import FlowSettings, TrainSettings

_BATCH = 64  # draws in a step, for a model that can afford them
_STEP_OPERATIONS = ONE_SECOND / 500  # so that 8,000 steps and their gradients take about a minute
_CELLS = {1: 64, 2: 24}  # along each axis, by an element's width
_SPLITS = 6  # rounds, which can narrow a cell 729 times
_MAX_SPLIT_OPERATIONS = 2e4  # of one evaluation of the local sites' terms


def chosen_flow(problem: Problem, flow: FlowSettings) -> FlowSettings:
    target = problem.target
    if flow.local == "grid" and not problem.plate:
        raise InputError(
            "flow.local is grid, which needs local sites that are independent along their first "
            f"axis given the shared ones, with at most {MAX_WIDTH} values in each element, and "
            "a model with no discrete latents. Use auto"
        )
    uses_quadrature = flow.local == "grid" or (flow.local == "auto" and problem.has_local_modes)
    if uses_quadrature and (plate := problem.plate):
        with precision(problem.x64):
            splits = _splits(plate) if flow.splits is None else flow.splits
        size = flow.grid or _CELLS[plate.width]
        flow = replace(flow, local="grid", grid=size, splits=splits)
    else:
        flow = replace(flow, local="flow", grid=None, splits=None)
    if flow.family != "auto":
        return flow
    fitted = target.shared.size + (0 if uses_quadrature else target.local.size)
    return replace(flow, family="structured" if fitted > MAX_DENSE_SIZE else "affine")


def _splits(plate: Plate) -> int:
    """Splitting gives each element cells of its own, and so forfeits what sharing them saves."""
    target = plate.target
    terms = partial(plate.terms, values=jnp.zeros((plate.count, plate.width)))
    sizes = target.shared.size, target.psi_size
    operations = model_cost(target, lambda shared, psi: terms(shared, psi=psi), *sizes).operations
    return 0 if plate.broadcasts and operations > _MAX_SPLIT_OPERATIONS else _SPLITS


def chosen_train(problem: Problem, flow: FlowSettings, train: TrainSettings) -> TrainSettings:
    """For a flow that has been chosen."""
    if train.batch:
        return train
    with precision(problem.x64):
        each = Family(problem.target, flow, problem.local(flow)).budget.density
    return replace(train, batch=2 * int(np.clip(_STEP_OPERATIONS / max(each, 1), 2, _BATCH) // 2))


def chosen(
    problem: Problem, flow: FlowSettings, train: TrainSettings
) -> tuple[FlowSettings, TrainSettings]:
    flow = chosen_flow(problem, flow)
    return flow, chosen_train(problem, flow, train)
