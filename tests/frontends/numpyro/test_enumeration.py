"""Discrete latents, against sums over every one of their values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import vmp_ray
from bound import evaluated, problem_of
from vmp_ray.inference.model.folds import Folds

Z, Y = np.array([0.3, -0.2]), np.array([0.2, 1.9, 1.1, 2.4])
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
STATES = np.array(list(itertools.product((0, 1), repeat=len(Y))))
RATE = {"hyperparameters": {"eta": "Uniform(0, 1)"}, "temper": {"eta": ["Y"]}}
norm = stats.norm.logpdf


def chain():
    def step(state, y):
        state = sample("state", dist.Categorical(jnp.asarray(MOVES)[state]))
        sample("Y", dist.Normal(phi + gap * state), obs=y)
        return state, None

    phi, gap = sample("phi", dist.Normal()), sample("gap", dist.LogNormal())
    sample("Z", dist.Normal(phi).expand([2]).to_event(1), obs=Z)
    scan(step, 0, Y)


def mixture():
    phi, gap = sample("phi", dist.Normal()), sample("gap", dist.LogNormal())
    sample("Z", dist.Normal(phi).expand([2]).to_event(1), obs=Z)
    with numpyro.plate("rows", len(Y)):
        state = sample("state", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        sample("Y", dist.Normal(phi + gap * state), obs=Y)


PRIORS = {
    chain: np.log(MOVES[np.c_[np.zeros(16, int), STATES[:, :-1]], STATES]).sum(axis=1),
    mixture: stats.bernoulli.logpmf(STATES, 0.3).sum(axis=1),
}
PHI, LOG_GAP = np.array([0.4]), np.array([0.2])
TRUSTED, LOCAL = norm(PHI[0]) + norm(Z, PHI).sum(), norm(LOG_GAP[0])


def by_states(model, eta=1.0, kept=True):
    return PRIORS[model] + eta * np.sum(kept * norm(Y, PHI + np.exp(LOG_GAP) * STATES), axis=1)


def assert_recovered(target, vectors, psi, log_weights, count=4000):
    entropy = np.random.default_rng(0).normal(size=(count, 2))
    draw = jax.vmap(lambda uniforms: target.constrain(*vectors, psi, uniforms)["state"])
    found = np.all(evaluated(draw, entropy)[:, None] == STATES, axis=-1).sum(axis=0)
    assert stats.chisquare(found, count * special.softmax(log_weights)).pvalue > 1e-3


@pytest.mark.fit
@pytest.mark.parametrize("model", PRIORS)
def test_a_power_posterior_tempers_before_it_sums(model):
    problem, joint = problem_of(model, **RATE), (np.r_[PHI, LOG_GAP], np.zeros(0))
    etas = np.array([[0], [0.3], [1]])
    densities = evaluated(jax.vmap(problem.target.stage_one, (None, None, 0)), *joint, etas)
    exact = [TRUSTED + LOCAL + special.logsumexp(by_states(model, eta)) for (eta,) in etas]
    np.testing.assert_allclose(densities, exact)
    assert_recovered(problem.target, joint, etas[1], by_states(model, 0.3))

    held_out = problem.holding_out(Folds("Y", 4, (4,))).target
    psi = np.array([[1.0, 0], [1, 2]])
    densities = evaluated(jax.vmap(held_out.stage_one, (None, None, 0)), *joint, psi)
    exact = [special.logsumexp(by_states(model, kept=np.arange(4) != fold)) for fold in (0, 2)]
    np.testing.assert_allclose(densities, TRUSTED + LOCAL + np.array(exact))


@pytest.mark.fit
@pytest.mark.parametrize("model", PRIORS)
def test_local_discrete_latents_are_summed_in_each_stage_and_drawn_untempered(model):
    target = problem_of(model, **RATE, local=["gap", "state"]).target

    def stages(psi):
        return target.stage_one(PHI, LOG_GAP, psi), target.stage_two(PHI, LOG_GAP, psi)

    first, second = evaluated(jax.vmap(stages), np.array([[0], [0.3]]))
    tempered = special.logsumexp(by_states(model, 0.3))
    np.testing.assert_allclose(first, [TRUSTED, TRUSTED + LOCAL + tempered])
    np.testing.assert_allclose(second, LOCAL + special.logsumexp(by_states(model)))
    assert_recovered(target, (PHI, LOG_GAP), np.array([0.3]), by_states(model))


def two_chains(sign=lambda: 1):
    def step(state, y):
        with numpyro.plate("chains", 2):
            state = sample("state", dist.Categorical(jnp.asarray(MOVES)[state]))
            sample("Y", dist.Normal(x + state), obs=y)
        return state, None

    x = sample("x", dist.Normal()) + sign()
    scan(step, jnp.zeros(2, int), np.c_[Y[:3], Y[1:]])


def two_layers():
    x = sample("x", dist.Normal()) + sample("sign", dist.Bernoulli(0.6))
    with numpyro.plate("rows", 4):
        sample("Y", dist.Normal(x + sample("state", dist.Bernoulli(0.3))), obs=Y)


def exact_two_chains(options):
    states = options.reshape(-1, 3, 2)
    before = np.concatenate([0 * states[:, :1], states[:, :-1]], axis=1)
    points = np.log(MOVES[before, states]) + norm(np.c_[Y[:3], Y[1:]], PHI + 1 + states)
    return points.sum(axis=(1, 2))


def exact_two_layers(options):
    priors = stats.bernoulli.logpmf(options, [0.6, *[0.3] * 4]).sum(axis=1)
    return priors + norm(Y, PHI + options[:, :1] + options[:, 1:]).sum(axis=1)


@pytest.mark.fit
@pytest.mark.parametrize(
    ("model", "exact"), [(two_chains, exact_two_chains), (two_layers, exact_two_layers)]
)
def test_nested_discrete_latents_are_drawn_jointly(model, exact):
    target, entropy = problem_of(model).target, np.random.default_rng(0).normal(size=(8000, 2))
    draws = evaluated(
        jax.vmap(lambda uniforms: target.constrain(PHI, PHI[:0], PHI[:0], uniforms)), entropy
    )
    drawn = np.hstack([draws[name].reshape(8000, -1) for name in target.outline.discrete])
    options = np.array(list(itertools.product((0, 1), repeat=drawn.shape[1])))
    moments = options.T * special.softmax(exact(options)) @ options
    np.testing.assert_allclose(drawn.T @ drawn / 8000, moments, atol=0.02)


def with_states(use, prior=lambda: dist.Bernoulli(0.3)):
    def model():
        x = sample("x", dist.Normal())
        with numpyro.plate("rows", len(Y)):
            use(x, sample("state", prior()))

    return model


def observe(mean):
    return sample("Y", dist.Normal(mean), obs=Y)


@pytest.mark.parametrize(
    ("model", "sections", "message"),
    [
        (mixture, RATE | {"local": ["gap"]}, "'state', which is shared. Add 'state' to local"),
        (with_states(lambda x, s: observe(x + s.sum())), {}, "summing out state changes the"),
        (
            with_states(lambda x, s: observe(x + s), lambda: dist.DiscreteUniform(1, 3)),
            {},
            "'state' is a discrete latent whose values start at 1",
        ),
        (
            with_states(lambda x, s: observe(sample("u", dist.Uniform(0, 1 + s)))),
            {},
            "support of site 'u' depends on the discrete latent 'state'",
        ),
        (
            lambda: observe(sample("x", dist.Normal()) + sample("state", dist.Bernoulli(0.5))),
            {},
            "summing out 'state'.*numpyro.plate",
        ),
        (lambda: two_chains(lambda: sample("sign", dist.Bernoulli(0.6))), {}, "from outside it"),
        (lambda: sample("state", dist.Bernoulli(0.5)), {}, "no continuous latent"),
    ],
)
def test_what_cannot_be_summed_out_is_refused_by_name(model, sections, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        problem_of(model, **sections)


def shifted(centre):
    x = sample("x", dist.Normal(centre))
    with numpyro.plate("rows", len(Y)):
        sample("Y", dist.Normal(x + 2 * sample("state", dist.Bernoulli(0.3))), obs=Y)


@pytest.mark.fit
@pytest.mark.slow
def test_every_method_and_the_elpd_match_quadrature():
    settings = {"train": {"steps": 1000}, "flow": {"width": 8, "layers": 1}}
    fitted = vmp_ray.fit(shifted, hyperparameters={"centre": "Uniform(-1, 1)"}, **settings)
    x = np.linspace(-5, 6, 2000)
    parts = np.array([0.7, 0.3]) * stats.norm.pdf(Y[:, None], x[:, None, None] + [0, 2])
    points = parts.sum(axis=-1)
    posterior = special.softmax(norm(x, 0.5) + np.log(points).sum(axis=1))
    for options in ({}, {"resample": True}, {"method": "vp"}, {"method": "nuts"}):
        draws = fitted.sample(8000, centre=0.5, **options)
        assert stats.wasserstein_distance(draws["x"], x, v_weights=posterior) < 0.06
        shares = posterior @ (parts[..., 1] / points)
        np.testing.assert_allclose(draws["state"].mean(axis=0), shares, atol=0.04)
    chosen = fitted.select("elpd", hold={"centre": 0.5})
    exact = -np.log(posterior @ (1 / points)).sum()
    assert chosen.value == pytest.approx(exact, abs=0.05 + 4 * chosen.monte_carlo_se)
    with pytest.raises(vmp_ray.InputError, match=r"discrete latent 'state'.*Use elpd"):
        fitted.select("waic")
