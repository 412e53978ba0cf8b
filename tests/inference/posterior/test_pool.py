"""The pool's weights and errors, on exact draws of normals whose normalisers are known."""

import numpy as np
import pytest
from scipy import stats

from vmp_ray.inference.posterior.pool import Anchor, Pool
from vmp_ray.inference.samplers.resampling import coordinated_picks
from vmp_ray.inference.samplers.tuning import Tuning

CHAINS, STATES = 64, 32


def pool_at(means, rng, repeats=1):
    """The density at psi is Normal(psi, 1), times exp(1000 psi). Repeats mimic slow chains."""
    pool = None
    for mean in means:
        offsets = rng.standard_normal((STATES // repeats, CHAINS, 1)).repeat(repeats, axis=0)
        ess = offsets.size / repeats
        anchor = Anchor((mean,), np.array([mean]), offsets, ess, Tuning(), False, 0.0)

        def densities(psi, values=anchor.values[:, 0]):
            return stats.norm.logpdf(values, psi[0]) + 1000 * psi[0]

        pool = (
            pool.with_anchor(anchor, densities)
            if pool
            else Pool([anchor], [densities], np.zeros(1))
        )
    return pool


def test_the_normalisers_are_the_exact_ones():
    means = np.array([0.0, 6.0, 3.0, 1.5, 4.5])  # the second overlaps with none before it
    found = pool_at(means, np.random.default_rng(0)).log_normalisers
    np.testing.assert_allclose(found - found[0], 1000 * means, atol=0.15)


@pytest.mark.parametrize("repeats", [1, 4])
def test_errors_and_effective_sizes_match_the_spread_between_pools(repeats):
    """Halfway between far anchors, most of the error is that of their normalisers."""
    estimates, errors, sizes = [], [], []
    for rng in np.random.default_rng(0).spawn(200):
        pool = pool_at([0.0, 4.0], rng, repeats)
        found, holds = pool.at((2.0,)), pool.values[:, 0] > 2
        estimates.append(found.weights @ holds)
        errors.append(pool.groups.error(found.weights * (holds - estimates[-1])))
        sizes.append(found.ess)
    spread = np.std(estimates)
    assert np.mean(estimates) == pytest.approx(0.5, abs=4 * spread / 200**0.5)
    assert np.mean(errors) == pytest.approx(spread, rel=0.2)  # four errors of the spread
    assert 0.5 / np.mean(sizes) ** 0.5 > 0.8 * spread


def test_a_value_beyond_every_anchor_has_few_effective_draws():
    pool = pool_at([0.0, 1.0], np.random.default_rng(0))
    assert pool.at((0.5,)).ess > 3500
    assert pool.at((5.0,)).ess < 100


def test_picks_follow_the_weights_and_change_little_when_those_do():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(20_000)
    picks = []
    for shift in (0.5, 0.501):
        weights = np.exp(shift * values) / np.exp(shift * values).sum()
        picks.append(coordinated_picks(weights, 4000, np.random.default_rng(1)))
        assert values[picks[-1]].mean() == pytest.approx(weights @ values, abs=4 / 4000**0.5)
    assert len(picks[0]) == 4000
    assert np.isin(*picks).mean() > 0.99


def test_an_anchor_that_hardly_overlaps_the_others_serves_its_own_value():
    """The pool's weights there rest on a normaliser that is all but unknown."""
    pool = pool_at([0.0, 7.0], np.random.default_rng(0))
    found = pool.at((7.0,))
    assert found.ess >= CHAINS * STATES
    assert found.weights @ pool.values[:, 0] == pytest.approx(7, abs=4 / found.ess**0.5)
