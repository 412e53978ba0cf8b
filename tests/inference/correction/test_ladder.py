"""Corrected draws, from fits that are too poor to be right by themselves."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import vmp_ray
from survey_case import error
from vmp_ray.inference.correction import chains

pytestmark = pytest.mark.fit
POOR = {"train": {"steps": 1}, "flow": {"family": "mean_field", "width": 4}}


def skewed():
    numpyro.sample("x", dist.Gamma(0.7))
    numpyro.sample("y", dist.Normal(numpyro.sample("z", dist.Normal()), 0.1))


@pytest.fixture(scope="module")
def poor():
    return vmp_ray.fit(skewed, **POOR)


def test_chains_mend_a_skew_and_a_missed_correlation(poor, caplog):
    with pytest.warns(vmp_ray.TrustWarning):
        bare = poor.sample(4000)
    assert error(bare["y"] - bare["z"], stats.norm(0, 0.1)) > 0.5
    draws = poor.sample(20_000, method="auto")
    assert "corrected by chains" in caplog.text
    assert error(draws["x"], stats.gamma(0.7)) < 0.04
    assert error(draws["z"], stats.norm()) < 0.04
    assert error(draws["y"] - draws["z"], stats.norm(0, 0.1)) < 0.04


def test_chains_that_end_their_budget_unconverged_say_so(poor, monkeypatch):
    monkeypatch.setattr(chains, "_BUDGET", 0)
    with pytest.warns(vmp_ray.TrustWarning, match="have not converged.*R-hat"):
        first, second = (poor.sample(10, 3, method="auto") for _ in range(2))
    np.testing.assert_equal(first, second)
