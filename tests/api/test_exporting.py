"""Exports with masked points, with a site that cannot be drawn, and to a disk that fills up."""

import json
import subprocess
import sys
from pathlib import Path

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import arviz_checks
from bound import problem_of
from vmp_ray.questions.predictions.predictor import Predictor
from vmp_ray.store.export import as_tree, write_tree

ARVIZ_1 = Path(sys.prefix, "arviz-1/bin/python")
RNG = np.random.default_rng(0)
Y = np.where(np.arange(20) % 5 == 2, np.nan, RNG.normal(1, size=20))
SEEN = Y[~np.isnan(Y)]


def with_gaps(y):
    slope = numpyro.sample("slope", dist.Normal())
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(slope).mask(~np.isnan(y)), obs=np.nan_to_num(y))


def exported(model, data, count=4000):
    """At exact draws for `with_gaps`."""
    problem, precision = problem_of(model, data), 1 + len(SEEN)
    draws = {"slope": RNG.normal(SEEN.sum() / precision, precision**-0.5, count)}
    return as_tree(Predictor.of(problem, np.zeros(0), None).exported(draws, 0), problem, {})


@pytest.fixture(scope="module")
def tree():
    return exported(with_gaps, {"y": Y})


def test_masked_points_are_left_out_and_the_others_keep_their_numbers(tree):
    for group in ("log_likelihood", "observed_data"):
        np.testing.assert_array_equal(tree[group]["rows"], np.flatnonzero(~np.isnan(Y)))
    np.testing.assert_array_equal(tree["observed_data"]["y"], SEEN)
    assert tree["posterior_predictive"]["y"].shape == (1, 4000, 20)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["0.", "1."])
def test_loo_is_that_of_the_points_that_were_seen(tree, version, tmp_path):
    write_tree(path := tmp_path / "draws.nc", tree)
    if version == "0.":
        figures = arviz_checks.figures(arviz.from_netcdf(path))
    elif ARVIZ_1.exists():
        figures = json.loads(subprocess.check_output([ARVIZ_1, arviz_checks.__file__, path]))
    else:
        pytest.skip("ArviZ 1.x is not installed")
    left_out = stats.norm((SEEN.sum() - SEEN) / len(SEEN), np.sqrt(1 + 1 / len(SEEN)))
    assert figures["elpd"] == pytest.approx(left_out.logpdf(SEEN).sum(), abs=0.1)


def test_a_matrix_s_points_keep_their_places_and_a_site_that_cannot_be_drawn_stops_nothing(caplog):
    class Stubborn(dist.Normal):
        def sample(self, key, sample_shape=()):
            raise TypeError("not today")

    def panel(y):
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("person", 4, dim=-2), numpyro.plate("visit", 5):
            numpyro.sample("y", dist.Normal(slope).mask(~np.isnan(y)), obs=y)
        numpyro.sample("z", Stubborn(slope), obs=1.0)

    found = exported(panel, {"y": Y.reshape(4, 5)}, 3)
    logs = found["log_likelihood"]["y"]
    values = Y.reshape(4, 5)[logs["y_person_of_point"], logs["y_visit_of_point"]]
    slope = found["posterior"]["slope"].values[..., None]
    np.testing.assert_allclose(logs, stats.norm.logpdf(values, slope))
    assert list(found["posterior_predictive"].data_vars) == ["y"]
    assert "z" in found["log_likelihood"]
    assert "'z' has no predictions, since simulating it gave TypeError: not today" in caplog.text


WRITING = """
import resource, sys
from pathlib import Path
import numpy as np
from vmp_ray.store.export import write_draws

resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for name in "draws.nc", "draws.csv":
    try:
        write_draws(Path(sys.argv[1], name), {"a": np.arange(1e5)}, {}, {})
    except OSError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_file_that_does_not_fit_is_an_error_and_leaves_nothing(tmp_path):
    printed = subprocess.check_output([sys.executable, "-B", "-c", WRITING, tmp_path], text=True)
    assert printed.splitlines() == [
        f"cannot write {tmp_path / name}: File too large" for name in ("draws.nc", "draws.csv")
    ]
    assert not list(tmp_path.iterdir())
