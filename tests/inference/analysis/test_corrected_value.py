"""Criteria of a flow that is far off, against the closed forms of a Poisson rate."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import vmp_ray

pytestmark = [pytest.mark.fit, pytest.mark.slow]
COUNTS, SHAPE = np.array([0, 0, 1]), 0.3


@pytest.fixture(scope="module")
def poor():
    def model(y, shape):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(shape))), obs=y)

    settings = {"train": {"steps": 100}, "flow": {"family": "mean_field", "width": 4}}
    return vmp_ray.fit(model, {"y": COUNTS}, {"shape": "Uniform(0.2, 1)"}, **settings)


def test_the_pmse_is_exact(poor):
    chosen = poor.select("pmse", "rate", truth=0, hold={"shape": SHAPE})
    assert chosen.corrected
    assert chosen.value == pytest.approx((SHAPE + 1) * (SHAPE + 2) / 16, abs=4 * chosen.se)


def test_the_waic_is_exact(poor):
    chosen, shape = poor.select("waic", hold={"shape": SHAPE}), SHAPE + 1
    variances = shape / 16 + COUNTS * (special.polygamma(1, shape) - 1 / 2)
    exact = np.sum(stats.nbinom.logpmf(COUNTS, shape, 4 / 5) - variances)
    assert chosen.corrected
    assert chosen.value == pytest.approx(exact, abs=4 * chosen.monte_carlo_se)


def test_the_elpd_is_exact(poor):
    chosen = poor.select("elpd", hold={"shape": SHAPE})
    exact = stats.nbinom.logpmf(COUNTS, SHAPE + 1 - COUNTS, 3 / 4).sum()
    assert chosen.corrected
    assert chosen.value == pytest.approx(exact, abs=4 * chosen.monte_carlo_se)
