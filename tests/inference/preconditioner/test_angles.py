"""An angle whose posterior lies across pi, against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import vmp_ray
from bound import problem_of
from vmp_ray.frontends.numpyro import target_of
from vmp_ray.inference.checks.angles import one_sided_angles
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.preconditioner.modes import Modes, mixture_at
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.training.trainer import Trainer

BEARINGS = np.angle(np.exp(1j * (3.09 + 0.5 * stats.norm.ppf((np.arange(25) + 0.5) / 25))))
CIRCLE = np.linspace(-np.pi, np.pi, 4000)
MASS = special.softmax(4 * np.cos(BEARINGS[:, None] - CIRCLE).sum(axis=0) + np.cos(CIRCLE))
POSITIVE = MASS[CIRCLE > 0].sum()


def compass(count=1):
    direction = numpyro.sample("direction", dist.VonMises(0, 1).expand([count]))
    numpyro.sample("bearings", dist.VonMises(direction, 4), obs=BEARINGS[:, None])


unwrapped = numpyro.handlers.reparam(compass, {"direction": CircularReparam()})


def searched(model, **arguments):
    trainer = Trainer(problem := problem_of(model, arguments=arguments))
    local = problem.local(FlowSettings())
    return trainer.fitter(local), trainer.modes(local, None, 0)


@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_copies_of_an_unwrapped_mode_are_one(count):
    ((loc,),) = searched(unwrapped, count=count)[1].loc
    np.testing.assert_allclose(
        np.exp(1j * loc), np.exp(1j * np.angle(MASS @ np.exp(1j * CIRCLE))), atol=0.01
    )


def test_two_directions_stay_two_modes():
    def axis():
        direction = numpyro.sample("direction", dist.VonMises(0, 1))
        numpyro.sample("doubled", dist.VonMises(2 * direction, 50), obs=2.0)

    modes = searched(numpyro.handlers.reparam(axis, {"direction": CircularReparam()}))[1]
    np.testing.assert_allclose(np.sort(modes.loc.ravel() % (2 * np.pi)), [1, 1 + np.pi], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", [compass, unwrapped])
def test_both_ends_of_the_arc_are_drawn_with_no_warning(model):
    drawn = vmp_ray.fit(model).sample(4000)["direction"]
    assert np.mean(drawn > 0) == pytest.approx(POSITIVE, abs=0.04)


@pytest.mark.slow
def test_several_split_angles_are_named_as_the_cause():
    fitted = vmp_ray.fit(compass, arguments={"count": 4})
    with pytest.warns(vmp_ray.TrustWarning, match=r"as 'direction' seems to be.*CircularReparam"):
        fitted.sample(1000)


@pytest.mark.slow
def test_a_local_angle_that_loses_one_end_is_named():
    def model():
        numpyro.sample("shared", dist.Normal())
        compass()

    fitted = vmp_ray.fit(model, None, {"eta": 0}, {"eta": ["bearings"]}, ["direction"])
    with pytest.warns(vmp_ray.TrustWarning, match="miss part of an arc"):
        fitted.sample(1000)


@pytest.mark.parametrize("concentration", [0.1, 3, 300])
@pytest.mark.parametrize("turn", [0, 1, 2.5])
def test_only_draws_that_stop_at_pi_are_one_sided(concentration, turn):
    target = target_of(compass, {}, {})
    angles = np.random.default_rng(0).vonmises(
        np.pi - turn / concentration**0.5, concentration, 4000
    )
    assert not one_sided_angles(target, {"direction": angles})
    if turn < 2:
        assert one_sided_angles(target, {"direction": angles[angles > 0]}) == ["direction"]


def test_a_gaussian_across_two_modes_does_not_stop_the_jumps_between_them():
    """Few of its fixed draws fall in the narrow valley, so it can score as a mode."""

    def model():
        x = numpyro.sample("x", dist.Laplace(0, 3))
        numpyro.factor("valley", -80 * jnp.exp(-(x**2) / 0.3))

    fitter, _ = searched(model)
    loc, sd = np.array([4.0, -4.0, 0.0]), np.array([1.5, 1.5, 9.0])
    modes = Modes(np.zeros((1, 0)), loc.reshape(3, 1, 1), sd.reshape(3, 1, 1, 1, 1), np.False_)
    with precision(x64=True):
        mixture = mixture_at(modes, fitter, np.zeros(0))
    assert mixture.can_jump
    np.testing.assert_allclose(mixture.shares, [0.5, 0.5], atol=0.01)
