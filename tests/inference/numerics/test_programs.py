"""Programs share an executable between data sets, and never an answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vmp_ray.inference.numerics.budget import DrawBudget
from vmp_ray.inference.numerics.compiling import fast_jit
from vmp_ray.units.stopwatch import Stopwatch

X = np.ones(300, np.float32)


def plain(data):
    return lambda x: jnp.sum(x * data)


def in_a_loop(data):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + jnp.sum(x * data), 0.0)


def in_a_program(data):
    return lambda x: jax.jit(plain(data))(x)


def as_a_number(data):
    return lambda x: x[0] * float(data.sum())


def in_python(data):
    return lambda x: jax.pure_callback(lambda y: np.float32(y @ data), x[0], x)


@pytest.mark.parametrize("holding", [plain, in_a_loop, in_a_program, as_a_number, in_python])
def test_each_data_set_has_its_own_answer(holding):
    for data in np.random.default_rng(0).random((2, 300), np.float32):
        with (clock := Stopwatch()).running():
            assert fast_jit(holding(data))(X) == pytest.approx(data.sum(), rel=1e-5)
    if holding in (plain, in_a_program):
        assert "jit(<lambda>)" not in clock.timing.compiled


@pytest.mark.parametrize(
    "mapped",
    [
        DrawBudget(density=1e9).map,
        DrawBudget(elements=1e9).map_model,
        DrawBudget(elements=4e6).map_model,
    ],
    ids=["rows in turn", "draws in turn", "draws in pairs"],
)
def test_draws_that_take_turns_share_a_program_and_have_the_right_gradients(mapped):
    rows = np.random.default_rng(1).random((6, 300), np.float32)
    for data in np.random.default_rng(0).random((2, 300), np.float32):

        def scored(scale, data=data):
            return mapped(in_a_program(data))(rows * scale)

        with (clock := Stopwatch()).running():
            each = fast_jit(scored)(np.float32(2))
            slope = fast_jit(jax.grad(lambda x: scored(x) @ np.arange(6.0)))(np.float32(2))
        assert np.asarray(each) == pytest.approx(2 * rows @ data, rel=1e-5)
        assert slope == pytest.approx(rows @ data @ np.arange(6), rel=1e-5)
    assert clock.timing.compiled == ()


ON_ONE_CPU = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import numpy, numpyro, numpyro.distributions as dist, vmp_ray

def model(shape):
    numpyro.sample("y", dist.Poisson(numpyro.sample("x", dist.Gamma(shape))), obs=numpy.zeros(2))

settings = {"train": {"steps": 300}, "flow": {"family": "mean_field", "width": 4}}
fitted = vmp_ray.fit(model, {}, {"shape": "LogUniform(0.5, 2000)"}, **settings)
print(fitted.sample(4000, shape=9)["x"].mean())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_process_with_one_cpu_trains_a_model_that_calls_jax_s_libraries():
    """The posterior is Gamma(9, rate 3)."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    mean = subprocess.check_output([sys.executable, "-c", ON_ONE_CPU], env=environment)
    assert float(mean) == pytest.approx(3, abs=4 / 2000**0.5)
