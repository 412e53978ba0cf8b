"""Log densities from draws, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to
from scipy import stats

from vmp_ray.frontends.numpyro.run import NumPyroRun
from vmp_ray.inference.analysis import marginal_density
from vmp_ray.inference.numerics.compiling import precision

BATCHES, DRAWS = 32, 1024  # as in a selection's final estimate


def scores(prior, draws, truth):
    """The mean over the batches, and its standard error."""

    def free(value):
        site = {"fn": prior, "value": value, "unconstrained": biject_to(prior.support).inv(value)}
        return NumPyroRun({"x": site}).unconstrained("x", truth)

    def batch(values):
        found, groups = jax.vmap(free)(values), marginal_density.point_groups(truth)
        return jnp.concatenate([marginal_density.from_draws(found, group) for group in groups])

    with precision(x64=True):
        found = np.asarray(jax.jit(jax.vmap(batch))(draws))
    return found.mean(axis=0), found.std(axis=0) / np.sqrt(BATCHES)


@pytest.mark.parametrize(
    ("prior", "exact", "truth"),
    [
        (dist.Normal(), stats.norm(1e4, 0.01), 1e4 + 0.01 * np.array([0, 1, -3, 6])),
        (dist.Normal(), stats.t(5), np.array([0, 1, -2.5])),
        (dist.HalfNormal(), stats.gamma(2), np.array([0.2, 1, 5])),
        (dist.Uniform(), stats.beta(2, 8), np.array([0.02, 0.2, 0.5])),
    ],
)
def test_scalars_of_any_support(prior, exact, truth):
    draws = exact.rvs((BATCHES, DRAWS, len(truth)), random_state=0)
    found, se = scores(prior, draws, truth)
    bias = 0.08 * (exact.dist.name != "norm")  # a normal has none
    assert np.all(abs(found - exact.logpdf(truth)) < bias + 4 * se)


def test_a_whole_pair_is_one_point_and_a_lone_value_is_another():
    exact = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    truth = np.array([[np.nan, 2], [0.5, -0.5], [np.nan, np.nan]])
    found, se = scores(dist.Normal(), exact.rvs((BATCHES, DRAWS, 3), random_state=0), truth)
    assert np.all(abs(found - [exact.logpdf(truth[1]), stats.norm.logpdf(2)]) < 4 * se)


def test_each_of_two_modes_has_its_own_height():
    rng = np.random.default_rng(0)
    draws = rng.normal(rng.choice([-5, 5], (BATCHES, DRAWS, 2), p=[0.3, 0.7]))
    found, _ = scores(dist.Normal(), draws, np.array([-5.0, 5.0]))
    np.testing.assert_allclose(found, np.log([0.3, 0.7]) + stats.norm.logpdf(0), atol=0.1)


def test_a_value_outside_the_support_has_the_floor():
    draws = stats.gamma(2).rvs((BATCHES, DRAWS, 1), random_state=0)
    assert scores(dist.HalfNormal(), draws, np.array([-1.0]))[0] == marginal_density.IMPOSSIBLE
