"""The coordinates in which chains move through a centred hierarchy."""

import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from vmp_ray.api.planning import live_plan
from vmp_ray.binding.inputs import as_given
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.samplers.spaces import Spaces
from vmp_ray.sweep.validation import parse_sweep
from vmp_ray.units.engine import Engine


def model():
    tau = sample("tau", dist.HalfNormal())
    sample("y", dist.Normal(sample("theta", dist.Normal(1, tau).expand([20]))), obs=np.ones(20))


def test_a_scale_so_small_that_values_round_to_their_mean_is_no_trap():
    """Deep in the neck, the exact log density falls by one for each unit of log tau."""
    plan, _ = live_plan(parse_sweep({"model": "function"}), model, None, [], as_given)
    spaces = Spaces(Engine(plan.problem).trainer().evaluator(plan.flow).family)
    rng, log_tau = np.random.default_rng(0), np.array([-10.0, -20.0, -45.0])
    positions = np.column_stack([log_tau, np.full((3, 20), 2.0)])
    with precision(True):
        space, _ = spaces.of_model(np.empty(0), rng.normal(size=(64, 21)), rng)
        density, _, _ = space.score(positions, positions[:, :0])
    np.testing.assert_allclose(density[1] - density[0], -10, atol=0.01)
    assert density[2] - density[0] < -34
