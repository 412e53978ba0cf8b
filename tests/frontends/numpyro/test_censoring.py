"""Which observed sites keep their predictive check, when a mask or a factor is about."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import vmp_ray
from bound import problem_of
from vmp_ray.questions.predictive.check import check_at

LIMIT = 1.5
WAITS = np.random.default_rng(0).exponential(1, 30)
TABLE = {"wait": np.minimum(WAITS, LIMIT), "ended": WAITS < LIMIT}


def observe(law, values):
    numpyro.sample("wait", law, obs=values)


def by_factor(rate, wait, ended):
    observe(dist.Exponential(rate).mask(ended), wait)
    numpyro.factor("open", jnp.where(ended, 0, -rate * wait))


def by_count(rate, wait, ended):
    observe(dist.Exponential(rate), wait[ended])
    numpyro.factor("open", -rate * LIMIT * np.sum(~ended))


def by_class(rate, wait, ended):
    observe(dist.RightCensoredDistribution(dist.Exponential(rate), ~ended), wait)


def by_bernoulli(rate, wait, ended):
    observe(dist.Exponential(rate).mask(ended), wait)
    numpyro.sample("open", dist.Bernoulli(jnp.exp(-rate * wait)).mask(~ended), obs=np.ones(30))


def by_value(rate, wait, ended):
    observe(dist.Exponential(rate).mask(wait < LIMIT), wait)


def truncated(rate, wait, ended):
    observe(dist.Exponential(rate), wait)
    numpyro.factor("open", -len(wait) * jnp.log(dist.Exponential(rate).cdf(LIMIT)))


def held_out(rate, wait, ended):
    observe(dist.Exponential(rate).mask(ended), np.where(ended, wait, 1))


def coded_gaps(rate, wait, ended):
    observe(dist.Normal(rate).mask(wait > -99), wait)


def penalised(rate, wait, ended):
    numpyro.factor("prior", -(rate**2))
    numpyro.factor("jacobian", -np.log(wait))
    observe(dist.Normal(rate), np.log(wait))


def model_of(likelihood):
    return lambda wait, ended: likelihood(numpyro.sample("rate", dist.Gamma(2)), wait, ended)


def checked(likelihood, table=TABLE):
    problem = problem_of(model_of(likelihood), table)
    return check_at(problem, np.zeros(0), {"rate": np.ones(64)})


@pytest.mark.parametrize(
    ("likelihood", "reason"),
    [
        (by_factor, "the factor 'open'"),
        pytest.param(by_count, "the factor 'open'", marks=pytest.mark.slow),
        (truncated, "the factor 'open'"),
        (by_class, "a censored one"),
        pytest.param(by_bernoulli, "count in 'open'", marks=pytest.mark.slow),
        (by_value, "its own values decide"),
    ],
)
def test_a_check_that_cannot_simulate_the_censoring_is_left_out(likelihood, reason):
    tables, left_out = checked(likelihood)
    assert not tables
    assert reason in left_out.unchecked["wait"]


@pytest.mark.parametrize("likelihood", [held_out, coded_gaps, penalised])
def test_gaps_and_priors_keep_the_check(likelihood):
    gaps = {"wait": np.where(TABLE["ended"], WAITS, -99)} if likelihood is coded_gaps else {}
    tables, left_out = checked(likelihood, TABLE | gaps)
    assert {row["site"] for row in tables["predictive"]} == {"wait"}
    assert not left_out.unchecked


@pytest.mark.slow
def test_the_verdict_and_the_predictions_say_that_the_censoring_is_left_out():
    fitted = vmp_ray.fit(model_of(by_factor), TABLE)
    assert any("'wait' has no predictive check" in text for text in fitted.warnings)
    assert fitted.tables["predictive"].empty
    with pytest.warns(vmp_ray.TrustWarning, match="no censoring or truncation"):
        found = fitted.to_arviz(20)
    rate, ended = found.posterior["rate"].values[..., None], TABLE["ended"]
    exact = ended * np.log(rate) - rate * TABLE["wait"]
    np.testing.assert_allclose(found.log_likelihood["wait_and_open"], exact)
