"""Which standard sites are a hierarchy's noise, and which are priors."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from vmp_ray.frontends.numpyro import listed_priors, target_of

GROUP, X = np.array([0, 1, 2, 2]), np.array([0.5, 1.0, 2.0, 4.0])


def scale():
    return sample("tau", dist.HalfNormal(1))


def correlated(z):
    root = scale() * sample("root", dist.LKJCholesky(3))
    return (root @ z)[GROUP]


MEANS = {
    "scaled": (lambda z: (sample("mu", dist.Normal(0, 5)) + scale() * z)[GROUP], {"z": "tau"}),
    "indexed first": (lambda z: z[GROUP] * X * scale(), {"z": "tau"}),
    "log scale": (lambda z: jnp.exp(sample("s", dist.Normal(0, 2))) * z[GROUP], {"z": "s"}),
    "walk": (lambda z: scale() * jnp.cumsum(z)[GROUP], {"z": "tau"}),
    "correlated": (correlated, {"z": "tau"}),
    "horseshoe": (
        lambda z: (z * sample("local", dist.HalfCauchy(np.ones(3))) * scale())[GROUP],
        {"z": "local", "local": "tau"},
    ),
    "coefficient": (lambda z: z[GROUP] * X, {}),
    "also unscaled": (lambda z: scale() * z[GROUP] + z[0], {}),
    "ability": (lambda z: scale() * (z[GROUP] - sample("b", dist.Normal(0, 2))), {}),
    "interaction": (lambda z: z[GROUP] * sample("b", dist.Normal(0, 2)), {}),
    "amplitude": (lambda z: z[GROUP] * jnp.exp(-scale() * X), {}),
}


def noise_of(model):
    priors = listed_priors(target_of(model, {}, {}), np.zeros(0), x64=True)
    return {site: prior.scaled_by for site, prior in priors.items() if prior.is_noise}


@pytest.mark.parametrize("name", MEANS)
def test_noise_reaches_the_data_only_through_a_latent_scale(name):
    mean, expected = MEANS[name]
    assert (
        noise_of(
            lambda: sample("y", dist.Normal(mean(sample("z", dist.Normal().expand([3])))), obs=X)
        )
        == expected
    )


def test_a_site_that_is_not_standard_is_a_prior():
    assert not noise_of(
        lambda: sample("y", dist.Normal(scale() * sample("z", dist.Normal(0, 2))), obs=X)
    )
