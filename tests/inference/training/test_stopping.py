"""A fit of no set length ends when it is good, or no longer improves."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import survey_case
import vmp_ray
from survey_case import DATA, RHO, SECTIONS, error, exact, worst_error
from vmp_ray.api.planning import read_plan
from vmp_ray.inference.training.stopping import has_stalled
from vmp_ray.units.base import Checkpoint, run_here
from vmp_ray.units.fit import flow_for

STEPS = [0, 500, 1000, 1500, 2000]


def record_of(fitted):
    return fitted._fit.records[fitted._fit.vmp_key]


def steps_of(record):
    return [row["step"] for row in record.meta["history"]]


@pytest.mark.parametrize(
    ("left", "stalled"),
    [
        (lambda step: 100 / (step + 100), False),
        (lambda step: 1 / (step + 100), True),  # the same shape, with nothing worth gaining
        (lambda step: 0.02 * 0.2 ** (step / 1000), True),  # it has gained, but little is left
        (lambda step: 1e5 / (step + 100), False),
        (lambda step: 50 + 500 / (step + 100), True),  # all but at a floor that the family sets
    ],
)
def test_training_goes_on_only_while_it_pays(left, stalled):
    losses = [np.arange(20) + left(step) for step in STEPS]
    losses[-1][0], losses[2][1] = np.inf, 1e9  # two wild values decide nothing
    assert has_stalled(STEPS, losses, np.full(20, left(STEPS[-1]))) == stalled
    assert not has_stalled(STEPS[:2], losses[:2], np.ones(20))


@pytest.mark.parametrize(("gaining", "stalled"), [(4, True), (8, False)])
def test_a_few_extreme_values_do_not_keep_a_fit_training(gaining, stalled):
    left = [(np.arange(20) < gaining) * 100 / (step + 100) for step in STEPS]
    assert has_stalled(STEPS, left, left[-1]) == stalled


def test_a_gaussian_posterior_gets_no_flow_and_is_right_everywhere():
    fitted = vmp_ray.fit(survey_case.model, DATA, RHO, **SECTIONS)
    record = record_of(fitted)
    assert steps_of(record) == [0]
    assert not any(name.startswith("weights") for name in record.arrays)
    assert "jit(train_chunk)" not in record.meta["compiled"]
    for eta, scale in ((0, 0.1), (0.003, 10), (0.2, 0.5), (1, 3)):
        draws = fitted.sample(20_000, method="vmp", eta=eta, bias_scale=scale)
        assert worst_error(draws, *exact(eta, scale)) < 0.05  # a good fit's 0.03, and the noise


@pytest.fixture(scope="module")
def skewed():
    def model(shape):
        numpyro.sample("x", dist.Gamma(shape, 1))

    return vmp_ray.fit(model, None, {"shape": "Uniform(1, 3)"})


def flow_of(fitted):
    """Its VMP is a pool, so its flow is a unit of its own."""
    return flow_for(fitted._fit.vmp_key, record_of(fitted))


@pytest.mark.fit
def test_a_skewed_posterior_gets_a_flow_for_as_long_as_it_needs(skewed):
    assert 0 < steps_of(skewed._fit.record(flow_of(skewed)))[-1] <= 3000
    for shape in (1, 2, 3):
        draws = skewed.sample(20_000, method="vmp", shape=shape)
        assert error(draws["x"], stats.gamma(shape)) < 0.05


@pytest.mark.fit
def test_it_goes_on_exactly_from_a_checkpoint(skewed):
    unit, engine = flow_of(skewed), skewed._fit.engine
    whole = skewed._fit.record(unit)
    saved = [m.record for m in unit.checkpointed(0, None).run(engine, {}) if type(m) is Checkpoint]
    for record in (saved[3], saved[-1]):
        resumed = run_here(unit.checkpointed(np.inf, record), engine)
        np.testing.assert_equal(resumed.arrays, whole.arrays)
        assert steps_of(resumed) == steps_of(whole)


@pytest.mark.parametrize(
    ("override", "steps"),
    [
        ("train.seed=1", None),
        ("compare.methods=[nuts]", None),
        ("train.steps=70", 70),
        ("train.schedule=constant", 8000),
        ("search.trials=2", 8000),
        ("compare.methods=[vp]", 8000),
        ("compare={methods: [], variants: {wide: {flow.width: 64}}}", 8000),
    ],
)
def test_rival_fits_and_chosen_schedules_have_set_steps(override, steps):
    plan = read_plan("survey", [override])[1]
    recipes = [plan.fit(at, 0, {}).recipe for at in (None, plan.points[0])]
    recipes += [search.recipe({}) for search in plan.searches.values()]
    assert {recipe.train.steps for recipe in recipes} == {steps}
