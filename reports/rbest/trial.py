"""RBesT's design for a trial in ankylosing spondylitis, with a robust prior for the controls."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def model(controls, treated, w):
    weights = jnp.array([0.6167463 * (1 - w), 0.3832537 * (1 - w), w])
    shapes = jnp.array([[19.1916387, 3.5278745, 1], [57.7779318, 9.3735980, 1]])
    prior = dist.MixtureSameFamily(dist.Categorical(weights), dist.Beta(*shapes))
    control_rate = numpyro.sample("control_rate", prior)
    treated_rate = numpyro.sample("treated_rate", dist.Beta(0.5, 1))
    numpyro.deterministic("difference", treated_rate - control_rate)
    numpyro.sample("controls", dist.Binomial(6, control_rate), obs=controls)
    numpyro.sample("treated", dist.Binomial(24, treated_rate), obs=treated)
