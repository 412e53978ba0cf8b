"""Small versions of benchmarks/any_model.py: fewer steps, and fewer values of psi."""

import numpy as np
import pytest

import any_model
from hard_models import CASES


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
@pytest.mark.parametrize(
    "name",
    [
        "far_and_narrow",
        "collinear",
        "funnel",
        "simplexes",
        "precision_matrix",
        "quantile_loss",
        "two_rates",
    ],
)
def test_every_marginal_is_within_a_tenth_of_an_sd(name):
    case = CASES[name]()
    fitted = any_model.fit(case, train={"steps": 4000}, flow={"layers": 1})
    error, where = any_model.worst_error(case, fitted, count=2)
    assert error < any_model.TARGET, where


def test_a_support_that_depends_on_a_latent_is_obeyed():
    case = CASES["moving_support"]()
    fitted = any_model.fit(case, train={"steps": 1000}, flow={"layers": 1})
    assert any_model.worst_error(case, fitted)[0] < any_model.TARGET
    for method in ("vmp", "nuts"):
        draws = fitted.sample(4000, method=method)
        assert np.all((draws["x"] < draws["y"]) & (draws["y"] < draws["x"] + 1))
