"""How much work a matrix is. A large one is judged from a few of its cells."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from vmp_ray.inference.approximation.family import Family
from vmp_ray.inference.numerics.budget import GRADIENT_COST
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.settings import FlowSettings, NutsSettings
from vmp_ray.inference.training.recipes import Recipe
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.store.units import InMemory
from vmp_ray.study.backlog import Member
from vmp_ray.study.matrix import PlannedCell
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.matrix import Cell, Crossing
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit
from vmp_ray.units.search import Settings, Trial

_ALL_READ, _SAMPLED = 64, 12  # cells
_COMPILING, _ANALYSING = 15, 1.5  # seconds: for each shape, and for a unit that trains nothing
_LEAPFROGS, _LEAPFROG_OPERATIONS = 15, 5e4  # in a move of NUTS, and the overhead of each
_VMPS, _REFITS, _CHAINS, _TRIALS = "VMP fits", "refits", "NUTS chains", "trials"
_ANALYSES, _SHAPES = "comparisons and other analyses", "shapes of flow to compile"

Work = dict[str, dict[Hashable, float]]  # by name, the seconds of each piece


class Forecast(NamedTuple):
    counts: dict[str, float]
    seconds: float
    cells_read: int


def forecast(crossing: Crossing, read: Callable[[Cell], PlannedCell]) -> Forecast:
    known: dict[str, Work] = {}

    def work_of(cell: Cell) -> Work:
        if cell.name not in known:
            known[cell.name] = _work(read(cell))
        return known[cell.name]

    counts, seconds = dict[str, float](), 0.0
    if crossing.count <= _ALL_READ:
        works = list(map(work_of, crossing.cells()))
        for name in works[0]:
            pieces = {piece: x for work in works for piece, x in work[name].items()}
            counts[name], seconds = len(pieces), seconds + sum(pieces.values())
        return Forecast(counts, seconds, len(known))
    first, sampled = next(crossing.cells()), list(map(work_of, _scattered(crossing)))
    moved = {key: work_of(Cell({**first.values, key: x[-1]})) for key, x in crossing.values.items()}
    for name, pieces in work_of(first).items():
        # A key whose ends need the same pieces is taken to need them all along.
        idle = [key for key, work in moved.items() if pieces and work[name].keys() == pieces.keys()]
        cells = crossing.count / np.prod([len(crossing.values[key]) for key in idle])
        counts[name] = cells * np.mean([len(work[name]) for work in sampled])
        seconds += cells * np.mean([sum(work[name].values()) for work in sampled])
    return Forecast(counts, seconds, len(known))


def _scattered(crossing: Crossing) -> Iterator[Cell]:
    """A Latin hypercube."""
    rng = np.random.default_rng(0)
    shares = [(rng.permutation(_SAMPLED) + 0.5) / _SAMPLED for _ in crossing.values]
    for row in zip(*shares, strict=True):
        pairs = zip(crossing.values.items(), row, strict=True)
        yield Cell({key: values[int(share * len(values))] for (key, values), share in pairs})


def _operations(problem: Problem, flow: FlowSettings) -> tuple[float, float]:
    """Of the model's density, and of one draw in training."""
    with precision(problem.x64):
        family = Family(problem.target, flow, problem.local(flow))
        stages = 2 if family.local.is_trained else 1
        return family.budget.density, stages * family.scoring_operations + family.weight_count


def _work(cell: PlannedCell) -> Work:
    plan, operations = cell.plan, cache(partial(_operations, cell.plan.problem))
    member = Member(cell.inputs, StudyState(plan, InMemory({})), RunDirectory(cell.cell.name))

    def training(recipe: Recipe) -> float:
        draws = recipe.train.usual_steps * (recipe.train.batch or 0)
        return GRADIENT_COST * draws * operations(recipe.flow)[1] / ONE_SECOND

    def sampling(nuts: NutsSettings) -> float:
        each = nuts.thin + (nuts.inner_steps if plan.problem.target.has_two_stages else 0)
        gradient = GRADIENT_COST * operations(plan.flow)[0] + _LEAPFROG_OPERATIONS
        return (nuts.warmup + nuts.draws_per_chain * each) * _LEAPFROGS * gradient / ONE_SECOND

    # A search's winner is not known yet, so its fits are priced at the sweep's own settings.
    winners: dict[str, Settings] = {method: {} for method in plan.searches}
    refits = [fit for point in plan.points for fit in plan.fits(point, winners) or []]
    vmps = plan.fits(None, winners) or []
    vmps += [fit for fits in plan.variant_fits(winners).values() for fit in fits]
    chains = [unit for unit in member.state.units() if isinstance(unit, ChainUnit)]
    searched = cell.cell.name if plan.searches else ""
    others = plan.counts.total() - sum(plan.counts[x.kind] for x in (FitUnit, ChainUnit, Trial))
    return {
        _VMPS: {(searched, member.identity(fit)): training(fit.recipe) for fit in vmps},
        _REFITS: {member.identity(fit): training(fit.recipe) for fit in refits},
        _CHAINS: {member.identity(chain): sampling(chain.settings) for chain in chains},
        _TRIALS: {
            (cell.cell.name, key): training(search.recipe({}))
            for search in plan.searches.values()
            for key in search.trial_keys
        },
        _ANALYSES: {(cell.cell.name, number): _ANALYSING for number in range(others)},
        _SHAPES: {member.programs.shape: _COMPILING},
    }
