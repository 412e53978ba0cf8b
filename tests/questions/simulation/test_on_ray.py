"""A study through the public interface: it spreads, grows, is stored, and is shown."""

import pandas as pd
import pytest

import vmp_ray
from benchmarks.tools import ROOT
from wandb_case import offline_runs

SWEEP = ROOT / "tests/released/simulate_keys.yaml"
TABLES = "operating", "recovery"


@pytest.mark.ray
@pytest.mark.slow
def test_a_grown_study_reuses_its_blocks_and_equals_a_fresh_one_on_other_workers(tmp_path):
    grown, fresh = tmp_path / "grown", tmp_path / "fresh"
    vmp_ray.run(SWEEP, grown, overrides=["resources.workers=2"])
    first = {path: path.stat().st_mtime_ns for path in grown.glob("units/block-*")}
    larger = vmp_ray.run(SWEEP, grown, overrides=["resources.workers=2", "simulate.count=300"])
    assert (len(first), len(list(grown.glob("units/block-*")))) == (4, 8)
    assert first == {path: path.stat().st_mtime_ns for path in first}

    other = vmp_ray.run(SWEEP, fresh, overrides=["resources.workers=1", "simulate.count=300"])
    for name in TABLES:
        pd.testing.assert_frame_equal(larger.tables[name], other.tables[name], check_exact=True)
    assert set(other.tables["operating"]["count"]) == {300}
    assert "at or under 0.1 at the given truths is 0." in (fresh / "report.html").read_text()
    assert "simulation" in str(offline_runs(fresh))
