"""Local sites that are independent along a plate, and have several modes each."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import vmp_ray
from vmp_ray.frontends.numpyro import checked_problem, target_of
from vmp_ray.inference.approximation.auto_settings import chosen_flow
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.samplers.convergence import assess
from vmp_ray.inference.samplers.nuts import Sampler
from vmp_ray.inference.settings import FlowSettings, NutsSettings

Z, Y = np.array([0.3, 1.9, 1.2, 0.4]), np.array([2.5, 5.0, 1.2])
PHI, THETA = np.linspace(-2.5, 4, 400), np.linspace(-6, 7, 2600)
SECTIONS = {"temper": {"eta": ["Y"]}, "local": ["theta"]}
NO_PSI = np.zeros(0)


def model_of(mean, noise=0.3, prior=lambda: dist.Normal(0.5, 1.5).expand([3]), y=Y):
    def model():
        phi = numpyro.sample("phi", dist.Normal(0, 3))
        numpyro.sample("Z", dist.Normal(phi, 1), obs=Z)
        theta = numpyro.sample("theta", prior())
        numpyro.sample("Y", dist.Normal(phi + mean(theta), noise), obs=y)

    return model


def problem_of(model, eta=1.0):
    return checked_problem(target_of(model, {}, {"eta": eta}, **SECTIONS), {"eta": eta}, x64=True)


def exact(eta):
    """The probabilities of phi and of each theta, on their grids."""
    likelihood = stats.norm.logpdf(Y[:, None, None], PHI[:, None] + THETA**2, 0.3)
    prior = stats.norm.logpdf(THETA, 0.5, 1.5)
    trusted = stats.norm.logpdf(PHI, 0, 3) + stats.norm.logpdf(Z[:, None], PHI).sum(axis=0)
    phi = special.softmax(trusted + special.logsumexp(eta * likelihood + prior, axis=-1).sum(0))
    return phi, phi @ special.softmax(likelihood + prior, axis=-1)


def error(draws, grid, probabilities):
    sd = np.sqrt(probabilities @ grid**2 - (probabilities @ grid) ** 2)
    return stats.wasserstein_distance(draws, grid, v_weights=probabilities) / sd


def worst_error(draws, eta):
    phi, thetas = exact(eta)
    errors = [
        error(x, THETA, cell_values)
        for x, cell_values in zip(draws["theta"].T, thetas, strict=True)
    ]
    return max(error(draws["phi"], PHI, phi), *errors)


@pytest.mark.parametrize(
    ("model", "local"),
    [
        (model_of(jnp.square), "grid"),
        (model_of(lambda theta: theta[np.array([2, 0, 0, 1])] ** 2, y=np.arange(4.0)), "grid"),
        (model_of(lambda theta: theta), "flow"),
        (model_of(lambda theta: jnp.cumsum(theta) ** 2), "flow"),
        (model_of(jnp.square, prior=lambda: dist.GaussianRandomWalk(1.0, 3)), "flow"),
    ],
    ids=["two modes", "long data", "one mode", "joined by data", "joined by the prior"],
)
def test_a_grid_is_chosen_for_independent_elements_with_several_modes(model, local):
    assert chosen_flow(problem_of(model), FlowSettings()).local == local


def test_a_grid_is_refused_for_elements_that_depend_on_one_another():
    with pytest.raises(vmp_ray.InputError, match="independent along their first axis"):
        chosen_flow(problem_of(model_of(jnp.cumsum)), FlowSettings(local="grid"))


def grid_draws(model, count):
    problem = problem_of(model)
    grid = problem.local(chosen_flow(problem, FlowSettings())).grid
    noise = np.random.default_rng(0).normal(size=(count, problem.target.local.size))
    with precision(x64=True):
        phi = jnp.zeros(1)
        draw = jax.vmap(lambda z: problem.target.constrain(phi, grid.draw(phi, NO_PSI, z), NO_PSI))
        return np.asarray(jax.jit(draw)(noise)["theta"])


def test_modes_far_narrower_than_a_cell_get_their_exact_mass_and_width():
    theta = grid_draws(model_of(jnp.square, noise=0.005), 4000)
    east = special.expit(np.sqrt(Y) / 1.5**2)
    np.testing.assert_allclose((theta > 0).mean(axis=0), east, atol=4 * 0.5 / np.sqrt(4000))
    np.testing.assert_allclose((theta**2).std(axis=0), 0.005, rtol=0.1)


def test_a_bounded_pair_has_all_four_of_its_modes():
    prior = lambda: dist.Uniform(-3.0, 3.0).expand([3, 2]).to_event(2)  # noqa: E731
    y = np.column_stack([Y, Y[::-1]])
    theta = grid_draws(model_of(jnp.square, prior=prior, y=y), 4000)
    probabilities = special.softmax(stats.norm.logpdf(y[..., None], THETA**2, 0.3), axis=-1)
    for index in np.ndindex(y.shape):
        assert error(theta[:, *index], THETA, probabilities[index]) < 0.06
    assert abs(np.mean(theta.prod(axis=-1) > 0) - 0.5) < 0.02


@pytest.fixture(scope="module")
def posterior():
    train = {"steps": 1000, "batch": 16}
    return vmp_ray.fit(model_of(jnp.square), {}, {"eta": "Uniform(0, 1)"}, **SECTIONS, train=train)


@pytest.mark.fit
@pytest.mark.parametrize("eta", [0, 0.05, 1])
@pytest.mark.slow
def test_the_vmp_matches_quadrature(posterior, eta):
    assert worst_error(posterior.sample(8000, eta=eta, method="vmp"), eta) < 0.08


@pytest.mark.fit
@pytest.mark.slow
def test_the_log_score_of_gridded_values_matches_quadrature(posterior):
    chosen = posterior.select("log_score", "theta", truth=[-1.2, None, 0.4], hold={"eta": 0.05})
    densities = exact(0.05)[1] / (THETA[1] - THETA[0])
    terms = np.log([np.interp(-1.2, THETA, densities[0]), np.interp(0.4, THETA, densities[2])])
    assert chosen.value == pytest.approx(terms.sum(), abs=0.05 + 4 * chosen.monte_carlo_se)


@pytest.mark.fit
@pytest.mark.slow
def test_nuts_crosses_between_the_modes():
    problem = problem_of(model_of(jnp.square), eta=0.5)
    local = problem.local(chosen_flow(problem, FlowSettings()))
    with precision(x64=True):
        sampler = Sampler(problem, local.gaussian_fitter(), local)
    settings = NutsSettings(chains=2, draws=4000, warmup=300, thin=1)
    chains = [sampler.chain(NO_PSI, settings, seed) for seed in (0, 1)]
    assert not assess(chains, ["phi", "theta"]).problems
    for chain in chains:
        assert worst_error(chain.draws, 0.5) < 0.12


@pytest.mark.fit
def test_a_grid_that_is_too_coarse_is_flagged():
    settings = {"flow": {"grid": 8, "splits": 0, "family": "mean_field"}, "train": {"steps": 50}}
    coarse = vmp_ray.fit(model_of(jnp.square), {}, {"eta": 0}, **SECTIONS, **settings)
    with pytest.warns(vmp_ray.TrustWarning, match=r"stage 2 .* doubtful.*flow\.grid"):
        coarse.sample(10, method="vmp")
