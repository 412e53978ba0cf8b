"""The diagnostics of chains, against ArviZ and against chains whose faults are known."""

import arviz
import numpy as np
import pytest
from scipy import signal

from vmp_ray.inference import verdicts
from vmp_ray.inference.samplers.convergence import bulk_and_tail_ess, mixing, nested_r_hat


@pytest.mark.parametrize("drift", [0, 1.5])
def test_bulk_and_tail_ess_are_those_of_arviz(drift):
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    chains = signal.lfilter([1], [1, -0.6], noise) + np.linspace(0, drift, 1000)
    theirs = [arviz.ess(chains, method=method) for method in ("bulk", "tail")]
    np.testing.assert_allclose(bulk_and_tail_ess(chains[..., None]), theirs, rtol=0.05)


@pytest.mark.parametrize("memory", [0, 0.5])
def test_nested_r_hat_measures_what_chains_remember_of_their_starts(memory):
    rng = np.random.default_rng(0)
    starts = np.repeat(rng.normal(size=(400, 1, 1)), 8, axis=0)
    chains = memory * starts + rng.normal(size=(3200, 4, 1))
    expected = 1 + memory**2 + 1 / 32
    assert nested_r_hat(chains, 400) ** 2 == pytest.approx(expected, abs=0.2 * (expected - 1))


def test_nested_r_hat_of_chains_that_share_no_start_compares_their_means():
    rng = np.random.default_rng(0)
    chains = 0.5 * rng.normal(size=(2000, 1, 1)) + rng.normal(size=(2000, 50, 1))
    assert nested_r_hat(chains, 2000) ** 2 == pytest.approx(1 + 0.25 + 1 / 50, abs=0.03)


def test_a_small_distant_mode_that_ranks_hide_is_seen_in_the_mean():
    """A chain draws its mode afresh with a small chance, and the rest of its value every time."""
    rng, share, distance, chance = np.random.default_rng(0), 0.01, 40, 0.08
    is_far = [rng.random(64) < share]
    for _ in range(159):
        is_far.append(np.where(rng.random(64) < chance, rng.random(64) < share, is_far[-1]))
    states = distance * np.array(is_far) + rng.normal(size=(160, 64))
    between = distance**2 * share * (1 - share)
    exact = states.size / (1 + 2 * between / (between + 1) * (1 - chance) / chance)

    found = mixing(states[..., None], divergent=0)
    assert found.mean_ess == pytest.approx(exact, rel=0.5)  # about ten visits decide it
    steady = found._replace(shift=0)  # whether the halves differ is a matter of luck
    assert verdicts.is_well_mixed(steady._replace(mean_ess=np.inf), 1500)
    assert not verdicts.is_well_mixed(steady, 1500)
    assert verdicts.mean_problems(found, 5000)
