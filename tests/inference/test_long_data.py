"""Models whose cost is in their data or their loops."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import vmp_ray
from survey_case import error
from vmp_ray.frontends.numpyro import NumPyroProblem, target_of
from vmp_ray.inference.approximation.auto_settings import chosen
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.numerics.budget import DrawBudget
from vmp_ray.inference.numerics.operations import cost_of
from vmp_ray.inference.psi.domain import Domain
from vmp_ray.inference.settings import FlowSettings, TrainSettings
from vmp_ray.store.migrations import conventions_of


@pytest.mark.fit
@pytest.mark.parametrize("rows", [30_000, 300_000])
@pytest.mark.slow
def test_many_rows_give_the_exact_power_posterior(rows):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 1)), 1), obs=y)

    y = np.random.default_rng(0).normal(3, 1, rows)
    fitted = vmp_ray.fit(model, {"y": y}, {"eta": "LogUniform(0.01, 1)"}, {"eta": ["y"]})
    for eta in (0.01, 1):
        precision = 1 + eta * rows
        truth = stats.norm(eta * y.sum() / precision, precision**-0.5)
        assert error(fitted.sample(10_000, eta=eta)["mu"], truth) < 0.04


def test_the_memory_of_a_batch_does_not_grow_with_the_rows():
    def scratch_bytes(rows):
        def density(x):
            return jnp.sum(jnp.cumsum(jnp.tanh(x * jnp.arange(rows))))

        cost = cost_of(density, 1)
        mapped = DrawBudget(cost.operations, elements=cost.elements).map_model(density)
        return (
            jax.jit(mapped).lower(np.ones((1024, 1))).compile().memory_analysis().temp_size_in_bytes
        )

    assert scratch_bytes(300_000) < 2 * scratch_bytes(30_000)


def test_a_loop_that_ends_when_it_likes_counts_many_times():
    def halved(x):
        return jax.lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, x)

    once, looped = cost_of(lambda x: x / 2, 100), cost_of(halved, 100)
    assert (once.is_open, looped.is_open) == (False, True)
    assert looped.operations > 10 * once.operations


def test_loops_and_products_are_told_from_elementwise_work():
    def summed(x):
        return jax.lax.scan(lambda total, value: (total + value, total), 0.0, x)

    assert cost_of(lambda x: jnp.sum(jnp.exp(x[:, None] - x)), 100).is_elementwise
    assert not cost_of(lambda x: jnp.sum(jnp.exp(np.ones((500, 100)) @ x)), 100).is_elementwise
    assert not cost_of(summed, 100).is_elementwise


def test_every_branch_counts_as_it_does_over_a_batch_of_draws():
    def long(x):
        return jnp.sum(jnp.sin(x[0] * jnp.arange(10_000.0)))

    def branched(x):
        return jax.lax.switch(x[0].astype(int), [long, jnp.sum, lambda y: long(2 * y)], x)

    twice = 2 * cost_of(long, 1).operations
    assert cost_of(branched, 1).operations == pytest.approx(twice, rel=0.01)


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.slogdet,
        jnp.linalg.eigh,
        jnp.linalg.svd,
        jnp.linalg.qr,
        lambda x: jax.scipy.linalg.solve_triangular(x, x),
        lambda x: jax.scipy.linalg.cho_solve((x, True), x),
    ],
)
def test_dense_linear_algebra_grows_as_the_cube(function):
    def operations(n):
        return cost_of(lambda x: function(x.reshape(n, n)), n * n).operations

    assert operations(4000) / operations(2000) == pytest.approx(8, rel=0.1)


def test_an_earlier_format_s_run_keeps_the_batch_in_its_keys():
    def process(y):
        covariance = numpyro.sample("variance", dist.Exponential()) * np.eye(len(y))
        numpyro.sample("y", dist.MultivariateNormal(0, covariance), obs=y)

    def batch(conventions):
        target = target_of(process, {"y": np.zeros(200)}, {}, conventions=conventions)
        problem = NumPyroProblem(target, Domain(()), True)
        return chosen(problem, FlowSettings(), TrainSettings())[1].batch

    assert batch(Conventions()) < batch(conventions_of(width_rule=1)) == 16  # as that release chose
