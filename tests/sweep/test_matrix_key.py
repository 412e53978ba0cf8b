"""Reading the key `matrix`, and planning its cells."""

import numpy as np
import pytest

import survey_case
from vmp_ray import InputError, audit
from vmp_ray.api.matrix_planning import forecast_of, read_matrix
from vmp_ray.reporting.terminal.matrix import matrix_preview
from vmp_ray.sweep.matrix import Cell
from vmp_ray.sweep.sweep_file import read_tree


def test_the_file_and_the_command_line_cross_keys_in_any_spelling(tmp_path):
    written = "matrix:\n  flow: {width: [8, 48]}\n  train.steps: [5, 6]\n  flow.depth: [1]\n"
    overrides = ["matrix.flow.width=[8,48,96]", "matrix.train=null"]
    overrides += ["matrix.hyperparameters.phi.width=[1, LogUniform(0.2, 5)]"]
    tree = read_tree(survey_case.write(tmp_path, written), overrides)
    assert tree.crossing.values == {
        "flow.width": [8, 48, 96],
        "flow.depth": [1],
        "hyperparameters.phi.width": [1, "LogUniform(0.2, 5)"],
    }
    last = tree.file([*tree.crossing.cells()][-1]).sweep
    assert (last.flow.width, last.flow.depth, last.train.steps) == (96, 1, None)
    assert last.hyperparameters["phi.width"].support == (0.2, 5)
    assert tree.first_sweep.flow.width == 8


def test_a_mapping_may_list_values_as_python_does():
    crossed = {"train.steps": np.array([5, 6]), "train.seed": range(2), "flow.width": (4, 8)}
    assert read_tree({"model": "hpv", "matrix": crossed}).crossing.count == 8


def test_crossed_paths_are_relative_to_where_they_were_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = survey_case.write(tmp_path / "project", "matrix: {data: [a.csv]}\n")
    for overrides, path in ([], "project/a.csv"), (["matrix.data=[b.csv]"], "b.csv"):
        tree = read_tree(sweep, overrides)
        assert tree.file(next(tree.crossing.cells())).data_paths == (tmp_path / path,)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["matrix.flow.widht=[8]"], r"unknown key 'flow.widht'. Did you mean 'width'"),
        (["matrix.flow.width=[]"], "matrix.flow.width is empty"),
        (["matrix.flow.width=[8,0]"], r"in the cell flow.width=0: flow.width is 0"),
        (["matrix.flow.width=[8,8.0]"], "lists 8 more than once"),
        (["matrix.resources.workers=[1,2]"], "cannot be crossed"),
        (["matrix=[1,2]"], "matrix gives each key a list"),
        (["matrix.flow.width=[8]", "flow.width=4"], "flow.width would have no effect"),
        (["matrix.flow=[{depth: 1}]", "matrix.flow.width=[8]"], "which is part of it"),
        (["matrix.train.decay=[0.1]", "search.trials=2"], "search.space varies train.decay"),
        (["matrix.data=[absent.csv]"], "in the cell data=absent.csv: .*absent.csv"),
        (["matrx.flow.width=[8]"], "Did you mean 'matrix'"),
        (
            ["matrix.train.batch=[2]", "matrix.compare.at=[{eta: 1}, {eta: 2}]"],
            r"in the cell train.batch=2, compare.at=\{eta: 2\}: compare: eta=2 is outside",
        ),
    ],
)
def test_a_mistake_is_refused_by_name(overrides, message):
    with pytest.raises(InputError, match=message):
        read_matrix(read_tree("survey", overrides))


def test_a_matrix_needs_ray():
    with pytest.raises(InputError, match="a matrix needs Ray"):
        audit(survey_case.model, survey_case.DATA, overrides=["matrix.train.seed=[0,1]"])


def test_a_cell_s_folder_is_safe_and_does_not_depend_on_the_order_of_the_keys():
    one, other = (
        Cell({"data": "../A b.csv", "model": "m"}),
        Cell({"model": "m", "data": "../A b.csv"}),
    )
    assert one.name == other.name != Cell({"data": "../a b.csv", "model": "m"}).name
    assert not {*"/ "} & {*one.name}


def test_only_a_cell_that_asks_for_nothing_but_a_comparison_is_bare():
    crossed = "matrix.claims=[[], ['phi > 0']]", "compare.methods=[vp]"
    cells = read_matrix(read_tree("survey", crossed)).cells
    assert [set(+cell.plan.counts) for cell in cells] == [
        {"fit", "comparison"},
        {"fit", "comparison", "claim", "diagnosis", "explorer"},
    ]


@pytest.mark.parametrize("widths", [2, 500])
def test_check_counts_what_cells_share_once(widths):
    """Refits depend on the flow but not on the range, and chains on neither."""
    steps = 2 if widths == 2 else 100
    crossed = {
        "flow.width": range(1, widths + 1),
        "train.steps": range(1, steps + 1),
        "hyperparameters.eta": ["Uniform(0, 1)", "Uniform(0, 0.5)"],
    }
    sweep = {"model": f"{survey_case.ROOT}/sweeps/survey.py:model", "matrix": crossed}
    sweep |= {"data": f"{survey_case.ROOT}/sweeps/survey.json", **survey_case.SECTIONS}
    sweep |= {"hyperparameters": survey_case.RHO, "compare": {"grid": {"eta": [0, 0.1, 0.5]}}}
    tree = read_tree(sweep)
    found, cells = forecast_of(tree), 2 * widths * steps
    assert list(found.counts.values()) == [2 * cells, 3 * cells, 12, 0, 3 * cells, widths]
    assert len(matrix_preview(tree.crossing, found)) < 800
