"""NUTS, its diagnostics, and the distances to it."""

import json

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil
import pytest
from scipy import optimize, spatial, stats

from benchmarks.cases import hpv_exact
from survey_case import ROOT, error
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.frontends.numpyro import checked_problem, target_of
from vmp_ray.inference.checks.distances import Yardstick
from vmp_ray.inference.draws.scalars import concatenate
from vmp_ray.inference.draws.sketch import sketch, sketch_distance
from vmp_ray.inference.samplers.convergence import assess
from vmp_ray.inference.samplers.nuts import Chain
from vmp_ray.inference.settings import FlowSettings, NutsSettings
from vmp_ray.questions.comparison.costs import break_even
from vmp_ray.store.export import draws_table
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

PUBLISHED = ROOT.parent / "shared/reference/hpv_exact.json"


def chains_of(values, divergences=0, halfway=None):
    """Each chain's values double as the ends of its short chains."""
    halfway = values[:, ::-1] if halfway is None else halfway
    return [
        Chain({"x": x}, divergences, len(x), half[:, None], x[:, None])
        for x, half in zip(values, halfway, strict=True)
    ]


def worst_error(scalars, truth):
    return max(
        np.abs(np.quantile(scalars[name], hpv_exact.LEVELS) - truth["quantiles"][name]).mean() / sd
        for name, sd in truth["sd"].items()
    )


@pytest.fixture(scope="module")
def hpv_sampler():
    _, problem = read_inputs("hpv")
    return Engine(problem).sampler(FlowSettings())


@pytest.mark.fit
@pytest.mark.slow
def test_nested_nuts_matches_quadrature_on_hpv(hpv_sampler):
    psi = np.array([0.1, 1, 1])
    chains = [hpv_sampler.chain(psi, NutsSettings(), seed) for seed in range(4)]
    draws = draws_table(concatenate(chain.draws for chain in chains))
    assert worst_error(draws, hpv_exact.summary(*psi, count=20_000)) < 0.06
    assert assess(chains, ["delta", "theta1", "theta2"]).problems == ()


@pytest.mark.slow
def test_no_chain_sticks_on_an_exponential_wall(hpv_sampler):
    # Without the guard, about one chain in 25 accepts an overflowed energy during warm-up.
    psi, settings = np.array([0.02, 0.97, 14]), NutsSettings(draws=100, warmup=200)
    assert max(hpv_sampler.chain(psi, settings, seed).divergences for seed in range(60)) < 5


@pytest.mark.slow
def test_a_hundred_chains_compile_nothing_more_and_hold_no_memory(hpv_sampler):
    settings, clock = NutsSettings(draws=100, warmup=200), Stopwatch()
    hpv_sampler.chain(np.ones(3), settings, 0)
    before = psutil.Process().memory_info().rss
    with clock.running():
        for seed in range(100):
            hpv_sampler.chain(np.array([seed / 100, 1, 1]), settings, seed)
    assert clock.timing.compiled == ()
    assert psutil.Process().memory_info().rss - before < 50e6


@pytest.mark.fit
def test_short_chains_that_share_a_step_suit_targets_of_many_widths():
    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        local = numpyro.sample("local", dist.Normal(0, scale).expand([3]))
        numpyro.sample("y", dist.Normal(local, 1), obs=np.zeros(3))

    problem = checked_problem(
        target_of(model, {}, {"eta": 0.0}, {"eta": ["y"]}, ["local"]), {"eta": 0.0}, x64=True
    )
    sampler = Engine(problem).sampler(FlowSettings())
    draws = sampler.chain(np.zeros(0), NutsSettings(draws=32_000, thin=1), 0).draws
    scores = draws["local"] * np.sqrt(1 + draws["scale"][:, None] ** -2)
    narrowest = scores[draws["scale"] < np.quantile(draws["scale"], 0.1)]
    assert error(scores.ravel(), stats.norm) < 0.03
    assert error(narrowest.ravel(), stats.norm) < 0.08


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the independent HPV reference is absent")
def test_our_quadrature_matches_an_independent_one():
    truth = json.loads(PUBLISHED.read_text())["points"][1]
    scalars, log_evidence = hpv_exact.draw(**truth["psi"], count=20_000)
    assert log_evidence == pytest.approx(truth["log_evidence"], abs=0.01)
    assert worst_error(scalars, truth) < 0.035


def test_r_hat_and_ess_match_arviz():
    values = np.random.default_rng(0).standard_t(3, (4, 1000))
    values[:, 1:] += 0.7 * values[:, :-1]
    values[0] += 0.3
    found = assess(chains_of(values), ["x"])
    assert found.r_hat == pytest.approx(float(arviz.rhat(values)), abs=0.001)
    assert found.ess == pytest.approx(float(arviz.ess(values)), rel=0.25)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda x: chains_of(x + np.array([[0], [0], [0], [1]])), "R-hat"),
        (lambda x: chains_of(x * np.array([[1], [1], [1], [3]])), "R-hat"),
        (lambda x: chains_of(np.repeat(x[:, ::25], 25, axis=1)), "ESS"),
        (lambda x: chains_of(x, divergences=5), "20 transitions diverged"),
        (lambda x: chains_of(x, halfway=x[:, ::-1] + 0.2), "doubling the short chains"),
        (lambda x: chains_of(x, halfway=x), "stuck"),
    ],
)
def test_each_kind_of_unconverged_reference_is_flagged(spoil, problem):
    values = np.random.default_rng(0).normal(size=(4, 1000))
    assert assess(chains_of(values), ["x"]).problems == ()
    assert problem in "; ".join(assess(spoil(values), ["x"]).problems)


def test_distances_match_scipy():
    rng = np.random.default_rng(0)
    chains = rng.normal([1000, 0, 5], [0.01, 3, 0], (2, 200, 3))
    floor = Yardstick(chains).floor()
    first, second = chains[..., :2] / chains[..., :2].std(axis=(0, 1))
    marginal = [stats.wasserstein_distance(a, b) for a, b in zip(first.T, second.T, strict=True)]
    np.testing.assert_allclose(floor.marginal, [*marginal, np.nan], rtol=1e-6)
    cost = spatial.distance.cdist(first, second, "sqeuclidean")
    assert floor.joint == pytest.approx(np.sqrt(cost[optimize.linear_sum_assignment(cost)].mean()))


def test_exact_draws_sit_at_the_floor_and_shifted_ones_at_their_shift():
    rng = np.random.default_rng(0)
    chains, sample = rng.normal(0, 4, (4, 2000, 2)), rng.normal([0, 2], 4, (4000, 2))
    yardstick = Yardstick(chains)
    noise = 4 * np.sqrt(2 / 4000)
    np.testing.assert_allclose(yardstick.distances(sample).marginal, [0, 0.5], atol=noise)
    assert np.all(yardstick.floor().marginal < noise)
    assert sketch_distance(sketch(sample), sketch(chains[0])) == pytest.approx(0.25, abs=noise)


def test_break_even_is_the_first_count_at_which_amortising_is_cheaper():
    assert break_even(30, 1, 4) == 11
    assert break_even(30, 4, 4) == np.inf
