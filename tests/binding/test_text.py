"""Text reaches the model as its author meant it, or the cause is named."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import plate, sample
from numpyro.distributions.transforms import OrderedTransform

from bound import bound
from vmp_ray import InputError
from vmp_ray.binding.binding import Binding
from vmp_ray.binding.new_rows import new_rows
from vmp_ray.sweep.validation import parse_sweep

Y = [0.3, 1.1, -0.4, 0.8, 2.0, -1.5]
GRADES = ["low", "high", "medium", "low", "medium", "high"]
IN_ORDER = [0, 2, 1, 0, 1, 2]


def observe(mean, y):
    sample("y", dist.Normal(mean), obs=y)


def effects(x):
    with plate("groups", len(np.unique(x))):
        return sample("a", dist.Normal())


def slope(x, y):
    observe(sample("b", dist.Normal()) * x, y)


def groups(x, y):
    observe(effects(x)[x], y)


def ordinal(x, y):
    cuts = sample(
        "cuts", dist.TransformedDistribution(dist.Normal(0, np.ones(2)), OrderedTransform())
    )
    sample("x", dist.OrderedLogistic(sample("b", dist.Normal()) * y, cuts), obs=x)


def walk(x, y):
    observe(sample("a", dist.GaussianRandomWalk(1.0, len(np.unique(x))))[x], y)


def looked_up(x, y):
    slope(np.array([1.0, 10, 100])[x], y)


def contrast(x, y):
    a = effects(x)
    numpyro.deterministic("gain", a[2] - a[0])
    observe(a[x], y)


def varying_slopes(x, y):
    """Another site has the length of the groups by chance."""
    mean, sd = sample("mean", dist.Normal(np.arange(3))), sample("sd", dist.HalfNormal())
    z = sample("z", dist.Normal().expand([2, 3]))
    observe(mean[0] + sd * z[0, x] + (mean[1] + z[1, x]) * np.arange(6), y)


def summing_to_zero(x, y):
    observe(sample("a", dist.ZeroSumNormal(1.0, (3,)))[x], y)


def shares(x, y):
    sample("x", dist.Categorical(sample("p", dist.Dirichlet(jnp.ones(3)))), obs=x)


def one_hot(x, y):
    observe(jax.nn.one_hot(x, 3) @ effects(x), y)


def with_room(x, y):
    observe(sample("a", dist.Normal().expand([5]))[x], y)


def read(model, x, **sections):
    _, data, problem = bound(model, {"x": x, "y": Y}, **sections)
    return data.arguments()["x"], problem.doubts


@pytest.mark.parametrize("model", [slope, ordinal, walk, looked_up, contrast])
def test_an_order_that_matters_is_doubted(model):
    (doubt,) = read(model, GRADES)[1]
    assert "labels of 'x'" in doubt
    assert "'high', 'low', 'medium'" in doubt
    assert "levels: {x: [" in doubt


@pytest.mark.parametrize(
    "model", [groups, varying_slopes, summing_to_zero, shares, one_hot, with_room]
)
def test_interchangeable_labels_keep_their_sorted_codes(model):
    codes, doubts = read(model, GRADES)
    assert (codes.tolist(), doubts) == ([1, 0, 2, 1, 2, 0], ())


@pytest.mark.parametrize(
    ("x", "sections"),
    [
        (GRADES, {"levels": {"x": ["low", "medium", "high"]}}),
        (np.array(GRADES), {"levels": {"x": np.array(["low", "medium", "high"])}}),
        (pd.Categorical(GRADES, ["low", "medium", "high"]), {}),
        (pd.Categorical(list("acbabc"), ordered=True), {}),
        ([10, 30, 20, 10, 20, 30], {"levels": {"x": [10, 20, 30]}}),
    ],
)
def test_levels_or_a_category_settle_the_order(x, sections):
    codes, doubts = read(slope, x, **sections)
    assert (codes.tolist(), doubts) == (IN_ORDER, ())


def test_a_category_that_pandas_sorted_settles_nothing():
    assert read(slope, pd.Series(GRADES).astype("category"))[1]


def test_only_no_and_yes_need_no_levels():
    assert read(slope, ["no", "yes"] * 3)[1] == ()
    assert read(slope, ["no", "Yes"] * 3)[1]
    assert read(slope, ["drug", "placebo"] * 3)[1]


def test_a_second_column_takes_the_levels_of_the_first():
    def model(x, before, y):
        slope(x - before, y)

    data = {"x": GRADES, "before": ["low", "medium"] * 3, "y": Y}
    _, found, problem = bound(model, data, levels={"x": ["low", "medium", "high"]})
    assert (found.values["before"].tolist(), problem.doubts) == ([0, 1] * 3, ())


def test_text_in_a_matrix_is_a_quantity():
    def model(x, y):
        observe(x @ sample("b", dist.Normal().expand([2])), y)

    data, columns = {"arm": ["drug", "placebo"] * 3, "age": Y, "y": Y}, {"x": ["arm", "age"]}
    assert "labels of 'arm'" in bound(model, data, columns=columns)[2].doubts[0]
    _, found, problem = bound(model, data, columns=columns, levels={"arm": ["placebo", "drug"]})
    assert (found.values["x"][:2, 0].tolist(), problem.doubts) == ([1, 0], ())


@pytest.mark.parametrize(
    ("x", "sections", "message"),
    [
        (["no", "yes", "Yes"] * 2, {}, "'Yes', 'yes', which would count as 0, 2"),
        (["no", "yes", "?"] * 2, {}, r"the label '\?'"),
        (["USD 0.5", "USD 10.5"] * 3, {}, "'USD 0.5', which is not a number"),
        (["Mar 01 2024", "Apr 01 2024"] * 3, {}, "holds dates, and the model uses it as a number"),
        (GRADES, {"levels": {"x": ["low", "high"]}}, "'medium' is not among"),
        (GRADES, {"levels": {"x": ["low", "low"]}}, "levels.x: 'low' is listed 2 times"),
        (GRADES, {"levels": {"xx": ["low"]}}, "levels: no column .* Did you mean 'x'"),
    ],
)
def test_a_reading_that_cannot_be_right_is_refused(x, sections, message):
    with pytest.raises(InputError, match=message):
        read(slope, x, **sections)


@pytest.mark.parametrize("twin", ["évora", "Evora", "Évora ", "Évora."])
def test_labels_that_are_nearly_alike_are_doubted_until_they_are_listed(twin):
    x = ["Évora", twin, "Faro"] * 2
    assert "differ only in case, spaces, punctuation or accents" in read(groups, x)[1][0]
    assert read(groups, x, levels={"x": x[:3]})[1] == ()


def test_a_mark_among_words_is_doubted_once():
    (doubt,) = read(groups, ["north", "-", "south"] * 2)[1]
    assert "the label '-', which may stand for a missing value" in doubt
    assert read(groups, ["+", "-", "++"] * 2)[1] == ()


def test_two_ways_to_write_an_accent_are_one_label():
    codes, doubts = read(groups, ["\u00c9vora", "E\u0301vora", "Faro"] * 2)
    assert (codes.tolist(), doubts) == ([0, 0, 1] * 2, ())


def test_an_index_with_gaps_or_fractions_is_named():
    with pytest.raises(InputError, match="'x' has gaps, and the model uses it as an index"):
        read(groups, ["a", None, "b"] * 2, missing=["x"])
    with pytest.raises(InputError, match=r"fractions such as 1\.1, .* under levels"):
        read(groups, [1.1, 1.2, 2.0] * 2)


@pytest.mark.parametrize(
    "is_low",
    [
        lambda x: np.array([word == "low" for word in x]),
        lambda x: pd.Series(x).map({"low": 1.0, "medium": 0.0, "high": 0.0}).to_numpy(),
    ],
)
def test_a_model_that_runs_on_codes_but_reads_words_gets_the_words(is_low):
    assert list(read(lambda x, y: slope(is_low(x), y), GRADES)[0]) == GRADES


def test_levels_reach_a_whole_table_as_a_category_or_are_said_to_have_no_effect():
    def doubts(codes):
        def model(frame):
            slope(np.asarray(codes(frame["x"])), frame["y"].to_numpy())

        table, levels = pd.DataFrame({"x": GRADES, "y": Y}), {"x": ["low", "medium", "high"]}
        _, data, problem = bound(model, table, levels=levels)
        assert data.arguments()["frame"]["x"].cat.codes.tolist() == IN_ORDER
        return problem.doubts

    assert doubts(lambda x: pd.Categorical(x).codes) == ()
    assert "no effect on 'x'" in doubts(lambda x: np.unique(x, return_inverse=True)[1])[0]


def test_a_model_that_makes_its_own_codes_does_not_get_sorted_names():
    def model(groups, y):
        observe(effects(groups)[pd.factorize(groups)[0]], y)

    assert bound(model, {"groups": GRADES, "y": Y})[2].labels == {}


SCHOOLS = pd.DataFrame({"school": ["Oak", "Elm", "Ash", "Fir"], "size": [4.0, 1, 3, 2]})
PUPILS = pd.DataFrame({"school": ["Elm", "Oak", "Ash", "Oak", "Elm", "Ash"], "y": Y})


def two_levels(school, size, y):
    b = sample("b", dist.Normal())
    with plate("schools", len(size)):
        level = sample("level", dist.Normal(b * size))
    observe(level[school], y)


def from_files(folder, *tables, **sections):
    paths = [folder / f"{number}.csv" for number in range(len(tables))]
    for path, table in zip(paths, tables, strict=True):
        table.to_csv(path, index=False)
    binding = Binding(parse_sweep({"model": "function", **sections}), two_levels)
    return binding.problem(binding.read(*paths))


@pytest.mark.parametrize("source", ["files", "mapping", "index", "one table"])
def test_codes_follow_a_table_of_the_groups(source, tmp_path):
    rows = SCHOOLS.assign(y=Y[:4]) if source == "one table" else PUPILS
    if source == "files":
        problem = from_files(tmp_path, PUPILS, SCHOOLS)
    else:
        data = {
            "mapping": {**PUPILS, **SCHOOLS.rename(columns={"school": "name"})},
            "index": {**PUPILS, **SCHOOLS.set_index("school")},
            "one table": rows,
        }
        problem = bound(two_levels, data[source])[2]
    given = problem.target.model.data
    joined = rows[["school"]].merge(SCHOOLS, how="left")
    np.testing.assert_array_equal(given["size"][given["school"]], joined["size"])
    assert (problem.labels, problem.doubts) == ({"level": {0: list(SCHOOLS["school"])}}, ())


def test_a_table_of_groups_that_does_not_fit_is_named(tmp_path):
    with pytest.raises(InputError, match=r"label 'ash', which is not in .*1\.csv.* mean 'Ash'"):
        from_files(tmp_path, PUPILS.replace("Ash", "ash"), SCHOOLS)
    with pytest.raises(InputError, match=r"one order in .* and another in its levels"):
        from_files(tmp_path, PUPILS, SCHOOLS, levels={"school": sorted(SCHOOLS["school"])})
    assert "labels of 'school'" in from_files(tmp_path, PUPILS, SCHOOLS[["size"]]).doubts[0]


DAYS = pd.date_range("2024-03-29", periods=6)


def weekends(x, y):
    slope(np.asarray(pd.to_datetime(x).day_of_week >= 5), y)


def trend(x, y):
    slope((x - np.datetime64("2024-01-01")) / np.timedelta64(1, "D"), y)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (weekends, list(DAYS.strftime("%b %d %Y"))),
        (weekends, list(DAYS.strftime("%Y-%m-%d"))),
        (weekends, list(DAYS.strftime("%d/%m/%y"))),
        (weekends, pd.Series(DAYS.tz_localize("Asia/Tokyo"))),
        (trend, list(DAYS.strftime("%d.%m.%Y"))),
        (trend, list(DAYS.date)),
    ],
)
def test_dates_arrive_as_dates(model, x):
    found, doubts = read(model, x)
    np.testing.assert_array_equal(found, DAYS)
    assert doubts == ()


def test_dates_that_are_an_index_are_coded_in_order_of_time():
    for x in (list(DAYS.strftime("%b %d %Y")), pd.Series(DAYS)):
        codes, doubts = read(walk, x)
        assert (codes.tolist(), doubts) == (list(range(6)), ())


def test_a_day_that_may_be_a_month_is_refused():
    with pytest.raises(InputError, match="'01/02/2024', which may be 2024-01-02 or 2024-02-01"):
        read(weekends, ["01/02/2024", "01/06/2024"] * 3)


@pytest.mark.parametrize("new", ["2025-02-01", "1 February 2025", datetime.date(2025, 2, 1)])
@pytest.mark.parametrize("is_whole", [False, True])
def test_new_rows_may_have_new_dates(new, is_whole):
    table = pd.DataFrame({"x": DAYS.strftime("%b %d %Y"), "y": Y})
    model = (
        (lambda frame: weekends(frame["x"].to_numpy(), frame["y"].to_numpy()))
        if is_whole
        else weekends
    )
    sweep, data, _ = bound(model, table)
    given = new_rows(data, sweep, {"x": [new]}).joined().arguments()
    found = pd.to_datetime(given["frame"]["x"] if is_whole else given["x"])
    assert list(found) == [*DAYS, pd.Timestamp(2025, 2, 1)]


def test_new_rows_are_read_as_the_levels_are_written(tmp_path):
    sweep, data, _ = bound(
        groups, {"x": ["01", "1", "NA"] * 2, "y": Y}, levels={"x": ["1", "01", "NA"]}
    )
    (tmp_path / "new.csv").write_text("x\n01\nNA\n1\n")
    assert new_rows(data, sweep, tmp_path / "new.csv").given["x"].tolist() == [1, 2, 0]


def test_new_dates_are_not_rewritten_in_a_form_that_only_the_model_can_read():
    def model(frame):
        weekends(pd.to_datetime(frame["x"], format="%d/%m/%Y").to_numpy(), frame["y"].to_numpy())

    sweep, data, _ = bound(model, pd.DataFrame({"x": ["01/02/2024", "01/06/2024"] * 3, "y": Y}))
    for new in ("03/04/2024", "13/04/2024"):
        assert (
            new_rows(data, sweep, {"x": [new]}).joined().arguments()["frame"]["x"].iloc[-1] == new
        )
    with pytest.raises(InputError, match="day or the month comes first"):
        new_rows(data, sweep, {"x": ["2024-04-03"]})
