"""Runs a simulation study's blocks in this process, without the fit of the real data."""

from types import SimpleNamespace

from vmp_ray.api.planning import live_plan
from vmp_ray.binding.inputs import as_given
from vmp_ray.questions.simulation.question import SimulationQuestion
from vmp_ray.store.rows import frames_of
from vmp_ray.store.units import InMemory
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.validation import parse_sweep
from vmp_ray.units.base import run_here
from vmp_ray.units.engine import Engine

POWER = {"hyperparameters": {"eta": "Uniform(0, 1)"}, "temper": {"eta": ["y"]}}


def planned(model, data, simulate, **sections):
    sweep = parse_sweep({"model": "function", "simulate": simulate, **sections})
    return live_plan(sweep, model, data, (), as_given)[0]


def simulated(model, data, simulate, **sections):
    """As much of an outcome as the verdict reads."""
    plan = planned(model, data, simulate, **sections)
    question, engine = plan.question(SimulationQuestion), Engine(plan.problem)
    state = StudyState(plan, InMemory({}))
    for unit in question.units(state):
        state.put(unit.key, run_here(unit, engine))
    tables, axes = frames_of(question.tables(state)), plan.problem.domain.axes
    return SimpleNamespace(
        sweep=plan.sweep,
        tables=tables,
        manifest=SimpleNamespace(ranges={axis.name: (axis.low, axis.high) for axis in axes}),
        results=SimpleNamespace(
            centre=plan.problem.middle, warnings=question.doubts(state, tables)
        ),
    )
