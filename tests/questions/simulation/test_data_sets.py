"""Simulated data follow the model, however it reads them, or are refused by name."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan

from simulating import planned
from vmp_ray import InputError
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.questions.simulation.question import SimulationQuestion

COUNT = 2000
Y = np.array([0.3, 1.2, 2.5, 0.7, 1.9, 1.1])


def data_sets(model, data, truth, **sections):
    question = planned(model, data, {"truth": truth}, **sections).question(SimulationQuestion)
    study = question._checked[0]
    return study, study.data_sets(question._groups[0][1], np.arange(COUNT))


def mean(name="mu"):
    return numpyro.sample(name, dist.Normal(0, 1))


def plain(y):
    numpyro.sample("y", dist.Normal(mean(), 1), obs=y)


def lagged(y):
    numpyro.sample("y", dist.Normal(mean() * y[:-1], 1), obs=y[1:])


def scanned(y):
    mu = mean()

    def step(last, now):
        return numpyro.sample("y", dist.Normal(mu * last, 1), obs=now), None

    scan(step, y[0], y[1:])


@pytest.mark.parametrize("model", [lagged, pytest.param(scanned, marks=pytest.mark.slow)])
def test_a_series_follows_its_own_simulated_past(model):
    (y,) = data_sets(model, {"y": Y}, {"mu": 0.9})[1].data
    assert np.all(y[:, 0] == Y[0])
    noise = y[:, 1:] - 0.9 * y[:, :-1]
    assert np.abs(np.cov(noise.T) - np.eye(5)).max() < 5 * np.sqrt(2 / COUNT)
    assert np.abs(noise.mean(axis=0)).max() < 4 / np.sqrt(COUNT)


def test_a_mediator_reaches_the_outcome_and_whole_numbers_become_reals():
    def model(m, y):
        numpyro.sample("m", dist.Normal(mean("a"), 1), obs=m)
        numpyro.sample("y", dist.Normal(mean("b") * m, 0.1), obs=y)

    m, y = data_sets(model, {"m": np.arange(6), "y": Y}, {"a": 1, "b": 2})[1].data
    assert np.std(y - 2 * m) == pytest.approx(0.1, rel=0.03)
    assert np.std(m) == pytest.approx(1, rel=0.03)


def test_an_untidy_table_keeps_its_gaps_and_a_truth_may_name_one_label():
    def model(farm, y):
        with numpyro.plate("farms", 2):
            a = mean("a")
        with numpyro.handlers.mask(mask=~np.isnan(y)):
            numpyro.sample("y", dist.Normal(a[farm], 0.01), obs=np.nan_to_num(y))

    table = pd.DataFrame({"farm": ["north", "west"] * 3, "y": [1.5, 2, np.nan, 3, 1, 2]})
    study, made = data_sets(model, table, {"a[west]": 5}, missing=["y"])
    (y,) = made.data
    assert not study.concrete_column
    assert np.isnan(y[:, 2]).all()
    assert np.abs(y[:, 1::2] - 5).max() < 0.06
    assert np.abs(y[:, 0] - made.truths["a"][:, 0]).max() < 0.06
    assert np.std(y[:, 0]) == pytest.approx(1, abs=0.07)


def test_a_transformed_outcome_is_simulated_and_fitted_on_the_models_scale():
    def model(y):
        numpyro.sample("y", dist.Normal(mean(), 1), obs=np.log(y))

    study, made = data_sets(model, {"y": Y}, {"mu": -3})
    assert made.data[0].mean() == pytest.approx(-3, abs=4 / np.sqrt(6 * COUNT))
    with precision(True):
        run = study.simulation.target([made.data[0][0]]).model.run({"mu": 0.0}, np.zeros(0))
        assert np.array_equal(run.value("y"), made.data[0][0])


@pytest.mark.slow
def test_a_multinomial_keeps_the_totals_that_it_takes_from_its_counts():
    def model(y):
        p = numpyro.sample("p", dist.Dirichlet(np.ones(3)))
        numpyro.sample("y", dist.Multinomial(y.sum(axis=-1), p), obs=y)

    (y,) = data_sets(model, {"y": np.array([[1, 2, 3], [9, 0, 1]])}, {"p": [0.2, 0.3, 0.5]})[1].data
    assert np.all(y.sum(axis=-1) == [6, 10])
    assert y[:, 1].mean(axis=0) == pytest.approx([2, 3, 5], abs=0.15)


def test_a_data_set_depends_on_its_number_alone():
    question = planned(plain, {"y": Y}, {}).question(SimulationQuestion)
    study, group = question._checked[0], question._groups[0][1]
    whole, part = (study.data_sets(group, np.arange(start, 100)).data[0] for start in (0, 70))
    assert np.array_equal(whole[70:], part)
    assert len(np.unique(whole)) == whole.size


def factor(y):
    numpyro.factor("fit", dist.Normal(mean(), 1).log_prob(y).sum())


def bounded(y):
    rate = numpyro.sample("rate", dist.Beta(1, 1))
    numpyro.deterministic("odds", rate / (1 - rate))
    numpyro.sample("y", dist.Normal(rate, 1), obs=y)


def own_scale(y):
    numpyro.sample("y", dist.Normal(mean(), y.std()), obs=y)


def own_prior(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(y.mean(), 1)), 1), obs=y)


def flat(y):
    mu = numpyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def penalised(y):
    mu = mean()
    numpyro.factor("penalty", -jnp.abs(mu))
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def differenced(y):
    numpyro.sample("y", dist.Normal(mean() * y[:-1], 1), obs=np.diff(y))


def selected(y):
    numpyro.sample("y", dist.Normal(mean(), 1), obs=y[y > 1])


def censored(y):
    law = dist.RightCensoredDistribution(dist.Normal(mean(), 1), censored=np.arange(6) > 3)
    numpyro.sample("y", law, obs=y)


@pytest.mark.parametrize(
    ("model", "section", "message"),
    [
        (factor, {}, "site 'fit' cannot be simulated: it is a factor"),
        (bounded, {"truth": [{"rate": 0.5}, {"rate": 1.2}]}, r"truth\.1: rate = 1.2 is outside"),
        (bounded, {"truth": {"odds": 1}}, "'odds' is deterministic. Give the latent sites: rate"),
        (bounded, {"truth": {"rat": 0.5}}, "no latent site 'rat'. Did you mean 'rate'"),
        (bounded, {"truth": {"rate": [0.1, 0.2]}}, r"'rate' has the shape \(\), not \(2,\)"),
        (bounded, {"truth": {"rate": "high"}}, "simulate.truth.0.rate: give a finite number"),
        (bounded, {"keep": "z"}, "keep: there is no observed site 'z'"),
        (bounded, {"keep": "y"}, "no observed site is left"),
        (bounded, {"at": {"eta": 1}}, "simulate.at: 'eta' is not a hyperparameter"),
        (bounded, {"cuont": 1}, "unknown key 'simulate.cuont'. Did you mean 'count'"),
        (own_scale, {"truth": {"mu": 0}}, "'y' cannot be simulated: .* depends on that point"),
        (own_prior, {}, "'mu' cannot be simulated: its prior depends on 'y'"),
        (flat, {}, "'mu' cannot be simulated: its prior is flat"),
        (penalised, {}, "'mu' cannot be simulated: the factor 'penalty' is part of its prior"),
        (differenced, {}, "'y' cannot be simulated: the model transforms its data"),
        (selected, {}, "'y' cannot be simulated: the values of 'y' decide"),
        (censored, {}, "'y' cannot be simulated: it is censored"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(model, section, message):
    with pytest.raises(InputError, match=message):
        planned(model, {"y": Y}, section)
