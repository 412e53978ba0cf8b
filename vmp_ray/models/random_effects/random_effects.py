"""Groups of normal observations, each group with its own mean and standard deviation."""

import numpyro
import numpyro.distributions as dist
from jax import Array


def model(Y: Array, present: Array, m: float, s: float, g1: float, g2: float) -> None:
    """Y has a column for each group. `present` is False below the end of a shorter group."""
    rows, groups = Y.shape
    with numpyro.plate("group", groups):
        mu = numpyro.sample("mu", dist.Normal(m, s))
        sigma = numpyro.sample("sigma", dist.InverseGamma(g1, g2))
        with numpyro.plate("row", rows):
            noise = dist.Normal(mu, sigma)
            numpyro.sample("Y", noise if present.all() else noise.mask(present), obs=Y)
