"""A small simulated atlas, from its sweep file to its maps."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import browser
import vmp_ray
from survey_case import command
from vmp_ray.models.atlas.places import marginals, row_distances

SWEEP = """
model: dialect
dialect:
  simulated: {anchors: 40, floating: 12, items: 10, forms: 3}
hyperparameters:
  eta: Uniform(0, 1)
  sigma_a: 1.5
  sigma_w: 1.5
  sigma_k: 0.4
  ell_k: 0.3
temper: {eta: [Y_floating]}
local: [location]
flow: {grid: 12}
train: {steps: 500, x64: false}
select: {criterion: pmse}
compare:
  at: {eta: 1}
  methods: [nuts]
  seeds: 1
  sites: [location]
  nuts: {chains: 2, draws: 400, warmup: 100, thin: 1, max_depth: 5}
sensitivity: {sites: [location]}
resources: {workers: 1}
wandb: {mode: disabled}
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("atlas")
    (folder / "atlas.yaml").write_text(SWEEP)
    result = command("run", "atlas.yaml", cwd=folder)
    assert result.returncode == 0, result.stderr
    return result, vmp_ray.load(folder / "runs/atlas")


@pytest.mark.ray
@pytest.mark.slow
def test_the_profiles_share_their_cells_so_that_none_is_split(finished):
    flow = finished[1]._fit.posterior.fit.evaluator.family.settings
    assert (flow.local, flow.splits) == ("grid", 0)


@pytest.mark.ray
@pytest.mark.slow
def test_true_places_are_found_better_than_by_the_centroid(finished):
    result, study = finished
    assert "simulated" in result.stderr
    assert "selected on these same profiles" in result.stdout
    places = study.tables["places"].query("eta == 1")
    truth = places[["known_easting", "known_northing"]].to_numpy()
    options = "--sites", "location", "--draws", 1000, "--method", "vmp"
    drawn = command("sample", study.directory, "eta=1", *options)
    draws = 200 * pd.read_csv(io.StringIO(drawn.stdout)).to_numpy().reshape(1000, 12, 2)
    rmse = np.sqrt(np.mean(np.sum((draws.mean(axis=0) - truth) ** 2, axis=1)))
    baselines = study.tables["baselines"].set_index("baseline")["rmse"]
    assert rmse < 0.75 * baselines["centroid of the anchors"]
    np.testing.assert_allclose(places[["easting", "northing"]], draws.mean(axis=0), atol=8)
    assert study.tables["accuracy"].query("eta == 1")["rmse"].item() == pytest.approx(rmse, abs=3)


@pytest.mark.ray
@pytest.mark.slow
def test_the_selected_pmse_is_the_least_along_eta(finished):
    tables = finished[1].tables
    selected = 200 * np.sqrt(tables["selections"]["value"].item())
    assert selected == pytest.approx(tables["accuracy"]["root_pmse"].min(), rel=0.05)


@pytest.mark.ray
@pytest.mark.slow
def test_the_places_are_near_those_of_nuts_and_are_mapped(finished):
    study = finished[1]
    (row,) = study.tables["map_distances"].to_dict("records")
    assert 0 < row["wd_floor"] < 0.1
    error = row["wd_sd"] / np.sqrt(12)  # of a mean over the profiles, from so short a reference
    assert row["wd"] < row["wd_floor"] + 0.04 + 2 * error
    page = (study.directory / "report.html").read_text()
    for figure in ("accuracy", "profile", "overview", "against_nuts"):
        assert f'id="{figure}"' in page


@pytest.mark.ray
@pytest.mark.slow
def test_in_chromium_the_profile_and_eta_move_the_map(finished):
    study = finished[1]
    regions = study.tables["regions"].set_index(["eta", "profile"])["levels"]
    profiles, seen = study.tables["places"]["profile"], set()
    with browser.opened(study.directory / "report.html") as page:
        for row, key, eta in ((3, "Home", 0), (3, "End", 1), (7, "Home", 0)):
            page.locator("#map-sliders input").press("Home" if eta else "End")
            page.select_option("#profile-choice", index=row)
            with browser.redrawn(page, "profile"):
                page.locator("#map-sliders input").press(key)
            assert browser.values(page, "map-sliders") == [eta]
            (drawn,) = browser.traces(page, "profile", "regions")
            levels = "".join(f"{n:02}" for n in np.transpose(drawn["z"])[1:-1, 1:-1].flat)
            assert levels == regions[eta, profiles[row]]
            assert len(browser.traces(page, "profile", "NUTS")) == eta
            seen.add(levels)
    assert len(seen) == 3


def test_regions_match_a_normals_ellipse():
    mean, sd, extent = np.array([0.4, 0.5]), np.array([0.1, 0.05]), [1, 0.9]
    draws = np.random.default_rng(0).normal(mean, sd, (100_000, 1, 2, 2))
    found = marginals([(part, np.ones(part.shape[:3])) for part in np.split(draws, 2)], extent, 60)
    radius = np.sqrt(stats.chi2.ppf(0.9, 2))
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [mean, sd], rtol=0.01)
    np.testing.assert_allclose(found.areas(extent), np.pi * radius**2 * sd.prod(), rtol=0.03)
    probes = mean + np.outer([0.85, 1.15], [radius * sd[0], 0])
    assert found.covers(probes, extent).tolist() == [True, False]


def test_the_papers_distances_are_unscaled_and_the_joint_one_is_squared():
    draws = np.random.default_rng(0).normal(size=(200, 2, 2))
    each, joint = row_distances(draws, draws + np.array([[3, 4], [0, 1]]))
    np.testing.assert_allclose([*each, joint], [5, 1, 26])
