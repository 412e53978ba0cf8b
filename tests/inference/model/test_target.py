import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import potential_energy
from scipy import stats

import survey_case
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.frontends.numpyro import target_of
from vmp_ray.frontends.numpyro.sites import run_model
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.psi.rho import Rho

RATE, COUNTS = Rho.of("Uniform", 0, 1), np.array([1, 4, 2])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_stages_match_their_formulas():
    z, y = survey_case.DATA.values()
    target = target_of(
        survey_case.model,
        survey_case.DATA,
        {"eta": RATE, "bias_scale": 2},
        {"eta": ["Y"]},
        ["bias"],
    )
    phi, bias, norm = jnp.array([0.4]), jnp.array([1.2]), stats.norm.logpdf
    trusted = norm(0.4, 0, 10) + norm(z, 0.4, 2).sum()
    prior, suspect = norm(1.2, 0, 2), norm(y, 1.6).sum()
    assert target.stage_one(phi, bias, jnp.array([0.3])) == pytest.approx(
        trusted + prior + 0.3 * suspect
    )
    assert target.stage_one(phi, bias, jnp.array([0.0])) == pytest.approx(trusted)
    assert target.stage_two(phi, bias, jnp.array([0.3])) == pytest.approx(prior + suspect)


def test_every_kind_of_support_matches_numpyro():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("between", dist.Uniform(x, x + 1))
        numpyro.sample("simplex", dist.Dirichlet(jnp.array([1.0, 2, 3])))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        with numpyro.plate("rows", 2, dim=-2), numpyro.plate("columns", 3):
            scale = numpyro.sample("scale", dist.Gamma(2.0, 1.0))
            with numpyro.handlers.scale(scale=0.5), numpyro.handlers.mask(mask=np.eye(2, 3) > 0):
                numpyro.sample("y", dist.Normal(x, scale), obs=np.ones((2, 3)))
        numpyro.factor("loss", -jnp.abs(x))

    target = target_of(model, {}, {})
    vector, empty = jnp.array(np.random.default_rng(0).normal(size=13)), jnp.zeros(0)
    expected = jax.jit(lambda v: -potential_energy(model, (), {}, target.shared.split(v)))(vector)
    assert jax.jit(target.stage_one)(vector, empty, empty) == pytest.approx(float(expected))
    values = jax.jit(target.constrain)(vector, empty, empty)
    assert values["x"] < values["between"] < values["x"] + 1


def test_an_overflowing_likelihood_leaves_no_trace_at_eta_zero():
    target = read_inputs("hpv")[1].target
    evaluate = jax.jit(jax.value_and_grad(target.stage_one, argnums=(0, 1)))
    shared, cut = jnp.full(13, -2.0), jnp.array([0.0, 1, 1])
    value, (gradient, local_gradient) = evaluate(shared, jnp.array([900.0, 9]), cut)
    tame_value, (tame_gradient, _) = evaluate(shared, jnp.zeros(2), cut)
    assert value == tame_value
    np.testing.assert_array_equal(gradient, tame_gradient)
    np.testing.assert_array_equal(local_gradient, 0)
    assert not np.isfinite(evaluate(shared, jnp.array([900.0, 9]), cut.at[0].set(0.1))[0])


def three_outcomes(calls):
    def model():
        calls.append(None)
        x = numpyro.sample("x", dist.Normal())
        for name in "abc":
            numpyro.sample(name, dist.Poisson(jnp.exp(x * (1 + 999 * (name == "a")))), obs=COUNTS)

    return target_of(model, {}, {"p": RATE, "q": RATE}, {"p": ["a"], "q": ["b"]})


def test_the_model_is_run_once_however_many_rates_there_are():
    target = three_outcomes(calls := [])
    assert target.shared.size == len(calls) == 1
    jax.eval_shape(jax.grad(target.stage_one), jnp.ones(1), jnp.ones(0), jnp.ones(2))
    assert len(calls) == 2


def test_a_rate_a_fold_and_fixed_weights_multiply_on_each_point():
    """At x = 1 the site 'a' overflows, and its rate is 0."""
    target, fixed = three_outcomes([]), np.array([2.0, 1, 0.5])
    weights = replace(target.weights, folds=Folds("b", 3, (3,)), fixed={"b": fixed, "c": fixed})
    density = jax.value_and_grad(replace(target, weights=weights).stage_one)
    value, (slope,) = density(jnp.ones(1), jnp.ones(0), jnp.array([0, 0.3, 1]))
    each = fixed * (1 + 0.3 * np.array([1, 0, 1]))
    assert value == pytest.approx(stats.norm.logpdf(1) + each @ stats.poisson.logpmf(COUNTS, np.e))
    assert slope == pytest.approx(-1 + each @ (COUNTS - np.e))


def test_threads_do_not_see_each_others_plates():
    def model(size):
        with numpyro.plate("rows", size):
            time.sleep(0.05)
            numpyro.sample("x", dist.Normal())

    def shape(size):
        return run_model(model, {"size": size}, {})["x"]["value"].shape

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(shape, (2, 3, 4))) == [(2,), (3,), (4,)]
