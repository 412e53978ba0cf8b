"""A large start's correlations, against a closed form."""

import numpy as np
import pytest

from benchmarks.cases import large_cases
from bound import problem_of
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.polynomial import basis
from vmp_ray.inference.training.trainer import Trainer


def start_of(case):
    problem = problem_of(case.model, {"y": case.simulate()}, hyperparameters={"s": 1.0})
    return Trainer(problem).start(LocalSites(problem.target), None, 0, True)


def test_a_dense_regression_starts_with_its_exact_covariance():
    case = large_cases.regression(200)
    start, (mean, covariance) = start_of(case), case.exact(case.simulate(), 1.0)
    with precision(True):
        affine = start.shared.at(basis(np.zeros(0)))._replace(mixing=start.mixing)
        noise, parents = np.vstack([np.zeros(200), np.eye(200)]), np.zeros((201, 0))
        values = np.asarray(affine.forward(noise, parents))
        np.testing.assert_allclose(affine.inverse(values, parents), noise, atol=1e-8)
    rows, sd = (values[1:] - values[0]), np.sqrt(np.diag(covariance))
    assert np.abs((values[0] - mean) / sd).max() < 0.02
    assert np.abs((rows.T @ rows - covariance) / np.outer(sd, sd)).max() < 0.03
    assert affine.log_det == pytest.approx(np.linalg.slogdet(rows)[1])


def test_sparse_dependence_is_left_to_the_flow():
    assert start_of(large_cases.groups(200)).mixing is None
