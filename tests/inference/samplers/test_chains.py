"""The tuned chains, on densities that NumPy gives in closed form."""

import numpy as np
import pytest
from scipy import stats

from survey_case import error
from vmp_ray.inference import verdicts
from vmp_ray.inference.checks import probes
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.chains import long_chains
from vmp_ray.inference.samplers.hmc import Path, Space, state_at
from vmp_ray.inference.samplers.metric import fisher_metric
from vmp_ray.inference.samplers.tuning import Tuner, Tuning


def run(score, size, tuning, gradients=1e6, seed=0):
    space, rng = Space(lambda x, _: (*score(x), x)), np.random.default_rng(seed)
    first, allowance = rng.standard_normal((512, size)), Allowance(gradients)
    candidates = state_at(space, first, first[:, :0])
    return long_chains(space, candidates, (64, 64), size, 2048, tuning, allowance, rng), allowance


def test_the_metric_of_a_normal_is_its_covariance_from_any_draws():
    rng = np.random.default_rng(0)
    root = np.array([[1e3, 0, 0], [1.0, 0.01, 0], [0, 0, 1e-3]])
    positions = rng.uniform(-1, 1, (512, 3)) @ root.T * 3
    metric = fisher_metric(positions, -positions @ np.linalg.inv(root @ root.T))
    np.testing.assert_allclose(np.linalg.svdvals(metric.whiten(root.T)), 1, rtol=0.05)


@pytest.mark.parametrize("first", [Tuning(), Tuning(0.01, 0.05), Tuning(5, 10)])
def test_a_skewed_target_is_reached_from_a_poor_tuning(first):
    """The logs of ten gamma variables. Rounding decides the tuner's path, and so one run's cost."""

    def score(x):
        return np.sum(2 * x - np.exp(x), axis=1), 2 - np.exp(x)

    runs = [run(score, 10, first, seed=seed) for seed in range(5)]
    found = runs[0][0]
    assert not verdicts.mixing_problems(found.mixing)
    assert max(error(np.exp(x), stats.gamma(2)) for x in found.values.reshape(-1, 10).T) < 0.07
    assert 0.3 < found.tuning.step_size < 1.5
    assert np.median([allowance.spent for _, allowance in runs]) < 300_000


def test_a_long_tuning_wanders_no_further_than_a_short_one():
    """The paths' ends are independent of their momenta, so no length is better than another."""
    rng = np.random.default_rng(0)
    positions = rng.standard_normal((512, 2))
    metric = fisher_metric(positions, -positions)

    def log_length(windows):
        tuner = Tuner(Tuning(), metric, 0.8, windows)
        for start, end, momentum in rng.standard_normal((10 * windows, 3, 16, 2)):
            tuner.update(start, Path(end, momentum, np.ones(16), np.full(16, 0.8), 0))
        return np.log(tuner.final.length)

    short, long = (np.std([log_length(windows) for _ in range(50)]) for windows in (1, 16))
    assert long == pytest.approx(short, rel=0.45)  # three standard errors


def test_a_funnel_that_the_chains_cannot_cross_is_a_problem():
    def score(x):
        v, squares = x[:, 0], np.sum(x[:, 1:] ** 2, axis=1)
        slope = -v / 9 - 25 + squares * np.exp(-v) / 2
        gradient = np.column_stack([slope, -x[:, 1:] * np.exp(-v)[:, None]])
        return -(v**2) / 18 - 25 * v - squares * np.exp(-v) / 2, gradient

    found, allowance = run(score, 51, Tuning(), 200_000)
    assert verdicts.mixing_problems(found.mixing)
    assert allowance.left > -20_000


@pytest.mark.parametrize("columns", [3, 700])
def test_probes_reach_every_latent_and_stand_for_plain_noise(columns):
    plain = np.random.default_rng(0).standard_normal((1024, columns))
    noise = probes.stretched(plain, columns)
    assert (noise != plain).any(axis=0).all()
    weights = np.exp(probes.log_weights(noise, columns))
    assert weights.mean() == pytest.approx(1, abs=0.04)
    assert weights @ np.mean(noise**2, axis=1) / weights.sum() == pytest.approx(
        1, abs=0.3 / columns**0.5
    )
