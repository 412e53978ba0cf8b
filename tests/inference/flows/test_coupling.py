import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vmp_ray.inference.flows.bijectors import PowerTails
from vmp_ray.inference.flows.coupling import Flow, coupling_masks
from vmp_ray.inference.flows.networks import Conditioner
from vmp_ray.inference.settings import FlowSettings


def randomised(module, *inputs, scale=0.3):
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(module.init, jax.random.key(0), *inputs)
    return jax.tree.map(lambda leaf: scale * rng.standard_normal(leaf.shape, np.float32), shapes)


@pytest.mark.parametrize(
    ("family", "conditioner", "sizes", "parent_size"),
    [
        ("affine", "joint", (1, 4), 3),
        ("affine", "additive", (1,), 0),
        ("spline", "joint", (2, 2), 0),
        ("spline", "additive", (3,), 2),
        ("spline", "joint", (1,), 2),
        ("mean_field", "joint", (3,), 2),
    ],
)
def test_flow_matches_its_inverse_and_its_autodiff_jacobian(
    family, conditioner, sizes, parent_size
):
    flow = Flow(FlowSettings(family, conditioner, layers=2, width=6, knots=4), sizes)
    rng = np.random.default_rng(1)
    noise, parents = (rng.standard_normal((16, n), np.float32) for n in (sum(sizes), parent_size))
    features = np.float32([0.3, -0.6])
    weights = randomised(flow, noise, parents, features)

    @jax.jit
    def evaluate(noise, parents):
        def one(row, parent):
            return flow.apply(weights, row[None], parent[None], features)[0][0]

        value, log_det = flow.apply(weights, noise, parents, features)
        back, inverse_log_det = flow.apply(weights, value, parents, features, inverse=True)
        return value, log_det, back, inverse_log_det, jax.vmap(jax.jacfwd(one))(noise, parents)

    value, log_det, back, inverse_log_det, jacobians = evaluate(noise, parents)
    assert np.abs(value - noise).mean() > 0.05
    np.testing.assert_allclose(back, noise, atol=2e-3)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=2e-3)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_det, atol=2e-3)
    is_diagonal = not np.any(jacobians * (1 - np.eye(sum(sizes))))
    assert is_diagonal == (family == "mean_field" or sum(sizes) == 1)


def test_many_draws_at_once_are_what_a_few_would_be():
    flow, rng = Flow(FlowSettings("affine", width=6), (13,)), np.random.default_rng(1)
    noise, parents = (rng.standard_normal((256, n), np.float32) for n in (13, 9))
    features = np.float32([0.3])
    weights = randomised(flow, noise, parents, features, scale=0.1)
    many, few = (jax.jit(flow.apply)(weights, noise[:n], parents[:n], features) for n in (256, 8))
    for batched, other in zip(many, few, strict=True):
        np.testing.assert_allclose(batched[:8], other, atol=1e-4)


@given(st.floats(-30, 30), st.floats(0.25, 4), st.floats(0.25, 4))
def test_power_tails_invert_and_give_their_slope(x, left, right):
    with jax.enable_x64(True):
        tails = PowerTails(jnp.array(left), jnp.array(right))
        y, log_slope = tails.forward_and_log_det(jnp.array(x))
        assert float(tails.inverse(y)) == pytest.approx(x, abs=1e-8)
        assert float(jnp.exp(log_slope)) == pytest.approx(float(jax.grad(tails.forward)(x)))


@pytest.mark.parametrize(("kind", "interacts"), [("joint", True), ("additive", False)])
def test_only_the_joint_conditioner_mixes_draws_with_psi(kind, interacts):
    conditioner = Conditioner(FlowSettings(conditioner=kind, width=3))
    inputs, contexts = np.float32([[0, 1], [2, -1]]), np.float32([[1, 0, 1], [-1, 2, 0]])
    weights = randomised(conditioner, inputs, contexts[0], contexts[0], scale=1)
    first, second = (np.diff(conditioner.apply(weights, inputs, c, c), axis=0) for c in contexts)
    assert (np.abs(first - second).max() > 1e-4) == interacts


def test_the_first_coupling_conditions_large_sites_on_small_ones():
    first, second = coupling_masks((1, 3, 1), layers=2)
    assert first.tolist() == [True, False, False, False, True]
    assert (second == ~first).all()
    assert coupling_masks((2, 2), layers=1)[0].tolist() == [False, False, True, True]
