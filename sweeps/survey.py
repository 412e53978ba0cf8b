"""A small, careful survey z and a large one y that may be biased."""

import numpyro
import numpyro.distributions as dist


def model(z, y, bias_scale):
    phi = numpyro.sample("phi", dist.Normal(0, 10))
    bias = numpyro.sample("bias", dist.Normal(0, bias_scale))
    numpyro.sample("Z", dist.Normal(phi, 2), obs=z)
    numpyro.sample("Y", dist.Normal(phi + bias, 1), obs=y)
