import flax.linen as nn
import jax
import numpy as np
import pytest

from vmp_ray.inference.flows.networks import initial_weights, random_dense


class Misnamed(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3, name="Hidden")(random_dense(50, name="output")(x))


def initial(module, *inputs):
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), *inputs))
    return initial_weights(shapes, np.random.default_rng(0))


def test_a_layer_starts_at_random_by_its_mark_and_not_by_its_name():
    weights = initial(Misnamed(), np.ones(100))["params"]
    assert weights["output"]["kernel"].std() == pytest.approx(100**-0.5, rel=4 / np.sqrt(2 * 5000))
    assert not any(map(np.any, [weights["output"]["bias"], *weights["Hidden"].values()]))
