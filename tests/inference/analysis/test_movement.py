"""Movements between marginals whose quantiles are known exactly."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

from bound import problem_of
from vmp_ray.inference.analysis.movement import curves
from vmp_ray.questions.sensitivity.curves import angular_sites

COUNT = 4096
SHARES = (np.arange(COUNT) + 0.5) / COUNT
SCORES = special.ndtri(SHARES)


def followed(centre, *stops, angles=()):
    """Of one scalar, from its draws at the centre and at each stop."""
    budget, family = SimpleNamespace(drawn=lambda *_: COUNT), SimpleNamespace(size=1)
    evaluator, draws = SimpleNamespace(budget=budget, family=family, x64=True), [centre, *stops]
    points = [(n,) for n in range(1, len(draws))]
    return curves(evaluator, lambda psi, *_: {"x": draws[psi[0]]}, (0,), points, ("x",), {}, angles)


def moved(*draws, **options):
    return followed(*draws, **options).movement.item()


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (9, 1), (0, 5), (-4, 0.2)])
def test_for_a_normal_posterior_it_is_w1_in_sds(shift, stretch):
    one, other = 7 + 3 * SCORES, 7 + 3 * (shift + stretch * SCORES)
    assert moved(one, one, other) == pytest.approx(np.abs(one - other).mean() / 3, rel=0.01)


@pytest.mark.parametrize("shape", [stats.cauchy, stats.invgamma(0.5), stats.lognorm(3)])
def test_a_tail_does_not_hide_it(shape):
    """Each quantile moves by 1.2 normal scores. In sds, these movements are all under 0.4."""
    draws = [shape.ppf(special.ndtr(SCORES * 0.6 + shift)) for shift in (-0.6, 0.6)]
    assert moved(shape.ppf(SHARES), *draws) == pytest.approx(1.2, rel=0.06)


def test_the_noise_of_a_heavy_tail_is_no_movement():
    assert moved(*np.random.default_rng(0).standard_cauchy((14, COUNT))) < 0.12


@pytest.mark.parametrize("spike", [0, 1e-6])
@pytest.mark.parametrize("shares", [(0.5, 0.3, 0.7), (0.1, 0.05, 0.2), (0.04, 0.02, 0.1)])
def test_a_discrete_or_spiky_quantity_moves_about_as_far_as_in_sds(shares, spike):
    noise = spike * np.random.default_rng(0).permutation(SCORES)
    centre, one, other = ((share > SHARES) + noise for share in shares)
    assert 0.4 < moved(centre, one, other) / ((shares[2] - shares[1]) / centre.std()) < 1.5


def test_a_constant_has_no_movement_unless_it_varies_elsewhere():
    never, often = np.zeros(COUNT), 1.0 * (SHARES < 0.5)
    assert np.isnan(moved(never + 0.1, never + 0.1, never + 0.7))
    assert moved(never, never, often) == pytest.approx(1)


@pytest.mark.parametrize("turn", [0.0, 0.02, 0.4])
def test_an_angle_moves_as_far_at_pi_as_anywhere(turn):
    draws = [np.angle(np.exp(1j * (3.1 + shift + 0.1 * SCORES))) for shift in (0, -turn, turn)]
    found = followed(*draws, angles=["x"])
    assert found.movement.item() == pytest.approx(2 * turn / 0.1, rel=0.01, abs=1e-6)
    np.testing.assert_allclose(found.mean.ravel(), [3.1 - turn, 3.1 + turn], atol=1e-6)


def test_angles_are_known_by_their_support_or_their_reparameterisation():
    @numpyro.handlers.reparam(config={"wind": CircularReparam()})
    def model():
        tide = numpyro.sample("tide", dist.VonMises(0.0, 1.0).expand([2]).to_event())
        wind = numpyro.sample("wind", dist.VonMises(0.0, 1.0))
        kappa = numpyro.sample("kappa", dist.Gamma(2.0))
        numpyro.sample("y", dist.VonMises(tide.sum() + wind, kappa), obs=3.0)

    assert set(angular_sites(problem_of(model))) == {"tide", "wind", "wind_unwrapped"}
