"""Fits side by side, against the closed form of a normal mean."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import vmp_ray

pytestmark = pytest.mark.fit


def model(y, centre):
    sample("y", dist.Normal(sample("mu", dist.Normal(centre))), obs=y)


@pytest.fixture(scope="module")
def fits():
    return (
        vmp_ray.fit(model, {"y": [2.0]}, {"centre": "Uniform(-2, 2)"}, claims="mu > 1"),
        vmp_ray.fit(model, {"y": [4.0]}, {"centre": "Uniform(1, 3)"}),
        vmp_ray.fit(model, {"y": [2.0]}, {"centre": -1}),
    )


def test_each_is_drawn_at_the_values_that_only_the_other_stored(fits):
    found = vmp_ray.compare(*fits[:2])
    assert set(found.tables["settings"]["setting"]) == {"data", "hyperparameters.centre", "claims"}
    rows, claims = found.tables["posteriors"], found.tables["claims"]
    assert list(zip(rows["centre"], rows["drawn"], strict=True)) == [
        *((2, False), (2, False), (1, True), (1, False))
    ]
    means = (rows["centre"] + [2, 4, 2, 4]) / 2
    np.testing.assert_allclose(rows["mean"], means, atol=0.05)
    np.testing.assert_allclose(rows["shift"], [0, 2**0.5] * 2, atol=0.1)
    np.testing.assert_allclose(claims["probability"], stats.norm(means, 0.5**0.5).sf(1), atol=0.01)
    assert "mu > 1" in str(found)


def test_a_range_is_held_where_the_other_run_fixes_it(fits):
    rows = vmp_ray.compare(fits[0], fits[2]).tables["posteriors"]
    assert rows["centre"].tolist() == [-1, -1]
    np.testing.assert_allclose(rows["mean"], 0.5, atol=0.05)


@pytest.mark.parametrize(
    ("runs", "at", "message"),
    [
        ([0], None, "two runs or more"),
        ([1, 2], None, "no value of centre in common"),
        ([0, 1], {"centre": 0}, r"fit \(2\): centre=0 is outside"),
        ([0, 1], {"center": 1}, "Did you mean 'centre'"),
    ],
)
def test_what_cannot_be_compared_is_refused(fits, runs, at, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        vmp_ray.compare(*(fits[number] for number in runs), at=at)
