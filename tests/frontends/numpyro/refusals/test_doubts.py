"""Models that may not mean what they seem to: cuts in a row, and gradients that are not true."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from jax.lax import stop_gradient

from bound import problem_of
from vmp_ray.errors import collected_doubts
from vmp_ray.frontends.numpyro import target_of
from vmp_ray.inference.model.cuts import doubt_chained_cuts

RATES = {"first": "Uniform(0, 1)", "second": "Uniform(0, 1)"}
TEMPER = {"first": ["y"], "second": ["w"]}


def test_two_rates_on_a_chain_are_not_two_cuts():
    def chain():
        a, b, c = (numpyro.sample(name, dist.Normal()) for name in "abc")
        numpyro.sample("z", dist.Normal(a), obs=0.5)
        numpyro.sample("y", dist.Normal(a + b), obs=1.0)
        numpyro.sample("w", dist.Normal(b + c), obs=3.0)

    (text,) = problem_of(chain, hyperparameters=RATES, temper=TEMPER, local=["b", "c"]).doubts
    assert "second does not cut the feedback from 'w' to 'b'" in text


@pytest.mark.parametrize(
    ("parents", "fixed", "is_chain"),
    [
        ({"y": "abs", "w": "bct"}, {}, True),  # each with a noise level
        ({"b": "a", "y": "bs", "c": "b", "w": "ct"}, {}, True),  # through the priors
        ({"y": "ab", "w": "abc"}, {}, True),
        ({"y": "bc", "w": "ab"}, {"first": 0, "second": 0}, True),
        ({"y": "ab", "w": "bc"}, {"second": 1}, False),  # it does not look like a cut
        ({"y": "ab", "w": "ac"}, {}, False),  # independent modules
        ({"y": "ab", "w": "ab"}, {}, False),  # one bias in two sources
        ({"y": "abs", "w": "b"}, {}, False),  # and data on the bias alone
        ({"b": "s", "c": "s", "y": "ab", "w": "ac"}, {}, False),  # biases from one population
    ],
)
def test_only_a_module_that_builds_on_another_is_a_chain(parents, fixed, is_chain):
    reads = {site: set(parents.get(site, "")) for site in "abcstyw"}
    target = target_of(print, {}, fixed, TEMPER, "bcst")
    with collected_doubts() as doubts:
        doubt_chained_cuts(target, reads)
    assert len(doubts) == is_chain


@jax.custom_vjp
def halved(x):
    return x


halved.defvjp(lambda x: (x, None), lambda _, slope: (slope / 2,))


@pytest.mark.parametrize("x64", [True, False])
def test_a_gradient_that_is_not_the_densitys_is_traced_to_its_sites(x64):
    def model():
        a, b, c = (numpyro.sample(name, dist.Normal()) for name in "abc")
        effects = numpyro.sample("effects", dist.Normal(stop_gradient(c), 1).expand([4]))
        numpyro.sample("z", dist.Normal(a + effects[0], 0.01), obs=np.linspace(0, 1, 5000))
        numpyro.sample("y", dist.Normal(stop_gradient(a) + b), obs=2.0)
        numpyro.sample("w", dist.Normal(halved(b)), obs=2.0)

    (text,) = problem_of(model, train={"x64": x64}).doubts
    assert text.startswith("the gradient of site 'y', site 'w', site 'effects' in 'a', 'b', 'c' is")
    assert "under temper" in text
    assert "under local" in text


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_true_gradients_raise_no_doubt(x64):
    def model():
        a = numpyro.sample("a", dist.Laplace().expand([3]))
        share = numpyro.sample("share", dist.Beta(2, 3))
        numpyro.sample("kind", dist.Categorical(jax.nn.softmax(a)), obs=np.array([0, 2]))
        numpyro.factor(
            "shifted", jnp.log(jnp.exp(a - stop_gradient(a[0])).sum()) + stop_gradient(a[0])
        )
        numpyro.sample("steep", dist.Bernoulli(logits=1e4 * a[1]), obs=1)
        numpyro.sample("quick", dist.Normal(jnp.sin(1e5 * a[2])), obs=0.3)
        numpyro.sample("stepped", dist.Normal(jnp.floor(5 * share)), obs=0.3)
        numpyro.sample("rounded", dist.Normal(a[0].astype("float32") + 1000), obs=990.0)

    assert problem_of(model, train={"x64": x64}).doubts == ()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_rough_solver_s_gradient_raises_no_doubt(x64):
    def model():
        rate = numpyro.sample("rate", dist.Beta(2, 3))
        path = odeint(lambda y, _: -rate * y, jnp.ones(()), jnp.arange(3.0), rtol=1e-4, atol=1e-4)
        numpyro.sample("path", dist.Normal(path, 0.1), obs=np.array([1, 0.2, 0.1]))

    assert problem_of(model, train={"x64": x64}).doubts == ()
