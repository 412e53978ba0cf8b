"""Where upstream variables go, and what is refused, with no fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from vmp_ray import InputError, TrustWarning
from vmp_ray.api.planning import live_plan
from vmp_ray.binding.inputs import as_given
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.sweep.validation import parse_sweep

RNG = np.random.default_rng(0)
A, X = RNG.uniform(size=(5, 3)), RNG.normal(size=(5, 4))
TABLE = pd.DataFrame({"farm": ["oak", "ash", "elm", "oak"], "y": [1.0, 2, 3, 4]})
LEVELS = {"farm": ["ash", "elm", "oak"]}


def by_site(farm, y, c=1.0):
    with numpyro.plate("farms", 3):
        a = numpyro.sample("a", dist.Beta(c, 1))
    numpyro.sample("z", dist.Normal(a.sum()), obs=1.0)
    numpyro.deterministic("seen", a[farm])
    numpyro.sample("y", dist.Normal(a[farm] + numpyro.sample("b", dist.Normal())), obs=y)


def by_argument(farm, y, a):
    numpyro.deterministic("seen", a[farm])
    numpyro.sample("y", dist.Normal(a[farm] + numpyro.sample("b", dist.Normal())), obs=y)


def by_column(x, y):
    numpyro.deterministic("seen", jnp.asarray(x))
    mean = jnp.reshape(x, (len(y), -1)).sum(axis=1) * numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(mean), obs=y)


def problem_of(model, upstream, data=TABLE, **sections):
    sweep = parse_sweep({"model": "function", "upstream": "given", **sections})
    return live_plan(sweep, model, data, (), as_given, upstream)[0].problem


def value_at(problem, row, site="seen"):
    with precision(True):
        run = problem.target.at_row(row).model.run({}, problem.domain.median)
        return np.asarray(run.value(site))


@pytest.mark.parametrize("model", [by_site, by_argument])
def test_labels_in_another_order_are_matched_by_name(model):
    problem = problem_of(model, dict(zip(["a[oak]", "a[elm]", "a[ash]"], A.T, strict=True)))
    assert value_at(problem, 3) == pytest.approx(A[3, [0, 2, 1, 0]])
    assert problem.labels["a"] == {0: ["ash", "elm", "oak"]}


def test_positions_that_are_matched_to_a_text_columns_codes_are_doubted():
    with pytest.raises(TrustWarning, match="depends on the order of the labels of 'farm'"):
        problem_of(by_site, {"a": A})


def test_a_hierarchy_beside_an_imputed_column_is_not_doubted():
    problem = problem_of(lambda farm, x, y: by_site(farm, y - x), {"x": X})
    assert not problem.doubts
    assert problem.labels["a"] == {0: ["ash", "elm", "oak"]}


def test_labels_follow_the_rows_of_a_column_that_the_model_does_not_read():
    table = TABLE.assign(farm=["oak", "ash", "elm", "yew"])
    upstream = dict(zip(["x[yew]", "x[elm]", "x[ash]", "x[oak]"], X.T, strict=True))
    assert value_at(problem_of(by_column, upstream, table), 2) == pytest.approx(X[2, ::-1])


def test_an_imputed_column_takes_its_place_under_another_name_or_in_a_matrix():
    table = TABLE.assign(age=[1, 2, 3, 4], bmi=np.nan)
    renamed = problem_of(by_column, {"bmi": X}, table, columns={"x": "bmi"})
    assert value_at(renamed, 4) == pytest.approx(X[4])
    matrix = problem_of(by_column, {"bmi": X}, table, columns={"x": ["age", "bmi"]})
    assert value_at(matrix, 4) == pytest.approx(np.c_[table["age"], X[4]])


def test_a_first_row_of_whole_numbers_does_not_round_the_others():
    values = np.vstack([np.arange(4), X])
    assert value_at(problem_of(by_column, {"x": values}), 1) == pytest.approx(X[0])


def test_unread_variables_get_a_note_and_are_carried_if_they_can_be(caplog):
    others = {"tau": A[:, 0], "log_lik": np.zeros((5, 2001)), "gappy": [np.nan] * 5}
    problem = problem_of(by_argument, {"a": A, **others}, levels=LEVELS)
    assert problem.target.outline.upstream == ["a", "tau", "upstream_row"]
    assert "does not read 'tau', 'log_lik', 'gappy'" in caplog.text
    assert "will not carry 'log_lik', 'gappy'" in caplog.text


def test_draws_of_a_site_that_the_model_computes_are_doubted():
    with pytest.raises(TrustWarning, match="computes that site itself"):
        problem_of(by_argument, {"a": A, "seen": X}, levels=LEVELS)


def plainly(x, y):
    by_column(np.exp(x), y)


def with_gap(values):
    return np.where(values == values.flat[7], np.nan, values)


RATE = {"hyperparameters": {"eta": "Uniform(0, 1)"}}
KNOWN = np.where([True, False, False, False], 1.0, X)
MOVE = "would have to move the upstream draws"


@pytest.mark.parametrize(
    ("model", "upstream", "sections", "message"),
    [
        (by_site, {"other": A}, {}, "reads nothing of the upstream draws.* 'other'"),
        (
            by_site,
            {"a": X},
            {},
            r"each draw of 'a' has the shape \(4,\), but that site has .*\(3,\)",
        ),
        (by_column, {"x": A}, {}, r"each upstream draw of 'x' has the shape \(3,\)"),
        (by_site, {"a": A + 0.5}, {}, "row 0 of 'a' is outside the support"),
        (by_site, {"a": with_gap(A)}, {}, "'a' has a gap or an infinity in row 2"),
        (by_column, {"x": with_gap(X)}, {}, "'x' has a gap or an infinity in row 1"),
        (by_site, {"a": A[:1]}, {}, "'a' has only one row"),
        (by_argument, {"a": A, "y": X[:4]}, {}, "has 4 and 'a' has 5"),
        (
            by_site,
            dict(zip(["a[oak]", "a[elm]", "a[fir]"], A.T, strict=True)),
            {},
            "labels of 'a' are not those of 'farm': only one of them has 'ash', 'fir'",
        ),
        (
            by_column,
            {"x": KNOWN},
            {"data": TABLE.assign(x=2.0)},
            r"'x'\[0\] is 2, but every draw has 1",
        ),
        (
            by_column,
            {"x": A},
            {"data": TABLE.assign(x=2.0)},
            r"but the data: 'x' has the shape \(4,\)",
        ),
        (plainly, {"x": X}, {}, "uses 'x' as plain numbers"),
        (by_site, {"a": A}, {"hyperparameters": {"a.width": "Uniform(1, 2)"}}, MOVE),
        (
            by_site,
            {"a": A},
            {"hyperparameters": {"c": "Uniform(1, 2)"}},
            f"c changes only .*{MOVE}",
        ),
        (by_site, {"a": A}, RATE | {"temper": {"eta": ["z"]}}, f"under eta .*{MOVE}"),
        (by_site, {"a": A}, {"scenarios": {"flat": {"a": "Beta(2, 2)"}}}, MOVE),
        (by_argument, {"a": A}, {"arguments": {"a": [1, 2, 3]}}, MOVE),
        (by_site, {"a": A}, {"simulate": {"count": 5}}, MOVE),
        (by_site, {"a": A}, RATE | {"temper": {"eta": ["y"]}, "local": ["b"]}, "local does not go"),
        (by_site, {"a": A}, {"select": {"criterion": "elbo"}}, "select needs a flow"),
        (by_site, {"a": A}, {"compare": {"methods": ["vp"]}}, "vp needs a flow"),
    ],
)
def test_what_cannot_be_a_cut_is_refused_by_name(model, upstream, sections, message):
    with pytest.raises(InputError, match=message):
        problem_of(model, upstream, levels=LEVELS, **sections)
