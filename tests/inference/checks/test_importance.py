import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import vmp_ray
from vmp_ray.inference import verdicts
from vmp_ray.inference.checks import probes
from vmp_ray.inference.checks.importance import summarise
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.questions.sensitivity.trust import describe_region


def verdict(size, sd=1.0, shift=0.0):
    """Standard normal draws, checked against a normal target."""
    draws = np.random.default_rng(0).normal(size=(1, 4096, size))
    log_weights = np.sum(draws**2 - ((draws - shift) / sd) ** 2, axis=-1) / 2
    return verdicts.of_weights(summarise(draws, log_weights, size))


@pytest.mark.parametrize("tail", [0.2, 0.6, 1.1])
def test_smoothing_matches_arviz(tail):
    log_weights = tail * np.random.default_rng(0).exponential(size=4000)
    weights, k = smooth(log_weights)
    theirs, their_k = arviz.psislw(log_weights)
    assert k == pytest.approx(float(their_k), abs=1e-6)
    np.testing.assert_allclose(weights, np.exp(theirs), rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"size": 3}, "good"),
        ({"size": 3, "sd": 1.03, "shift": 0.03}, "good"),
        ({"size": 1, "sd": 4}, "doubtful"),
        ({"size": 1, "sd": 0.6}, "doubtful"),  # bounded weights, so k alone would pass it
        ({"size": 1, "shift": 0.4}, "doubtful"),
        ({"size": 1000, "shift": 0.08}, "uninformative"),
        ({"size": 1000, "shift": 1.0}, "doubtful"),
    ],
)
def test_verdicts(case, expected):
    assert verdict(**case) == expected


def test_doubtful_places_are_put_in_words():
    psi = pd.DataFrame([(a, b) for a in (0, 1, 2, 3) for b in (5, 6, 7, 8)], columns=["a", "b"])
    doubtful = (psi["a"] == 0) | ((psi["a"] == 2) & (psi["b"] == 6))
    assert describe_region(psi, doubtful) == "where a is at most 0; at a=2, b=6"


def test_the_limit_on_pareto_k_is_the_published_one():
    assert [round(verdicts.pareto_limit(n), 2) for n in (64, 100, 4096)] == [0.45, 0.5, 0.7]


def test_probes_find_the_whole_shift_of_a_tail_that_plain_draws_understate():
    """A hundredth of the target is four times as wide as the flow, and it is read as a square."""
    noise = np.random.default_rng(0).normal(size=(4096, 2))
    grid = np.linspace(0, 30, 30_001)

    def log_ratio(x):
        return np.log(0.99 + 0.01 * stats.norm.pdf(x, 0, 4) / stats.norm.pdf(x))

    def shift(x, probing=None):
        return summarise(x[None, :, :1] ** 2, log_ratio(x[None, :, 0]), 2, probing).shift

    gap = 0.02 * (stats.norm.sf(grid / 4) - stats.norm.sf(grid))
    exact = np.trapezoid(gap, grid**2) / np.sqrt(3 * (0.99 + 2.56) - 1.15**2)
    far = probes.stretched(noise, 2)
    assert shift(far, probes.log_weights(far, 2)[None]) == pytest.approx(exact, rel=0.25)
    assert shift(noise) < 0.7 * exact


@pytest.mark.fit
def test_label_switching_is_named():
    def mixture():
        means = numpyro.sample("means", dist.Normal(0, 5).expand([2]).to_event(1))
        parts = dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(2)), dist.Normal(means))
        numpyro.sample("y", parts, obs=np.r_[np.linspace(-4, -2, 10), np.linspace(1, 3, 10)])

    with pytest.warns(vmp_ray.TrustWarning, match="label switching.*symmetry"):
        vmp_ray.fit(mixture, train={"steps": 100}, flow={"layers": 1, "width": 4}).sample(
            10, method="vmp"
        )


@pytest.mark.fit
@pytest.mark.slow
def test_a_large_model_is_fitted_and_its_check_called_uninformative():
    counts = np.random.default_rng(0).poisson(1, 400)

    def rates(shape):
        with numpyro.plate("unit", len(counts)):
            rate = numpyro.sample("rate", dist.Gamma(shape, 1))
            numpyro.sample("y", dist.Poisson(rate), obs=counts)

    settings = {"train": {"steps": 300}, "flow": {"family": "mean_field", "width": 8}}
    fitted = vmp_ray.fit(rates, hyperparameters={"shape": "Uniform(2, 6)"}, **settings)
    with pytest.warns(vmp_ray.TrustWarning, match="uninformative"):
        draws = fitted.sample(4000, method="vmp", shape=3)["rate"]
    # A log-normal fit to a gamma has the right mean.
    assert np.abs(draws.mean(axis=0) / ((3 + counts) / 2) - 1).max() < 0.1


def test_a_shift_is_seen_in_a_narrow_posterior_that_is_far_from_0():
    noise = probes.stretched(np.random.default_rng(0).standard_normal((4096, 1)), 1)
    logs, probing = 0.07 * noise.T, probes.log_weights(noise, 1)[None]
    found = summarise((1e6 + 1e-3 * noise)[None], logs, 1, probing)
    assert found.shift == pytest.approx(0.07, abs=0.005)
