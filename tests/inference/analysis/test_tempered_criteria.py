"""Criteria where a likelihood has a power, against exact leave-one-out in normal models."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import survey_case
import vmp_ray
from bound import problem_of
from vmp_ray.errors import collected_doubts
from vmp_ray.inference.conventions import Conventions
from vmp_ray.questions.selection.request import SelectionPlan
from vmp_ray.sweep.validation import parse_select

Y = 2 * stats.norm.ppf((np.arange(60) + 0.5) / 60) + 1  # twice as spread as the models say
Z = np.array([0.2, -0.6, 0.9])
WEIGHTS = np.resize([0.5, 1.0, 1.5], len(Y))


def left_out(eta, weights=1.0, others=(0.0, 0.0)):
    """Each point's log density counts by its weight. `others` is a precision and its pull."""
    weights = np.broadcast_to(weights, Y.shape)
    precision = 1 / 9 + others[0] + eta * (weights.sum() - weights)
    mean = (others[1] + eta * (weights @ Y - weights * Y)) / precision
    densities = stats.norm.logpdf(Y, mean, np.sqrt(1 / weights + 1 / precision))
    return np.sum(densities + (1 - weights) * np.log(2 * np.pi) / 2 - np.log(weights) / 2)


def left_out_of_both_stages(eta, bias_scale):
    count, rest = len(Y) - 1, (Y.sum() - Y) / (len(Y) - 1)
    weight = eta * count / (1 + eta * count * bias_scale**2)
    precision = 0.01 + len(Z) / 4 + weight
    phi = (Z.sum() / 4 + weight * rest) / precision
    kept = 1 / (1 + count * bias_scale**2)  # of phi in phi + bias, after stage two
    variance = 1 + kept * bias_scale**2 + kept**2 / precision
    return stats.norm.logpdf(Y, kept * phi + (1 - kept) * rest, np.sqrt(variance)).sum()


def agrees(chosen, exact, bias):
    """WAIC is right only to first order, hence its bias."""
    return chosen.value == pytest.approx(exact, abs=bias + 4 * chosen.monte_carlo_se)


def plain():
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 3))), obs=Y)


def scaled(eta, centre=0.0):
    mu = numpyro.sample("mu", dist.Normal(centre, 3))
    with handlers.scale(scale=eta):
        numpyro.sample("y", dist.Normal(mu), obs=Y)


@pytest.mark.parametrize(
    ("model", "temper"),
    [(plain, {"eta": ["y"]}), pytest.param(scaled, {}, marks=pytest.mark.slow)],
)
def test_waic_chooses_the_rate_that_leave_one_out_does(model, temper):
    fitted = vmp_ray.fit(model, None, {"eta": "LogUniform(0.03, 1)"}, temper)
    chosen = fitted.select("waic")
    assert chosen.psi["eta"] == pytest.approx(0.03)
    assert left_out(0.03) > left_out(0.04) > left_out(1) + 15
    assert agrees(chosen, left_out(0.03), bias=1.5)
    assert agrees(fitted.select("waic", hold={"eta": 0.3}), left_out(0.3), bias=0.3)


@pytest.mark.slow
def test_the_elpd_leaves_out_a_power_that_comes_through_a_scale():
    fitted = vmp_ray.fit(scaled, None, {"eta": "Uniform(0.2, 1)"}, train={"steps": 400})
    chosen = fitted.select("elpd", hold={"eta": 0.3}, folds=len(Y))
    assert agrees(chosen, left_out(0.3), bias=0.3)


@pytest.mark.slow
def test_waic_takes_its_own_sites_rate_with_its_weights():
    def weighted():
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        numpyro.sample("z", dist.Normal(mu), obs=Z)
        with handlers.scale(scale=WEIGHTS):
            numpyro.sample("y", dist.Normal(mu), obs=Y)

    rates = {"other": "Uniform(0, 1)", "eta": 0.2}
    fitted = vmp_ray.fit(weighted, None, rates, {"other": ["z"], "eta": ["y"]})
    chosen = fitted.select("waic", "y", hold={"other": 0.7})
    assert agrees(chosen, left_out(0.2, WEIGHTS, (0.7 * len(Z), 0.7 * Z.sum())), bias=0.3)


@pytest.mark.parametrize("etas", [(0.1,), pytest.param((0, 0.01, 0.5, 1), marks=pytest.mark.slow)])
def test_waic_of_suspect_data_counts_both_stages(etas):
    rho = {"eta": "Uniform(0, 1)", "bias_scale": 0.15}
    fitted = vmp_ray.fit(survey_case.model, {"z": Z, "y": Y}, rho, **survey_case.SECTIONS)
    for eta in etas:
        chosen = fitted.select("waic", "Y", hold={"eta": eta})
        assert agrees(chosen, left_out_of_both_stages(eta, 0.15), bias=0.5 if eta < 0.1 else 0.2)


def plan_of(problem, criterion, **options):
    return SelectionPlan(
        parse_select({"criterion": criterion, **options}), problem, None, Conventions()
    )


def test_a_key_changes_only_where_the_value_does():
    """These keys are those of format 7."""
    rho, data = survey_case.RHO, survey_case.DATA
    problem = problem_of(survey_case.model, data, hyperparameters=rho, **survey_case.SECTIONS)
    kept = {
        "b51dbf83e7fc4a94": plan_of(problem, "waic", site="Z"),
        "d018e7ed71cc34df": plan_of(problem, "waic", site="Y", hold={"eta": 1}),
        "493b0550433bfdd0": plan_of(problem, "elpd", site="Y"),
    }
    assert [plan.key for plan in kept.values()] == list(kept)
    assert plan_of(problem, "waic", site="Y").key != "f911f9eabe8e6ac0"


def test_the_elbo_refuses_a_power_that_comes_through_a_scale():
    problem = problem_of(scaled, hyperparameters={"eta": "Uniform(0.1, 1)", "centre": "Normal()"})
    with pytest.raises(vmp_ray.InputError, match="cannot choose eta, because it is a power of"):
        plan_of(problem, "elbo").check()
    plan_of(problem, "elbo", hold={"eta": 0.5}).check()
    assert plan_of(problem, "waic", hold={"eta": 0.5})._question.is_powered
    assert not plan_of(problem, "waic", hold={"eta": 1})._question.is_powered


@pytest.mark.slow
def test_other_ways_to_lose_the_normaliser_are_refused_or_doubted():
    def model(times, limit, noise, stretch, prior, power):
        mu = numpyro.sample("mu", dist.Normal(0, prior))
        numpyro.factor("multiplied", times * dist.Normal(mu).log_prob(Z))
        numpyro.sample("masked", dist.Normal(mu).mask(limit > Z), obs=Z)
        numpyro.factor("by_hand", dist.Normal(mu, noise).log_prob(Z))
        numpyro.sample("stretched", dist.Normal(mu), obs=stretch * Z)
        with handlers.scale(scale=power):
            numpyro.sample("past", dist.Normal(mu), obs=0.0)
        numpyro.factor("normaliser", jnp.log1p(power) / 2)

    names = "times", "limit", "noise", "stretch", "prior", "power"
    problem = problem_of(model, hyperparameters=dict.fromkeys(names, "Uniform(0.1, 1)"))

    def check(name, criterion="elbo", **options):
        hold = {other: 0.5 for other in names if other != name}
        with collected_doubts() as doubts:
            plan_of(problem, criterion, hold=hold, **options).check()
        return " ".join(doubts)

    for name, cause in (("times", "multiplies the log density"), ("limit", "are masked")):
        with pytest.raises(vmp_ray.InputError, match=f"cannot choose {name}.*{cause}"):
            check(name)
    with pytest.raises(vmp_ray.InputError, match=r"WAIC cannot choose times.*to temper"):
        check("times", "waic", site="multiplied")
    assert check("noise").startswith("noise enters the factor 'by_hand'")
    assert check("stretch").startswith("stretch changes the observed values")
    assert check("power").startswith("power is a power of site 'past'")
    assert check("prior") == check("times", "elpd", site="by_hand") == ""
