"""From a sweep with a matrix to the plan of each cell, all checked before any work."""

from dataclasses import replace
from pathlib import Path

from vmp_ray.api.planning import tried
from vmp_ray.api.upstream import opened
from vmp_ray.binding.inputs import Completion, Inputs, as_given, inputs_of
from vmp_ray.errors import InputError
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.settings import FlowSettings, TrainSettings
from vmp_ray.store.bundle import read_bundle
from vmp_ray.store.run_directory import stored_data
from vmp_ray.study.forecast import Forecast, forecast
from vmp_ray.study.matrix import MatrixPlan, PlannedCell
from vmp_ray.study.plan import Plan
from vmp_ray.sweep.matrix import Cell
from vmp_ray.sweep.schema import Sensitivity, Sweep
from vmp_ray.sweep.sweep_file import SweepFile, SweepTree


class _Reader:
    """Cells that differ only in how they are fitted and compared have their model read once."""

    def __init__(self, tree: SweepTree, complete: Completion) -> None:
        self._tree, self._complete = tree, complete
        self._readings: dict[str, tuple[Inputs, Problem]] = {}

    def __call__(self, cell: Cell, file: SweepFile | None = None) -> PlannedCell:
        file = file or self._tree.file(cell)
        sweep = _as_gap_study(file.sweep) if self._complete is as_given else file.sweep
        try:
            if (key := _reading_key(sweep)) not in self._readings:
                self._readings[key] = inputs_of(file, stored_data, self._complete, opened)
            inputs, problem = self._readings[key]
            inputs = inputs.fitted_as(sweep)
            return PlannedCell(cell, inputs, tried(Plan.of(inputs, problem)))
        except InputError as error:
            reason = str(error).removeprefix(f"{file.label}: ")
            raise InputError(f"{file.label}: {reason}") from None


def _reading_key(sweep: Sweep) -> str:
    """An audit gives a range to any hyperparameter that is compared."""
    compared = sorted({name for x in sweep.compare.points for name in x}) if sweep.compare else []
    usual = TrainSettings(x64=sweep.train.x64)
    rest = replace(sweep, train=usual, flow=FlowSettings(), search=None, compare=None)
    return repr([rest, compared])


def _as_gap_study(sweep: Sweep) -> Sweep:
    """A cell that asks for a comparison, and for nothing else, measures the bare flow alone."""
    asks_more = sweep.claims or sweep.select or sweep.sensitivity != Sensitivity()
    if asks_more or sweep.scenarios or sweep.leave_out or sweep.upstream:
        return sweep
    if not (sweep.compare and sweep.compare.methods and sweep.compare.bare is None):
        return sweep
    return replace(sweep, compare=replace(sweep.compare, bare=True))


def _check_values(tree: SweepTree) -> None:
    """Each one once, which finds most mistakes without listing every cell."""
    for key in tree.crossing.values:
        for cell in tree.crossing.line(key):
            tree.file(cell)


def read_matrix(tree: SweepTree, complete: Completion = as_given) -> MatrixPlan:
    _check_values(tree)
    files, read = {cell: tree.file(cell) for cell in tree.crossing.cells()}, _Reader(tree, complete)
    return MatrixPlan(tree.name, tree.crossing, [read(*pair) for pair in files.items()])


def sent_matrix(folder: Path) -> MatrixPlan:
    """It was checked before it was sent."""
    (crossing, sent), problems, cells = read_bundle(folder), dict[int, Problem](), []
    for cell, inputs in zip(crossing.cells(), sent, strict=True):
        if id(inputs.data) not in problems:
            problems[id(inputs.data)] = inputs.problem()
        cells.append(PlannedCell(cell, inputs, Plan.of(inputs, problems[id(inputs.data)])))
    return MatrixPlan(sent[0].name, crossing, cells)


def forecast_of(tree: SweepTree) -> Forecast:
    _check_values(tree)
    return forecast(tree.crossing, _Reader(tree, as_given))
