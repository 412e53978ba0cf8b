"""A field trial: does a fertiliser raise the harvest? plots.csv is simulated."""

import numpy as np
import numpyro
import numpyro.distributions as dist


def model(farm, treated, rainfall, harvest=None):
    baseline = numpyro.sample("baseline", dist.Normal(5, 5))
    fertiliser = numpyro.sample("fertiliser", dist.Normal(0, 0.5))
    rain = numpyro.sample("rain", dist.Normal(0, 0.3))
    noise = numpyro.sample("noise", dist.Exponential(1))
    with numpyro.plate("farms", len(np.unique(farm))):
        soil = numpyro.sample("soil", dist.Normal(0, 1))
    mean = baseline + fertiliser * treated + rain * rainfall + soil[farm]
    with numpyro.plate("plots", len(farm)):
        numpyro.sample("harvest", dist.Normal(mean, noise), obs=harvest)
