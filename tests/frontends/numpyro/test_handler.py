"""NumPyro's handlers, primitives and contrib: each works, or is refused."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import nnx
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.module import flax_module, random_flax_module, random_nnx_module
from numpyro.infer import reparam
from numpyro.infer.util import potential_energy
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from bound import at_random_point, evaluated, problem_of, random_point
from vmp_ray import InputError

Y = np.array([0.4, 1.3, 0.9, 2.2])


def plain():
    sample("y", dist.Normal(sample("x", dist.Normal())), obs=Y)


def walk(y, **options):
    def step(level, t):
        level = sample("level", dist.Gamma(4.0, 4 / level))
        sample("y", dist.Normal(level), obs=y[t])
        return level, None

    scan(step, 1.0, jnp.arange(len(y)), **options)


def seeded_walk(y):
    with handlers.seed(rng_seed=0):
        walk(y)


@pytest.mark.parametrize(
    ("model", "site", "order"),
    [
        (walk, "level", 1),
        (seeded_walk, "level", 1),
        (lambda y: walk(y, reverse=True), "level", -1),
        (handlers.scope(walk, "inner"), "inner/level", 1),
    ],
    ids=["plain", "seeded", "reversed", "scoped"],
)
def test_a_latent_inside_scan_has_its_closed_form_density(model, site, order):
    problem = problem_of(model, {"y": Y})
    (free, _), (draw, density) = random_point(problem), at_random_point(problem)
    np.testing.assert_allclose(draw[site], np.exp(free))
    level = draw[site][::order]
    prior = stats.gamma.logpdf(level, 4, scale=np.r_[1, level[:-1]] / 4)
    assert density == pytest.approx(np.sum(prior + stats.norm.logpdf(Y[::order], level) + free))


def branches():
    def side(centre):
        return lambda _: sample("size", dist.LogNormal(centre))

    size = cond(sample("x", dist.Normal()) > 0, side(1.0), side(-1.0), None)
    sample("y", dist.Normal(size), obs=Y)


def moving_support_in_scan():
    scan(lambda low, _: (sample("x", dist.Uniform(low, low + 2)), None), 0.0, None, length=3)


def network(make):
    def model():
        sample("y", dist.Normal(make()(Y[:, None])[:, 0]), obs=Y)

    return model


def stacked():
    with numpyro.plate_stack("axis", (2, 2)):
        y = numpyro.subsample(Y.reshape(2, 2), event_dim=0)
        if numpyro.get_mask() is not False:
            sample("y", dist.Normal(sample("x", dist.Normal())), obs=y)


def unobserved():
    sample("y", dist.Normal(sample("x", dist.Normal())).expand([4]))


def with_param():
    sample("y", dist.Normal(numpyro.param("centre", 0.0), sample("x", dist.HalfNormal())), obs=Y)


def collapsed():
    scale = sample("scale", dist.HalfNormal())
    with handlers.collapse():
        sample("y", dist.Normal(sample("x", dist.Normal(0.0, scale)), 1.0), obs=jnp.array(0.4))


def directions():
    sample("y", dist.Normal(sample("x", dist.ProjectedNormal(jnp.ones(4)))), obs=Y)


def angles():
    sample("y", dist.VonMises(sample("x", dist.VonMises(0.0, 1.0)), 2.0), obs=Y)


def stateful():
    sample("x", dist.Normal(numpyro.primitives.mutable("average", 0.5)))


LINEAR = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
WORKING = {
    "cond": branches,
    "moving support in scan": moving_support_in_scan,
    "condition": handlers.condition(unobserved, {"y": Y}),
    "do": handlers.do(plain, {"x": 1.0}),
    "lift": handlers.lift(with_param, {"centre": dist.Normal()}),
    "a param that is substituted": handlers.substitute(with_param, {"centre": 1.0}),
    "uncondition": handlers.uncondition(unobserved),
    "block of an observation": handlers.block(plain, hide=["y"]),
    "infer_config": handlers.infer_config(plain, lambda site: {"unused": 1}),
    "trace": handlers.trace(plain),
    "plate_stack, subsample and get_mask": stacked,
    "collapse": collapsed,
    "mutable": stateful,
    "ProjectedNormalReparam": handlers.reparam(directions, {"x": reparam.ProjectedNormalReparam()}),
    "CircularReparam": handlers.reparam(angles, {"x": reparam.CircularReparam()}),
    "random_flax_module": network(
        lambda: random_flax_module("net", nn.Dense(1), dist.Normal(), input_shape=(1, 1))
    ),
    "random_nnx_module": network(lambda: random_nnx_module("net", LINEAR, dist.Normal())),
    "tfp": lambda: sample("y", tfd.Normal(sample("x", tfd.Gamma(2.0, 1.0)), 1.0), obs=Y[0]),
}


@pytest.mark.fit
@pytest.mark.parametrize("name", WORKING)
def test_the_density_is_the_one_that_nuts_samples(name):
    problem = problem_of(WORKING[name])
    seeded = handlers.seed(WORKING[name], 0)
    free = problem.target.shared.split(random_point(problem)[0])
    theirs = evaluated(lambda free: -potential_energy(seeded, (), {}, free), free)
    assert at_random_point(problem)[1] == pytest.approx(theirs, rel=1e-6)


def forecast():
    def step(last, _):
        return sample("y", dist.Normal(lag * last)), None

    lag = sample("lag", dist.Normal())
    with handlers.seed(rng_seed=0), handlers.condition(data={"y": Y}):
        scan(step, 0.0, None, length=6)


def nested_scan():
    def inner(total, _):
        return total + sample("x", dist.Normal()), None

    scan(lambda total, _: scan(inner, total, None, length=3), 0.0, None, length=3)


def noisy():
    noise = jax.random.normal(numpyro.prng_key())
    sample("y", dist.Normal(sample("x", dist.Normal()) + noise), obs=Y)


def hidden():
    handlers.block(plain, hide=["x"])()
    sample("other", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (handlers.substitute(plain, {"x": 1.0}), "'x' is given a value by .*handlers.condition"),
        (
            handlers.substitute(lambda: walk(jnp.asarray(Y)), {"level": jnp.ones(4)}),
            "'level' is given a value by",
        ),
        (
            handlers.replay(plain, handlers.trace(handlers.seed(plain, 0)).get_trace()),
            "'x' is given a value by handlers.substitute or replay",
        ),
        (forecast, "'y' has data for 4 of its scan's 6 steps"),
        (nested_scan, "'x' is a latent in a scan or cond that is itself inside a scan"),
        (noisy, "'y' depends on a random number"),
        (hidden, "'y' depends on a random number.*handlers.block"),
        (
            handlers.reparam(plain, {"x": reparam.LocScaleReparam()}),
            r"LocScaleReparam\(centered=0\)",
        ),
        (directions, "'x' has the support .*ProjectedNormalReparam"),
        (
            lambda: (
                plain(),
                sample("z", dist.Normal(flax_module("net", nn.Dense(1), input_shape=(1,))(Y[:1]))),
            ),
            r"'net\$params' is a numpyro.param.*random_flax_module",
        ),
    ],
)
def test_what_would_be_taken_for_data_or_never_fitted_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        problem_of(model)


SEEN = np.array([1, 0, 1, 0])


def partly_observed(y, seen):
    sample("y", dist.LogNormal(sample("x", dist.Normal())), obs=y, obs_mask=seen)


def partly_observed_in_scan(y, seen):
    def step(_, row):
        sample("y", dist.LogNormal(x), obs=row[0], obs_mask=row[1])
        return None, None

    x = sample("x", dist.Normal())
    scan(step, None, (y, seen))


@pytest.mark.parametrize("model", [partly_observed, partly_observed_in_scan])
def test_obs_mask_fits_only_the_missing_rows(model):
    problem = problem_of(model, {"y": np.where(SEEN, Y, np.nan), "seen": SEEN})
    assert problem.target.shared.shapes == {"x": (), "y_unobserved": (2,)}
    (x, *free), (draw, density) = random_point(problem)[0], at_random_point(problem)
    whole = np.array([Y[0], np.exp(free[0]), Y[2], np.exp(free[1])])
    np.testing.assert_allclose([draw["y"], draw["y_unobserved"]], [whole, whole])
    likelihood = stats.lognorm.logpdf(whole, 1, scale=np.exp(x)).sum()
    assert density == pytest.approx(stats.norm.logpdf(x) + likelihood + sum(free))


def test_an_obs_mask_with_nothing_missing_adds_no_latent():
    assert problem_of(partly_observed, {"y": Y, "seen": Y > 0}).target.outline.latents == ["x"]


def test_a_masked_latent_is_set_aside_only_where_nothing_reads_it():
    def padded():
        with numpyro.plate("rows", 4), handlers.mask(mask=SEEN == 1):
            share = sample("share", dist.Dirichlet(jnp.ones(3)))
        sample("y", dist.Normal(share[:2, 0]), obs=Y[:2])

    assert problem_of(padded).target.model.idle == {"share": [6, 7]}
