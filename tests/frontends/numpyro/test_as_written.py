"""Small versions of benchmarks/cases/as_written: each model's density, and a short fit of it."""

import numpy as np
import pytest
from numpyro.contrib.funsor import config_enumerate, enum
from numpyro.infer.util import potential_energy

from benchmarks.accuracy.as_written import measure
from benchmarks.cases.as_written import CASES, by_hand, written
from bound import evaluated, random_point
from vmp_ray.binding.inputs import read_inputs


@pytest.mark.fit
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_that_of_plain_numpyro_on_data_prepared_by_hand(name, tmp_path):
    case, sweep = written(name, tmp_path)
    _, problem = read_inputs(sweep)
    target, psi = problem.target, problem.domain.median
    model, arguments = by_hand(name, case), (problem.domain.values(psi),)
    model = enum(config_enumerate(model), -3) if target.outline.discrete else model

    def both(shared, local):
        free = target.model._whole(target.shared.split(shared))
        theirs = -potential_energy(model, arguments, {}, free, enum=bool(target.outline.discrete))
        return target.stage_one(shared, local, psi), theirs

    np.testing.assert_allclose(*evaluated(both, *random_point(problem)), rtol=1e-6)


@pytest.mark.fit
@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_short_fit_from_the_files_agrees_with_plain_nuts(name, tmp_path):
    found = measure(name, tmp_path, 4000, "train.steps=1000")
    assert found.error < 0.1 + found.noise
    assert found.discrete < 0.06
