import numpyro
import numpyro.distributions as dist


def model(a):
    b = numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(a + b), obs=2.0)
