"""What a resumed search remembers, and how a fit goes on from a checkpoint or over devices."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import survey_case
from vmp_ray.api.planning import read_plan
from vmp_ray.cluster.search import _scheduler
from vmp_ray.store.checkpoints import Checkpoints
from vmp_ray.store.files import read_record
from vmp_ray.units.base import Checkpoint, run_here
from vmp_ray.units.engine import Engine
from vmp_ray.units.search import TrialResult

# Five pairs of draws do not divide among three devices.
SMALL = ["flow={layers: 1, width: 8}", "train={steps: 1650, batch: 10}", "search={}"]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return survey_case.write(tmp_path_factory.mktemp("survey"))


@pytest.fixture(scope="module")
def plan(sweep):
    return read_plan(sweep, SMALL)[1]


@pytest.fixture(scope="module")
def engine(plan):
    return Engine(plan.problem)


@pytest.mark.fit
def test_a_fit_goes_on_exactly_from_any_checkpoint(plan, engine, tmp_path):
    unit = plan.fit(None, 0, {})
    unbroken, store = run_here(unit, engine), Checkpoints(tmp_path)
    saved = [m.record for m in unit.checkpointed(0, None).run(engine, {}) if type(m) is Checkpoint]
    assert [record.meta["step"] for record in saved] == list(range(50, 1650, 50))
    for record in (saved[0], saved[2], saved[-1]):  # between reports, at one, and near the end
        store.put(unit.key, record)
        resumed = run_here(unit.checkpointed(0, store.latest(unit.key)[0]), engine)
        np.testing.assert_equal(resumed.arrays, unbroken.arrays)
        histories = (
            [row | {"seconds": 0} for row in r.meta["history"]] for r in (resumed, unbroken)
        )
        np.testing.assert_equal(*histories)
    assert len(list(tmp_path.iterdir())) == 2


SHARDED = """
import sys, jax
from pathlib import Path
from vmp_ray.api.planning import read_plan
from vmp_ray.units.engine import Engine
from vmp_ray.units.base import run_here
from vmp_ray.store.files import write_record
plan = read_plan(sys.argv[1], sys.argv[3:])[1]
engine, unit = Engine(plan.problem, jax.devices()), plan.fit(None, 0, {"train.steps": 100})
record = run_here(unit, engine)
training = engine.trainer().begin(unit.recipe, unit.tracked)
training.advance(), training.advance()
assert len(jax.tree.leaves(training._state)[0].devices()) == 3
write_record(Path(sys.argv[2]), record)
"""


@pytest.mark.fit
@pytest.mark.slow
def test_a_batch_split_across_devices_gives_the_one_device_fit(sweep, plan, engine, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    line = [sys.executable, "-c", SHARDED, sweep, tmp_path / "fit.npz", *SMALL]
    subprocess.run(line, env=environment, check=True, timeout=600)
    split = read_record(tmp_path / "fit.npz")
    whole = run_here(plan.fit(None, 0, {"train.steps": 100}), engine)
    assert split.meta["compiled"].count("jit(train_chunk)") == 1
    for name, array in whole.arrays.items():  # only the order of float32 sums differs
        np.testing.assert_allclose(split.arrays[name], array, atol=1e-3, err_msg=name)
    for resumed_row, other in zip(split.meta["history"], whole.meta["history"], strict=True):
        assert resumed_row | {"seconds": 0} == pytest.approx(other | {"seconds": 0}, abs=1e-3)


@pytest.mark.parametrize(("score", "decision"), [(9.0, "STOP"), (0.5, "CONTINUE")])
def test_a_newcomer_is_judged_against_the_stored_trials(plan, score, decision):
    stored = {
        n: TrialResult({}, "finished", [(25, 1.0 + n), (100, 0.0)]).record() for n in range(5)
    }
    scheduler, trial = _scheduler(plan.searches["vmp"], stored), SimpleNamespace(trial_id="new")
    scheduler.on_trial_add(None, trial)
    assert scheduler.on_trial_result(None, trial, {"percent": 25, "score": score}) == decision
