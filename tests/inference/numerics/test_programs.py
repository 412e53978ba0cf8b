"""Programs share an executable between data sets, and never an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
