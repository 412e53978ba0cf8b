"""How a table's columns become a model's arguments, from files and from frames alike."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from scipy import stats

from bound import at_random_point, problem_of
from vmp_ray import InputError
from vmp_ray.binding.binding import Binding
from vmp_ray.frontends.numpyro.calling import as_argument
from vmp_ray.sweep.validation import parse_sweep

TABLE = pd.DataFrame(
    {
        "region": ["west", "north", "west", "Zed"],
        "x2": [1.0, 2.0, 0.0, 1.0],
        "x1": [0.5, np.nan, 1.5, 2.5],
        "seen": [1, 0, 1, 1],
        "harvest": [0.3, 1.1, -0.4, 0.8],
    }
)
Y = {"columns": {"y": "harvest"}}


@pytest.fixture(params=["frame", "csv", "parquet"])
def bind(request, tmp_path):
    def problem(model, table=TABLE, **sections):
        if request.param == "frame":
            return problem_of(model, table, **sections)
        path = tmp_path / f"plots.{request.param}"
        getattr(table, f"to_{request.param}")(path, index=False)
        binding = Binding(parse_sweep({"model": "function", **sections}), model)
        return binding.problem(binding.read(path))

    return problem


def observe(mean, y):
    sample("obs", dist.Normal(mean), obs=y)


def intercept(y=None, sun=None):
    observe(sample("a", dist.Normal()), y)


def grouped(region, y):
    with plate("regions", len(np.unique(region))):
        a = sample("a", dist.Normal())
    observe(a[region], y)


def matrix(X, y):
    observe(jnp.nan_to_num(X) @ sample("b", dist.Normal().expand([X.shape[1]])), y)


def test_data_that_nothing_observes_are_refused_and_leftovers_are_named(bind, caplog):
    with pytest.raises(InputError, match=r"observes nothing.*columns: \{\w+: "):
        bind(intercept)
    caplog.clear()
    bind(intercept, **Y)
    assert "does not read 'region', 'x2', 'x1', 'seen'" in caplog.text
    assert "argument 'sun' is left at its default, None" in caplog.text


def test_text_becomes_the_codes_of_np_unique_and_names_the_elements(bind):
    problem = bind(grouped, **Y)
    labels, codes = np.unique(TABLE["region"].to_numpy(str), return_inverse=True)
    np.testing.assert_array_equal(problem.target.model.data["region"], codes)
    assert problem.labels == {"a": {0: labels.tolist()}}


def test_a_category_keeps_its_own_order():
    table = TABLE.astype({"region": pd.CategoricalDtype(["west", "north", "Zed"])})
    problem = problem_of(grouped, table, **Y)
    assert problem.target.model.data["region"].tolist() == [0, 1, 0, 2]
    assert problem.labels == {"a": {0: ["west", "north", "Zed"]}}


@pytest.mark.parametrize(("name", "labelled"), [("region", {"a"}), ("first", set())])
def test_of_two_plates_that_fit_only_the_one_of_that_name_is_labelled(name, labelled):
    def model(region, y):
        with plate(name, 3):
            a = sample("a", dist.Normal())
        with plate("second", 3):
            sample("b", dist.Normal())
        observe(a[region], y)

    assert set(problem_of(model, TABLE, **Y).labels) == labelled


def test_labels_that_index_nothing_name_the_rows_in_their_order():
    def model(region, y):
        with plate("region", len(region)):
            observe(sample("a", dist.Normal()), y)

    assert problem_of(model, TABLE[1:], **Y).labels == {"a": {0: ["north", "west", "Zed"]}}


def test_columns_that_name_the_same_things_share_their_codes():
    def model(home, away, y):
        skill = sample("skill", dist.Normal().expand([4]))
        observe(skill[home] - skill[away], y)

    data = problem_of(
        model, {"home": list("BCDB"), "away": list("ABCD"), "y": [1, 2, 3, 4]}
    ).target.model.data
    assert (data["home"].tolist(), data["away"].tolist()) == ([1, 2, 3, 1], [0, 1, 2, 3])


@pytest.mark.parametrize(
    "is_west",
    [
        lambda region: region == "west",
        lambda region: np.isin(region, ["west"]),
        lambda region: np.array([{"west": 1, "north": 0, "Zed": 0}[label] for label in region]),
    ],
)
def test_a_model_that_reads_the_words_gets_the_words(is_west):
    def model(region, y):
        observe(numpyro.deterministic("mean", sample("a", dist.Normal()) * is_west(region)), y)

    draw, _ = at_random_point(problem_of(model, TABLE, **Y))
    np.testing.assert_allclose(draw["mean"], draw["a"] * np.array([1, 0, 1, 0]))


@pytest.mark.parametrize(
    "cells", [["5 kg", "12 kg"], ["5%", "7%"], ["<1", "$2"], ["2024-05-01", "x"]]
)
def test_text_that_looks_like_numbers_never_passes_for_a_quantity(cells):
    def model(x, y):
        observe(x * sample("b", dist.Normal()), y)

    with pytest.raises(InputError, match=r"'x' holds .* which is not a number"):
        problem_of(model, {"x": cells, "y": [1, 2]})
    assert problem_of(grouped, {"region": cells, "y": [1, 2]}).labels == {"a": {0: sorted(cells)}}


def test_a_matrix_has_its_columns_in_the_order_asked_for_and_gaps_need_missing(bind):
    with pytest.raises(InputError, match=r"needs 'X'.*columns: \{X: \"x\*\"\}"):
        bind(matrix, **Y)
    with pytest.raises(InputError, match=r"x1.* is missing.*missing: \[x1\]"):
        bind(matrix, columns={"X": "x*", "y": "harvest"})
    for names, order in (("x*", ["x2", "x1"]), (["x1", "seen"], ["x1", "seen"])):
        data = bind(matrix, columns={"X": names, "y": "harvest"}, missing=["x1"]).target.model.data
        np.testing.assert_array_equal(data["X"], TABLE[order])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"columns": {"harvest": "y"}}, "no argument 'harvest'. Write ARGUMENT: COLUMN"),
        ({"columns": {"y": "harvets"}}, "columns.y: no column .* Did you mean 'harvest'"),
        ({"columns": {"X": "w*"}}, r"columns.X: no column .* matches 'w\*'"),
        ({"columns": {"X": []}}, "columns.X: give a column's name"),
        ({"columns": {"X": ["x2", "region"]}}, "'region' is text with more than two labels"),
        ({"missing": ["soil"]}, "missing: no column .* matches 'soil'"),
        (Y | {"arguments": {"y": 1}}, "'y' is under columns, and is given a value too"),
        (Y | {"arguments": {"X": np.eye(4), "lnik": 1}}, "arguments: the model takes no 'lnik'"),
        ({"hyperparameters": {"X": True}}, "goes under arguments"),
    ],
)
def test_a_bad_key_is_named(sections, message):
    with pytest.raises(InputError, match=message):
        problem_of(matrix, TABLE, **sections)


def test_whole_numbers_become_an_index_or_a_mask_only_where_the_model_needs_it(bind):
    def model(x2, seen, side, weight, y):
        a = sample("a", dist.Normal().expand([3]))
        with handlers.mask(mask=seen):
            observe(weight * a[x2] + a[side], y)

    data = bind(
        model, TABLE.assign(side=[0.0, 1, 1, 0], weight=[1.0, 0, 1, 1]), **Y
    ).target.model.data
    kinds = {name: column.dtype.kind for name, column in data.items()}
    assert kinds == {"x2": "i", "seen": "b", "side": "i", "weight": "f", "y": "f"}


class Yields:
    def model(self, harvest, centre):
        observe(sample("a", dist.Normal(centre)), harvest)

    __call__ = model


def positional(harvest, /, centre):
    Yields().model(harvest, centre)


@pytest.mark.parametrize(
    "model",
    [
        Yields().model,
        Yields(),
        functools.partial(Yields.model, Yields()),
        handlers.scale(scale=1.0)(handlers.seed(rng_seed=0)(Yields().model)),
        positional,
        lambda frame, centre: Yields().model(frame["harvest"].to_numpy(), centre),
        lambda df=None, centre=0: Yields().model(df.harvest.values, centre),
    ],
    ids=["method", "object", "partial", "decorators", "positional", "frame", "optional frame"],
)
def test_a_model_may_be_any_callable_and_may_take_the_whole_table(model):
    draw, density = at_random_point(problem_of(model, TABLE, hyperparameters={"centre": 2}))
    exact = stats.norm.logpdf(draw["a"], 2) + stats.norm.logpdf(TABLE["harvest"], draw["a"]).sum()
    assert density == pytest.approx(exact)


def test_a_whole_table_is_held_to_the_same_rules(bind, caplog):
    def model(frame):
        grouped(frame["region"].to_numpy(), frame["x1"].fillna(0).to_numpy())

    with pytest.raises(InputError, match=r"missing: \[x1\]"):
        bind(model)
    assert bind(model, missing=["x1"]).labels == {"a": {0: ["Zed", "north", "west"]}}
    assert "does not read 'x2', 'seen', 'harvest'" in caplog.text
    with pytest.raises(InputError, match=r"Given the whole table.*KeyError: 'x1'"):
        bind(model, TABLE.drop(columns="x1"))


def test_a_table_is_never_taken_for_the_one_array_that_a_model_lacks():
    with pytest.raises(InputError, match=r"needs 'y'.*columns: \{y: harvest\}"):
        problem_of(lambda y: intercept(y), TABLE[["harvest"]])


def test_a_vector_has_an_axis_for_each_range_and_constants_arrive_as_they_are():
    def model(scale, options):
        assert options == {"link": "log", 3: [None, True]}
        sample("x", dist.Normal(0, scale))

    ranges = {"scale": ["Uniform(1, 2)", 5, "Uniform(3, 4)"]}
    options = {"options": {"link": "log", 3: [None, True]}}
    problem = problem_of(model, hyperparameters=ranges, arguments=options)
    assert problem.domain.names == ("scale[0]", "scale[2]")
    psi = problem.psi({"scale": [1.5, 5, 3]})
    assert psi.tolist() == problem.psi({"scale[2]": 3, "scale[0]": 1.5}).tolist() == [1.5, 3]
    draw, density = at_random_point(problem, psi)
    assert density == pytest.approx(stats.norm.logpdf(draw["x"], 0, [1.5, 5, 3]).sum())
    with pytest.raises(InputError, match=r"scale\[1\] is fixed at 5"):
        problem.psi({"scale": [1.5, 4, 3]})


def test_an_array_argument_behaves_as_numpys_do():
    data = as_argument(np.array([2, 0, 2]))
    assert {data.max() + 1, len(np.unique(data)), data[0], (data - 1).sum()} == {3, 2, 1}
    assert data.at[1].set(5).tolist() == [2, 5, 2]
