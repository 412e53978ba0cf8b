"""The bare flow on the benchmark's hard models, with fewer steps and fewer values of psi."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import vmp_ray
from benchmarks import fits
from benchmarks.cases.hard_models import CASES

pytestmark = pytest.mark.fit


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
@pytest.mark.parametrize(
    "name",
    [
        "far_and_narrow",
        pytest.param("collinear", marks=pytest.mark.slow),
        "funnel",
        pytest.param("simplexes", marks=pytest.mark.slow),
        pytest.param("precision_matrix", marks=pytest.mark.slow),
        "quantile_loss",
        pytest.param("two_rates", marks=pytest.mark.slow),
    ],
)
def test_every_marginal_is_within_a_tenth_of_an_sd(name):
    case = CASES[name]()
    fitted = fits.fit(case, train={"steps": 4000}, flow={"layers": 1})
    error, where = fits.worst_error(case, fitted, count=2)
    assert error < 0.1, where


def test_a_support_that_depends_on_a_latent_is_obeyed():
    case = CASES["moving_support"]()
    fitted = fits.fit(case, train={"steps": 1000}, flow={"layers": 1})
    assert fits.worst_error(case, fitted)[0] < 0.1
    for method in ("vmp", "nuts"):
        draws = fitted.sample(4000, method=method)
        assert np.all((draws["x"] < draws["y"]) & (draws["y"] < draws["x"] + 1))


@pytest.mark.slow
def test_a_spline_flow_stays_finite_on_a_far_and_narrow_posterior():
    def model():
        numpyro.sample("x", dist.Normal(1000, 0.01).expand([2]))

    fitted = vmp_ray.fit(model, train={"steps": 300}, flow={"family": "spline", "layers": 2})
    record = fitted._fit.records[fitted._fit.vmp_key]
    assert all(np.isfinite(list(row.values())).all() for row in record.meta["history"])
    assert all(np.isfinite(array).all() for array in record.arrays.values())
    draws = fitted.sample(10_000, method="vmp")["x"]
    np.testing.assert_allclose(
        [(draws.mean() - 1000) / 0.01, draws.std() / 0.01], [0, 1], atol=0.04
    )
