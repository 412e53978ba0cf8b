"""The log evidence and the two gaps, against closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from vmp_ray.api.fit import Fit
from vmp_ray.api.planning import live_plan
from vmp_ray.binding.inputs import as_given
from vmp_ray.reporting.summary import with_error
from vmp_ray.sweep.validation import parse_sweep


def tables(model, points, **sections):
    compare = {"at": points, "methods": ["vp"], "bare": True}
    sweep = {"model": "f", "compare": compare, "flow": {"family": "mean_field", "width": 4}}
    sweep = parse_sweep(sweep | {"train": {"steps": 200}} | sections)
    return Fit.trained(*live_plan(sweep, model, None, [], as_given)).outcome.tables


def correlated():
    shared = sample("shared", dist.MultivariateNormal(0, np.array([[1, 0.8], [0.8, 1]])))
    local = sample("local", dist.Normal().expand([2]))
    sample("y", dist.Normal(shared[0] + local.sum()), obs=1.0)


@pytest.mark.fit
def test_a_mean_field_loses_what_its_correlations_say_in_each_stage():
    sections = {
        "hyperparameters": {"eta": "Uniform(0, 1)"},
        "temper": {"eta": "y"},
        "local": "local",
    }
    found = tables(correlated, [{"eta": 0}, {"eta": 1}], **sections)
    gaps = found["gaps"]
    cut, whole = gaps.query("stage == 1").to_dict("records")
    for row, exact in (cut, 0), (whole, stats.norm.logpdf(1, 0, 2)):
        assert row["log_evidence"] == pytest.approx(exact, abs=4 * row["log_evidence_se"])
        assert row["log_evidence_se"] < 0.03
    assert cut["approximation_gap"] == pytest.approx(-np.log(1 - 0.8**2) / 2, abs=0.06)
    second = gaps.query("stage == 2")  # whose precision is [[2, 1], [1, 2]]
    excess = second["approximation_gap"] + np.log(1 - 0.5**2) / 2
    assert np.all(abs(excess) < 4 * second["approximation_se"] + 0.005)
    assert np.all(second["approximation_se"] < 0.02)
    lacking = gaps["log_evidence"] - gaps["vmp_elbo"]
    np.testing.assert_allclose(gaps["approximation_gap"] + gaps["gap"], lacking)
    means = found["elbos"].groupby(["eta", "stage"])[["vmp_elbo", "vp_elbo"]].mean()
    np.testing.assert_allclose(means, gaps[["vmp_elbo", "vp_elbo"]])


def two_roots():
    sample("y", dist.Normal(sample("root", dist.Normal(0, 3)) ** 2, 0.5), obs=9.0)


@pytest.mark.fit
def test_the_evidence_counts_a_mode_that_every_fit_misses():
    """Importance sampling from the refit would find no gap."""
    (row,) = tables(two_roots, [])["gaps"].to_dict("records")
    assert row["approximation_gap"] == pytest.approx(np.log(2), abs=4 * row["approximation_se"])
    assert row["approximation_se"] < 0.05


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (0.00123, 0.00021, "0.00123 ± 0.00021"),
        (227.4, 12.2, "227 ± 12"),
        (0.001234, np.nan, "0.00123"),
        (np.nan, np.nan, "unknown"),
    ],
)
def test_a_gap_is_printed_with_enough_digits(value, se, text):
    assert with_error(value, se) == text
