"""Faults that show only in the model's density or its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

import vmp_ray
from bound import problem_of

RANGE, Y = "Uniform(1, 2)", np.array([0.5, np.nan])


def with_options(**options):
    sample("x", dist.Normal(0, options.get("scale", 1)).expand([2]))


def with_vector(scale):
    sample("x", dist.Normal(0, scale[:2]))


@pytest.mark.parametrize(
    ("model", "hyperparameters", "name"),
    [
        (with_options, {"scael": RANGE}, "scael"),
        (with_options, {"scael": 2}, "scael"),
        (with_vector, {"scale": [RANGE, 1, RANGE]}, r"scale\[2\]"),
        (lambda unused: with_options(), {"unused": RANGE}, "unused"),
    ],
)
def test_a_hyperparameter_that_changes_nothing_is_refused(model, hyperparameters, name):
    with pytest.raises(vmp_ray.InputError, match=f"{name} changes no density"):
        problem_of(model, hyperparameters=hyperparameters)


def test_a_fixed_value_may_act_only_where_a_latent_is_not_zero():
    def model(**options):
        sample("y", dist.Normal(options["scale"] * sample("z", dist.Normal())), obs=1.0)

    assert problem_of(model, hyperparameters={"scale": 2}).target.model.hyperparameters.fixed == {
        "scale": 2
    }


def test_a_hyperparameter_may_act_only_away_from_the_middle_or_on_a_deterministic_site():
    def model(tilt, pivot, unit):
        deterministic("shown", unit * sample("x", dist.Normal(tilt * (pivot - 1.5))))

    problem = problem_of(model, hyperparameters=dict.fromkeys(("tilt", "pivot", "unit"), RANGE))
    assert problem.domain.names == ("tilt", "pivot", "unit")


def test_a_hyperparameter_may_act_only_on_a_distant_component():
    def model(centre):
        parts = dist.Normal(jnp.array([0, centre - 100]), 0.1)
        sample("x", dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(2)), parts))

    assert problem_of(model, hyperparameters={"centre": RANGE}).domain.names == ("centre",)


def flat(name, support=constraints.real):
    return sample(name, dist.ImproperUniform(support, (), ()))


def counted_down(x):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)


def outside_jax(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)


def penalised(loss):
    return lambda: factor("loss", -loss(sample("x", dist.Normal())))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: (with_options(), flat("spare")), "'spare' has a flat prior.*improper"),
        (lambda: flat("spare", constraints.positive), "'spare' has a flat prior.*improper"),
        (penalised(lambda x: jnp.where(np.isnan(Y), 0, (x - Y) ** 2)), "no finite gradient in x"),
        (penalised(counted_down), "must work under jax.grad"),
        (penalised(outside_jax), "must work under jax.grad"),
        (lambda: sample("y", dist.Normal(sample("x", dist.Normal())), obs=Y), "'y'.*have gaps"),
    ],
)
def test_a_fault_that_would_stop_training_is_refused_first(model, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        problem_of(model)


def test_a_flat_prior_on_a_bounded_support_is_proper():
    assert problem_of(lambda: sample("x", dist.Uniform())).target.model.idle == {}


def unidentified():
    sample("y", dist.Normal(flat("a") + flat("b")), obs=1.0)


def separated():
    sample("y", dist.Bernoulli(logits=flat("a") * np.array([-1, 1])), obs=np.array([0, 1]))


def without_a_scale():
    sample("y", dist.Normal(0, flat("a", constraints.positive)), obs=1.0)


def undefined_below_zero():
    sample("y", dist.Normal(jnp.sqrt(sample("a", dist.Normal(0.2))), 3), obs=0.0)


@pytest.mark.fit
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (unidentified, "a, b .*improper"),
        (separated, "a .*improper"),
        (without_a_scale, "a .*improper"),
        (undefined_below_zero, "density"),
    ],
)
def test_a_fault_that_only_a_fit_can_find_is_laid_at_the_model(model, message):
    with pytest.raises((vmp_ray.FitError, vmp_ray.TrustWarning), match=message) as caught:
        vmp_ray.fit(model, train={"steps": 300}, flow={"layers": 1, "width": 4}).sample(10)
    assert "peak_rate" not in str(caught.value)


@pytest.mark.fit
def test_a_flat_prior_that_the_data_identify_is_fitted_however_wide_its_posterior():
    def model():
        sample("y", dist.Normal(flat("a") + sample("b", dist.Normal(0, 1e6))), obs=1.0)

    draws = vmp_ray.fit(model, train={"steps": 100}, flow={"layers": 1, "width": 4}).sample(4000)
    assert np.std(draws["a"]) == pytest.approx(1e6, rel=0.1)
    assert np.std(draws["a"] + draws["b"]) == pytest.approx(1, rel=0.1)
