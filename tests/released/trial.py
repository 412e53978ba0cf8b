import numpyro
import numpyro.distributions as dist


def model(earlier, y, noise=1):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.sample("earlier", dist.Normal(mu, 0.5), obs=earlier)
    numpyro.sample("y", dist.Normal(mu, noise), obs=y)


def noisier(earlier, y):
    model(earlier, y, noise=1.2)
