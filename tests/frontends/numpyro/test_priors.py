"""A prior that is varied by name equals the same prior written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import vmp_ray
from bound import at_random_point, evaluated, problem_of
from survey_case import error
from vmp_ray.frontends.numpyro import target_of
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.refusals.structure import listed_priors
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.psi.hyperparameters import Hyperparameters
from vmp_ray.sweep.sweep_file import read_sweep

MASK, ONES = np.array([True, False, True]), np.ones(3)
COVARIANCE = np.array([[2, 0.5], [0.5, 1]])
WIDE = "LogUniform(0.2, 5)"


def moved(base):
    return dist.TransformedDistribution(base, [AffineTransform(1, 2), ExpTransform()])


def one_site(fn):
    def model():
        numpyro.sample("x", fn)

    return model


def density(model, **values):
    target = Target(NumPyroModel(model, {}, Hyperparameters(tuple(values))))
    point = np.random.default_rng(0).normal(0, 0.5, target.shared.size)
    return evaluated(target.stage_one, point, point[:0], np.array([*values.values()], dtype=float))


# The name, and the prior as a function of that name's value. The model has it at 1.
BY_HAND = [
    ("loc", lambda v: dist.Normal(v, 2)),
    ("df", lambda v: dist.StudentT(v, 1, 2)),
    ("df", lambda v: dist.Chi2(v)),
    ("scale", lambda v: dist.HalfNormal(v).expand([3]).to_event(1)),
    ("scale", lambda v: dist.Normal(0, v * ONES).mask(MASK)),
    ("scale", lambda v: dist.TruncatedNormal(1, v, low=0, high=4)),
    ("low", lambda v: dist.TruncatedCauchy(1, 2, low=v)),
    ("high", lambda v: dist.Uniform(-1, v)),
    ("high", lambda v: dist.LogUniform(0.1, v)),
    ("scale", lambda v: moved(dist.Laplace(0, v).expand([2]))),
    ("concentration", lambda v: dist.Dirichlet(v * ONES)),
    ("concentration", lambda v: dist.LKJCholesky(3, v)),
    ("concentration1", lambda v: dist.Beta(v, 3)),
    ("loc", lambda v: dist.MultivariateNormal(v * np.ones(2), precision_matrix=COVARIANCE)),
    ("width", lambda w: dist.Normal(3, w * np.arange(1, 4))),
    ("width", lambda w: dist.LogNormal(1, 2 * w)),
    ("width", lambda w: dist.FoldedDistribution(dist.StudentT(3, 0, 2 * w))),
    ("width", lambda w: dist.Exponential(2 / w)),
    ("width", lambda w: dist.Gamma(0.5, 2 / w)),
    ("width", lambda w: dist.TruncatedGamma(1, 2 / w, low=0.5)),
    ("width", lambda w: dist.TransformedDistribution(dist.Gamma(1, 2 / w), AffineTransform(1, 2))),
    ("width", lambda w: dist.GaussianStateSpace(3, COVARIANCE, w**2 * COVARIANCE)),
    (
        "initial_value",
        lambda v: dist.GaussianStateSpace(3, COVARIANCE, COVARIANCE, None, None, v * ONES[:2]),
    ),
    ("width", lambda w: dist.MultivariateNormal(np.ones(2), w**2 * COVARIANCE)),
    ("width", lambda w: dist.ZeroSumNormal(2 * w, (3,))),
    ("width", lambda w: dist.GaussianRandomWalk(2 * w, 4)),
]


@pytest.mark.parametrize(("part", "prior"), BY_HAND)
def test_a_name_does_what_an_argument_would(part, prior):
    def by_hand(value):
        numpyro.sample("x", prior(value))

    def written():
        by_hand(1.0)

    assert density(written, **{f"x.{part}": 2.5}) == pytest.approx(density(by_hand, value=2.5))


class Doubled(dist.Normal):
    def __init__(self, scale):
        super().__init__(0, 2 * scale)


@pytest.mark.parametrize(
    ("prior", "same"),
    [
        (dist.Beta(3, 5), dist.Beta(1.5, 2)),
        (dist.Dirichlet(5 * ONES), dist.Dirichlet(2 * ONES)),
        (Doubled(1), dist.Normal(0, 4)),  # whose attribute is not its argument
    ],
)
def test_a_prior_without_a_scale_is_raised_to_a_power(prior, same):
    powered = target_of(one_site(prior), {}, {"x.width": 2})
    plain = target_of(one_site(same), {}, {})
    point = np.random.default_rng(0).normal(size=plain.shared.size)
    slopes = [
        evaluated(jax.grad(t.stage_one), point, point[:0], ONES[:0]) for t in (powered, plain)
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-5)


def test_lists_plates_scopes_and_both_names_at_once():
    def model(scale=ONES, loc=0.0):
        with handlers.scope(prefix="a", divider="."), numpyro.plate("rows", 3):
            numpyro.sample("b", dist.Normal(loc, scale))

    names = {"a.b.width": WIDE, "a.b.scale": [WIDE, 2, 3], "a.b.loc": -1}
    found = at_random_point(problem_of(model, hyperparameters=names), [2, 0.5])
    by_hand = problem_of(model, arguments={"scale": np.array([1, 4, 6]), "loc": -1})
    assert found[1] == pytest.approx(at_random_point(by_hand)[1])


def test_priors_are_varied_where_discrete_latents_are_summed_out():
    def model(y, scale=1.0, share=0.5, shape=3.0):
        mean = numpyro.sample("mean", dist.Normal(0, scale))
        sd = numpyro.sample("sd", dist.Beta(shape, shape))
        with numpyro.plate("rows", 2):
            is_high = numpyro.sample("is_high", dist.Bernoulli(share))
            numpyro.sample("y", dist.Normal(mean * is_high, sd), obs=y)

    def slope(**sections):
        target = problem_of(model, {"y": np.array([0.3, 2])}, **sections).target
        return evaluated(jax.grad(target.stage_one), np.array([0.7, 0.2]), ONES[:0], ONES[:0])

    named = slope(hyperparameters={"mean.width": 3, "is_high.probs": 0.2, "sd.width": 2})
    np.testing.assert_allclose(named, slope(arguments={"scale": 3, "share": 0.2, "shape": 1.5}))


def test_a_dotted_name_that_the_model_reads_stays_its_own():
    def model(**priors):
        numpyro.sample("x", dist.Normal(0, 1 / priors.get("x.scale", 1)))

    def passing_on(**priors):
        one_site(dist.Normal(0, 1))(**priors)

    def sd(value):
        return pytest.approx(density(one_site(dist.Normal(0, value))))

    assert density(model, **{"x.scale": 4}) == sd(0.25)
    assert density(model, **{"x.scale": 4, "x.width": 2}) == sd(0.5)
    assert density(passing_on, **{"x.scale": 4}) == sd(4)


@handlers.reparam(config={"effect": LocScaleReparam(centered=0)})
def many_priors(count):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(1))
    numpyro.sample("effect", dist.Normal(mu, tau))
    numpyro.sample("group", dist.Normal(0, tau))
    numpyro.sample("linked", dist.Beta(tau, 2))
    numpyro.sample("level", dist.Beta(1, 1))
    scan(lambda last, _: (numpyro.sample("walk", dist.Normal(last, 1)), None), 0.0, None, length=2)
    share = numpyro.sample("share", dist.Beta(0.5, 0.5))
    numpyro.sample("count", dist.Binomial(10, share), obs=count)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("tua.scale", WIDE, "no latent site 'tua'. Did you mean 'tau'"),
        ("mu.sacle", WIDE, "has no 'sacle' to vary. Did you mean 'mu.scale'"),
        ("group.scale", WIDE, "its scale depends on the latent site 'tau'. Vary group.loc"),
        ("group.width", WIDE, "its scale depends on the latent site 'tau'"),
        ("linked.width", WIDE, "its density depends on the latent site 'tau'"),
        ("level.width", WIDE, "it is flat, so it has no width. Vary level.concentration1"),
        ("walk.scale", WIDE, "inside a scan or a cond. Make the constant"),
        ("count.probs", WIDE, "'count' is observed"),
        ("effect.scale", WIDE, "is deterministic.*effect_decentered"),
        ("mu.scale", [WIDE, 1], r"does not fit a site of shape \(\)"),
        ("mu.scale", "Uniform(-1, 5)", "reaches mu.scale=-0.99"),
        ("share.width", "Uniform(-1, 5)", "reaches share.width=-0.99"),
        ("share.width", WIDE, "at share.width=0.2, .* the posterior is improper"),
    ],
)
def test_refusals(name, value, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        problem_of(many_priors, {"count": 0}, hyperparameters={name: value})


@pytest.mark.parametrize(
    ("count", "width", "least_rate", "is_proper"),
    [
        (3, 0.4, 1, True),
        (2, 0.4, 1, False),
        (8, 0.4, 1, False),
        (3, 0.4, 0, False),
        (0, 0.72, 0, True),
    ],
)
def test_a_power_is_refused_just_when_the_posterior_is_improper(
    count, width, least_rate, is_proper
):
    def model(count):
        share = numpyro.sample("share", dist.Beta(0.5, 0.5))
        numpyro.sample("count", dist.Binomial(10, share), obs=count)

    assert is_proper == (1 - 0.5 / width**2 + least_rate * min(count, 10 - count) > 0)
    names = {"share.width": f"Uniform({width}, 2)", "eta": f"Uniform({least_rate}, 2)"}
    try:
        problem_of(model, {"count": count}, hyperparameters=names, temper={"eta": ["count"]})
    except vmp_ray.InputError as refusal:
        assert not is_proper and "improper" in str(refusal)  # noqa: PT017, PT018
    else:
        assert is_proper


def test_each_prior_is_listed_with_the_names_that_work():
    target = problem_of(many_priors, {"count": 3}, hyperparameters={"mu.scale": 2}).target
    assert {
        n: listed.usable for n, listed in listed_priors(target, ONES[:0], x64=False).items()
    } == {
        "mu": ["loc", "scale", "width"],
        "tau": ["scale", "width"],
        "effect_decentered": ["loc", "scale", "width"],
        "group": ["loc"],
        "linked": ["concentration0"],
        "level": ["concentration1", "concentration0"],
        "walk": [],
        "share": ["concentration1", "concentration0", "width"],
    }


def test_an_override_keeps_the_dot_in_a_name():
    sweep = {"model": "m.py:m", "hyperparameters": {"tau": 1, "tau.width": 2, "v": [1, 2]}}
    overrides = ["hyperparameters.tau.width=3", "hyperparameters.v.0=5", "sensitivity.at.b.loc=4"]
    found = read_sweep(sweep, overrides).sweep
    assert found.hyperparameters == {"tau": 1, "tau.width": 3, "v": (5, 2)}
    assert found.sensitivity.at == {"b.loc": 4}


@pytest.mark.fit
def test_an_unedited_model_is_right_at_each_prior():
    def model(y, hits):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(1, 0.5)), 1), obs=y)
        numpyro.sample("hits", dist.Binomial(10, numpyro.sample("p", dist.Beta(2, 6))), obs=hits)

    y, names = jnp.array([3.0, 4, 2]), {"mu.width": WIDE, "p.width": "LogUniform(0.5, 5)"}
    fitted = vmp_ray.fit(model, {"y": y, "hits": 7}, names)
    for of_mu, of_p in ((0.2, 5), (1, 1), (5, 0.5)):
        draws = fitted.sample(20_000, **{"mu.width": of_mu, "p.width": of_p})
        prior = (0.5 * of_mu) ** -2
        mu = stats.norm((prior + 9) / (prior + 3), (prior + 3) ** -0.5)
        assert error(draws["mu"], mu) < 0.05  # a good fit's 0.03, and the noise
        assert error(draws["p"], stats.beta(8 + 1 / of_p**2, 4 + 5 / of_p**2)) < 0.05
    with pytest.raises(vmp_ray.InputError, match=r"ELBO cannot choose the width p\.width"):
        fitted.select("elbo")
    # The evidence is largest when the prior's variance is the squared miss, less the mean's.
    chosen = fitted.select("elbo", hold={"p.width": 1}).psi["mu.width"]
    assert chosen == pytest.approx(np.sqrt(4 - 1 / 3) / 0.5, rel=0.1)
