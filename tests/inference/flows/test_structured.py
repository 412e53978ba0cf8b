import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmp_ray
from benchmarks.cases import large_cases
from vmp_ray.inference.flows.structured import StructuredFlow
from vmp_ray.inference.numerics.operations import count_operations
from vmp_ray.inference.settings import FlowSettings

pytestmark = pytest.mark.filterwarnings("ignore:.*uninformative:vmp_ray.TrustWarning")


def weight_shapes(flow, parents):
    inputs = jnp.zeros((1, flow.size)), jnp.zeros((1, parents)), jnp.zeros(2)
    return jax.eval_shape(lambda: flow.init(jax.random.key(0), *inputs))


def test_the_structured_flow_inverts_and_has_the_right_log_determinant():
    shapes = (130,), (), (130, 2), (3, 20)
    flow = StructuredFlow(FlowSettings("structured", width=6), shapes, rates=(0,))
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    weights = jax.tree.map(lambda leaf: 0.04 * normal(*leaf.shape), weight_shapes(flow, 50))
    noise, given = normal(1, flow.size), (normal(1, 50), normal(2))

    @jax.jit
    def there_and_back(noise):
        value, log_det = flow.apply(weights, noise, *given)
        jacobian = jax.jacfwd(lambda x: flow.apply(weights, x[None], *given)[0][0])(noise[0])
        return jacobian, log_det, *flow.apply(weights, value, *given, inverse=True)

    jacobian, log_det, back, inverse_log_det = there_and_back(noise)
    assert np.mean(np.abs(jacobian) > 1e-4) > 0.5
    np.testing.assert_allclose(log_det, np.linalg.slogdet(np.float64(jacobian))[1], atol=0.01)
    np.testing.assert_allclose(back, noise, atol=2e-3)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=0.01)


def test_the_knot_at_one_end_of_a_rate_moves_nothing_from_the_next_knot_on():
    flow = StructuredFlow(FlowSettings("structured"), ((50,),), rates=(1,))
    weights = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), weight_shapes(flow, 0))
    weights["params"]["Body_0"]["rate_knots"]["kernel"][0, :50] = 1
    noise, apply = np.zeros((1, 50), "float32"), jax.jit(flow.apply)
    moves = np.array(
        [
            np.linalg.norm(apply(weights, noise, noise[:, :0], np.float32([-1, rate]))[0])
            for rate in (-1, -0.75, -0.5, 1)
        ]
    )
    np.testing.assert_allclose(moves / moves[0], [1, 0.5, 0, 0], atol=1e-5)


def test_weights_and_work_grow_linearly():
    def cost(rows):
        flow = StructuredFlow(FlowSettings("structured"), ((), (rows,), (rows, 10)))
        weights = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), weight_shapes(flow, rows))
        work = count_operations(
            lambda x, y, z: flow.apply(weights, x[None], y[None], z), flow.size, rows, 2
        )
        return np.array([sum(leaf.size for leaf in jax.tree.leaves(weights)), work])

    growth = cost(5000) / cost(500)
    assert np.all((growth > 5) & (growth < 10.5))


def test_work_counts_loops_and_skips_what_is_unused():
    def function(x):
        jnp.exp(jnp.outer(x, x))
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=7)[0]

    assert count_operations(function, 100) == 700


@pytest.fixture(scope="module")
def groups():
    """Mean field would make the sd of mu 0.2 of its true value."""
    case = large_cases.groups(200, local=("effect",))
    y, rho = case.simulate(), {"s": "LogUniform(0.5, 2)", "eta": 1}
    sections = {"temper": {"eta": ["Y"]}, "local": case.local, "train": {}}
    return case, y, vmp_ray.fit(case.model, {"y": y}, rho, **sections)


@pytest.mark.fit
@pytest.mark.parametrize("s", [0.5, 2])
@pytest.mark.slow
def test_a_large_model_keeps_its_correlations_by_default(groups, s):
    case, y, posterior = groups
    shift, low, high = large_cases.errors(case, y, s, posterior.sample(8000, s=s, method="vmp"))
    assert shift < 0.15
    assert 0.9 < low < high < 1.1


@pytest.mark.fit
@pytest.mark.slow
def test_picking_sites_changes_no_draw(groups):
    posterior = groups[2]
    whole, picked = (
        posterior.sample(30_000, s=1, sites=sites, method="vmp") for sites in (None, "mu")
    )
    assert list(picked) == ["mu"]
    np.testing.assert_array_equal(picked["mu"], whole["mu"])
    assert len(np.unique(picked["mu"])) > 29_000  # no chunk repeats another's noise
    with pytest.raises(vmp_ray.InputError, match=r"site 'efect'.*'effect'"):
        posterior.sample(1, s=1, sites=["efect"])
