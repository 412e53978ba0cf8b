"""The start's search for modes."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

from bound import problem_of
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.modes import mixture_at, search


def searched(model, seeds=(0,), **rho):
    problem = problem_of(model, hyperparameters=rho)
    with precision(problem.x64):
        fitter = LocalSites(problem.target).gaussian_fitter()
        return fitter, [search(fitter, problem.domain.landmarks, seed) for seed in seeds]


def two(log_odds):
    """The mode at 0 is the nearer one."""
    modes = dist.Normal(jnp.array([0, -2.0]), 0.1)
    shares = dist.Categorical(logits=jnp.array([0, log_odds]))
    numpyro.sample("x", dist.MixtureSameFamily(shares, modes))


def test_the_best_mode_comes_first_and_one_that_matters_only_at_an_end_is_kept():
    fitter, found = searched(two, range(5), log_odds="Uniform(-1, 60)")
    for modes in found:
        np.testing.assert_allclose(modes.at(0).loc, [[-2], [0]], atol=0.01)
    with precision(True):
        near, far = (mixture_at(found[0], fitter, np.array([odds])) for odds in (-0.5, 30.0))
    np.testing.assert_allclose(near.shares, special.softmax([0, -0.5]), atol=0.01)
    np.testing.assert_allclose(far.fits.loc, [[-2]], atol=0.01)


def test_a_funnel_is_one_mode():
    def funnel(spread):
        numpyro.sample("x", dist.Normal(0, numpyro.sample("sd", dist.LogNormal(0, spread))))

    assert len(searched(funnel, spread="Uniform(0.5, 3)")[1][0].loc) == 1


@pytest.mark.parametrize(("tilt", "is_relabelled"), [(0, True), (1, False)])
def test_swapped_values_are_label_switching_only_if_their_mass_is_always_equal(tilt, is_relabelled):
    def mixture(lean):
        means = numpyro.sample("means", dist.Normal(lean * jnp.array([1, 1 - tilt]), 2).to_event(1))
        parts = dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(2)), dist.Normal(means))
        numpyro.sample("y", parts, obs=np.r_[np.linspace(-4, -2, 10), np.linspace(2, 4, 10)])

    (modes,) = searched(mixture, lean="Uniform(-1, 1)")[1]
    assert (modes.is_relabelled, len(modes.loc)) == (is_relabelled, 2 - is_relabelled)
