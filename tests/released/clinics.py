import numpy as np
import numpyro
import numpyro.distributions as dist


def model(clinic, X, y, dose, scale, noise, centred):
    """A linear Gaussian model of y, and beside it a mixture for the doses."""
    with numpyro.plate("clinics", len(np.unique(clinic))):
        effect = numpyro.sample("effect", dist.Normal(0, 2))
    slope = numpyro.sample("slope", dist.Normal(0 if centred is True else 9, scale).to_event(1))
    mean = effect[clinic] + X @ slope
    usual = numpyro.sample("usual", dist.Normal(0, 1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean, noise["sd"]), obs=y, obs_mask=~np.isnan(y))
        doubled = numpyro.sample("doubled", dist.Bernoulli(0.3))
        numpyro.sample("dose", dist.Normal(usual + 2 * doubled), obs=dose)
