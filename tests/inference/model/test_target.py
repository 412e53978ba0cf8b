import time
from concurrent.futures import ThreadPoolExecutor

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
from vmp_ray.frontends.numpyro.sites import run_model
from vmp_ray.inference.model.target import Target


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_stages_match_their_formulas():
    z, y = survey_case.DATA.values()
    target = Target(
        survey_case.model, survey_case.DATA, ("eta",), {"bias_scale": 2}, {"eta": ("Y",)}, ("bias",)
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

    target = Target(model, {}, (), {}, {}, ())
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


def test_threads_do_not_see_each_others_plates():
    def model(size):
        with numpyro.plate("rows", size):
            time.sleep(0.05)
            numpyro.sample("x", dist.Normal())

    def shape(size):
        return run_model(model, {"size": size}, {})["x"]["value"].shape

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(shape, (2, 3, 4))) == [(2,), (3,), (4,)]
