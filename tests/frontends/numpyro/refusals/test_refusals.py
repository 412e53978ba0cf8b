"""Models and sweeps that would give a wrong posterior are refused before any work."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import survey_case
import vmp_ray
from survey_case import DATA, RHO, SECTIONS
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.study.plan import Plan


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temper": {"eta": ["bias"]}}, "site 'bias' is latent"),
        ({"temper": {"eta": ["y"]}}, "no observed or factor site 'y'. Did you mean 'Y'"),
        ({"temper": {"rate": ["Y"]}}, "'rate' is not under hyperparameters"),
        ({"temper": {"eta": ["Z"]}}, "trusted site 'Y' depends on the local site 'bias'"),
        ({"temper": None, "hyperparameters": {"bias_scale": 1}}, "local needs temper"),
        ({"local": ["Y"]}, "no latent site 'Y'"),
        ({"local": ["phi", "bias"]}, "every latent site"),
        ({"hyperparameters": RHO | {"tau": 1}}, "takes no hyperparameter 'tau'"),
        ({"hyperparameters": {"eta": 1}}, "needs 'bias_scale'"),
        ({"hyperparameters": RHO | {"eta": "Normal(1, 1)"}}, "eta is a learning rate"),
        ({"hyperparameters": RHO | {"bias_scale": "Normal(1, 1)"}}, "reaches bias_scale=-2.09"),
        ({"hyperparameters": RHO | {"bias_scale": -1}}, "invalid scale"),
        ({"data": {"z": DATA["z"], "Y": DATA["y"]}}, "needs 'y'.*Did you mean 'Y'"),
        ({"data": DATA | {"y": np.array([1, np.inf])}}, "site 'Y' is not finite"),
    ],
)
def test_an_unsound_specification_is_refused(change, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        vmp_ray.fit(
            survey_case.model, **{"data": DATA, "hyperparameters": RHO, **SECTIONS} | change
        )


def discrete():
    numpyro.sample("state", dist.Poisson(0.5))


def parameter():
    numpyro.sample("x", dist.Normal(numpyro.param("centre", 0.0)))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def branching():
    if numpyro.sample("x", dist.Normal()) > 0:
        numpyro.factor("extra", 1.0)


def mismatched():
    numpyro.sample("x", dist.Normal(jnp.ones(2) + jnp.ones(3)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (discrete, "'state' is a discrete latent that NumPyro cannot enumerate.*Sum it out"),
        (parameter, "'centre' is a numpyro.param"),
        (subsampled, "plate 'rows' subsamples"),
        (branching, r"test_refusals.py, line \d+ \(if numpyro.*jnp.where"),
        (mismatched, r"test_refusals.py, line \d+ .*incompatible shapes"),
        (lambda: None, "no latent site"),
    ],
)
def test_an_unsupported_model_is_refused(model, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        vmp_ray.fit(model)


def test_a_shared_site_may_not_depend_on_a_local_one():
    def model():
        spread = numpyro.sample("spread", dist.HalfNormal())
        numpyro.sample("Y", dist.Normal(numpyro.sample("x", dist.Normal(0, spread))), obs=1.0)

    with pytest.raises(
        vmp_ray.InputError, match="shared site 'x' depends on the local site 'spread'"
    ):
        vmp_ray.fit(model, {}, {"eta": 0.5}, {"eta": ["Y"]}, ["spread"])


def test_ranges_keep_the_ends_where_the_model_is_defined():
    inputs, _ = read_inputs("hpv")
    assert inputs.ranges == {"eta": (0, 1), "c1": (0.015, 15), "c2": (0.015, 15)}


def planned(tmp_path, extra):
    inputs, problem = read_inputs(survey_case.write(tmp_path, extra))
    return Plan(inputs.sweep, problem)


def test_lists_and_grids_of_psi_are_joined_and_completed(tmp_path):
    plan = planned(tmp_path, "compare: {at: [{eta: 1}], grid: {eta: [0, 1], bias_scale: [1, 2]}}")
    assert plan.points == [(1, 1), (0, 1), (0, 2), (1, 2)]
    with pytest.raises(vmp_ray.InputError, match="compare: eta=2 is outside the trained range"):
        planned(tmp_path, "compare: {at: {eta: 2}}")


def test_refits_wait_for_a_search_only_if_it_changes_their_budget(tmp_path):
    point = (0.0, 1.0)
    schedule = planned(tmp_path, "compare: {}\nsearch: {}")
    assert schedule.fits(None, {}) is None
    assert len(schedule.fits(point, {})) == 2
    budget = planned(tmp_path, "compare: {}\nsearch: {space: {train.steps: [10, 20]}}")
    assert budget.fits(point, {}) is None
    assert budget.fits(point, {"vmp": {"train.steps": 20}})[0].recipe.train.steps == 20


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("select: {criterion: elbo}", "cannot choose the learning rate eta"),
        ("select: {criterion: elpd}", "needs a site. Choose from: Z, Y"),
        ("select: {criterion: waic, site: phi}", "no observed site 'phi'"),
        ("select: {criterion: pmse, site: phi}", "pmse needs truth"),
        ("select: {criterion: pmse, site: phi, truth: [1, 2]}", r"truth has shape \(2,\)"),
        ("select: {criterion: elpd, site: Z, hold: {eta: 3}}", "outside the trained range"),
        ("select: {criterion: waic, site: Z, folds: 3}", "folds goes with elpd"),
        ("select: {criterion: elpd, sight: Z}", "'select.sight'. Did you mean 'site'"),
        ("sensitivity: {sites: [Z]}", "no latent or deterministic site 'Z'"),
    ],
)
def test_an_unsound_question_is_refused_before_any_work(tmp_path, section, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        planned(tmp_path, section)
