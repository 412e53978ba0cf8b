"""The start's search for the best mode."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from bound import problem_of
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.start.design import start_at, start_over
from vmp_ray.inference.start.polynomial import basis


def lopsided(centre):
    """The mode at 0 is the nearer one, and has a millionth of the mass."""
    shares = dist.Categorical(jnp.array([1e-6, 1 - 1e-6]))
    modes = dist.Normal(jnp.array([0, centre]), 0.1)
    numpyro.sample("x", dist.MixtureSameFamily(shares, modes))


def test_the_start_leaves_the_nearest_mode_for_the_best():
    problem = problem_of(lopsided, hyperparameters={"centre": "Uniform(-2.1, -1.9)"})
    psi = np.array([-2.05])
    with precision(problem.x64):
        fitter = LocalSites(problem.target).gaussian_fitter()
        assert abs(fitter.fit(psi[None], 0).shared.loc.item()) < 0.01
        for seed in range(5):
            starts = (
                start_at(fitter, problem.domain, psi, seed),
                start_over(fitter, problem.domain, seed),
            )
            for start in starts:
                found = start.shared.at(basis(start.warp.features(psi)))
                assert found.loc.item() == pytest.approx(-2.05, abs=0.01)
