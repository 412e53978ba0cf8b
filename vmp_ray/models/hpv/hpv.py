"""HPV prevalence and cervical cancer incidence in 13 populations (Plummer 2015)."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array


def model(Z: Array, N: Array, Y: Array, T: Array, c1: float = 1.0, c2: float = 1.0) -> None:
    """Z of N women surveyed carry high-risk HPV; Y cancers arose in T woman-years."""
    with numpyro.plate("population", len(Z)):
        delta = numpyro.sample("delta", dist.Beta(c1, c2))
    theta1 = numpyro.sample("theta1", dist.Normal(0.0, 100.0))
    theta2 = numpyro.sample("theta2", dist.Gamma(1.0, 0.1))
    with numpyro.plate("population", len(Z)):
        numpyro.sample("Z", dist.Binomial(N, delta), obs=Z)
        numpyro.sample("Y", dist.Poisson(T / 1000 * jnp.exp(theta1 + theta2 * delta)), obs=Y)
