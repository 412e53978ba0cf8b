import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vmp_ray.inference.psi.domain import Axis, Domain
from vmp_ray.inference.psi.rho import Rho
from vmp_ray.inference.settings import TrainSettings
from vmp_ray.inference.training.schedules import learning_rates
from vmp_ray.inference.training.step import clip_by_stage

DOMAIN = Domain(
    (
        Axis("eta", Rho.of("Uniform", 0, 1), 0, 1),
        Axis("c", Rho.of("Uniform", 0, 15), 0.015, 15),
        Axis("m", Rho.of("Normal", 0, 3), -9.27, 9.27),
    )
)


@pytest.mark.parametrize(
    ("schedule", "midway", "last"),
    [("cosine", 1.01, 0.02), ("exponential", 0.2, 0.02), ("constant", 2, 2)],
)
def test_schedules_warm_up_then_fall(schedule, midway, last):
    settings = TrainSettings(steps=100, schedule=schedule, peak_rate=2, warmup=0.2, decay=0.01)
    np.testing.assert_allclose(
        learning_rates(settings)[[9, 19, 59, 99]], [1, 2, midway, last], 1e-4
    )


def test_each_stage_is_clipped_alone():
    gradient = {
        "shared": np.float32([3]),
        "imputed": np.float32([4]),
        "local": np.float32([np.inf]),
    }
    clipped = clip_by_stage(gradient, np.float32(1))
    np.testing.assert_allclose([clipped[name][0] for name in gradient], [0.6, 0.8, 0], 1e-6)


def test_training_favours_the_ends_except_singular_ones():
    values = DOMAIN.training_values(np.random.default_rng(0), (5000,), DOMAIN.warp())
    assert np.all((DOMAIN.low <= values) & (values <= DOMAIN.high))
    on_end = [np.mean(values == end, axis=0) > 0.08 for end in (DOMAIN.low, DOMAIN.high)]
    assert np.array(on_end).tolist() == [[True, False, True], [True, True, True]]


def test_several_unbounded_ranges_leave_most_training_values_ordinary():
    domain = Domain(DOMAIN.axes[2:] * 4)
    values = domain.training_values(np.random.default_rng(0), (5000,), domain.warp())
    assert np.mean(np.all(abs(values) < 6, axis=1)) > 0.6
    assert np.all(np.mean(values == domain.high, axis=0) > 0.01)


@given(st.floats(0, 1))
def test_spreading_inverts_the_warp(share):
    warp = DOMAIN.warp()
    features = warp.features(warp.spread(np.full(3, share)))
    np.testing.assert_allclose(features[:3], 2 * share - 1, atol=1e-4)
