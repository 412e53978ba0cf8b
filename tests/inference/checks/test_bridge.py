"""Bridge sampling between normals, whose normalisers are known."""

import numpy as np
import pytest
from scipy import stats

from vmp_ray.inference.draws.bridge import log_normaliser


def estimate(rng, size, shift=0.0):
    """The target is a standard normal times exp(1000), and the fit is half as wide."""

    def log_weights(x):
        return 1000 + np.sum(stats.norm.logpdf(x) - stats.norm.logpdf(x, shift, 0.5), axis=-1)

    chains = rng.normal(size=(8, 64, size)).repeat(2, axis=0)
    return log_normaliser(
        log_weights(rng.normal(shift, 0.5, (2000, size))), log_weights(chains), 512
    )


def test_it_has_no_bias_and_a_true_error_where_importance_weights_have_no_variance():
    values, errors = np.array([estimate(x, 5) for x in np.random.default_rng(0).spawn(200)]).T
    assert values.mean() == pytest.approx(1000, abs=4 * values.std() / 200**0.5)
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


def test_samples_that_do_not_overlap_give_no_figure():
    assert np.isnan(estimate(np.random.default_rng(0), 1, shift=7.0)).all()
