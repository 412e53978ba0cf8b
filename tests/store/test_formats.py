"""Runs that earlier releases stored. The fixtures are never regenerated."""

import re
import shutil
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import browser
import vmp_ray
from survey_case import ROOT, command, exact, worst_error
from vmp_ray.api.planning import read_plan
from vmp_ray.api.runner import run_study
from vmp_ray.cluster.session import RaySession
from vmp_ray.inference.training.training import Snapshot
from vmp_ray.reporting.html.page import write_report
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.state import StudyState


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "run")


@pytest.mark.filterwarnings("ignore:stage 1 of the fit is doubtful:vmp_ray.TrustWarning")
def test_format_1_opens_whole_and_gives_the_right_draws(directory):
    study, units = vmp_ray.load(directory), sorted((directory / "units").iterdir())
    assert set(study.tables) == {path.stem for path in (directory / "tables").iterdir()}
    for method in ("vmp", "vp", "nuts"):
        draws = study.sample(1000, method=method, eta=0.3, bias_scale=1)
        assert worst_error(draws, *exact(0.3, 1)) < 0.12
    assert worst_error(study.sample(10_000, eta=0.3, bias_scale=1), *exact(0.3, 1)) < 0.04
    assert study.select("waic").value == pytest.approx(study.tables["selections"]["value"][0])
    assert sorted((directory / "units").iterdir()) == units  # each was found under its old key


@pytest.mark.ray
def test_format_1_resumes_with_no_work_but_the_sliders(directory):
    result = command("run", directory / "sweep.yaml", "--out", directory)
    assert result.returncode == 0, result.stderr
    assert "To do: 1 explorer." in result.stderr
    assert "Amortisation gap" in (directory / "report.html").read_text()


def test_format_1_has_a_status(directory):
    assert re.search(r"(?s)is finished.*fits +2 of 2 done", command("status", directory).stdout)


@pytest.mark.fit
@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
def test_format_2_opens_whole_and_gives_the_posterior_that_it_stored(tmp_path):
    """A simulated atlas, with a structured flow and a grid."""
    directory = shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "run")
    study = vmp_ray.load(directory)
    assert set(study.tables) == {path.stem for path in (directory / "tables").iterdir()}
    draws, stored = (
        study.sample(2000, eta=1, sites=["mu", "location"], method="vmp"),
        study.tables["posteriors"],
    )
    assert np.all(abs(draws["mu"].mean(axis=0) - stored["mean"]) < 0.12 * stored["sd"])
    np.testing.assert_allclose(draws["mu"].std(axis=0), stored["sd"], rtol=0.15)
    places = study.tables["places"].query("eta == 1")[["easting", "northing"]]
    np.testing.assert_allclose(200 * draws["location"].mean(axis=0), places, atol=8)


@pytest.mark.parametrize(("name", "plot"), [("format-1", "marginals"), ("format-2", "profile")])
def test_old_runs_get_a_report_that_works_in_chromium(name, plot, tmp_path):
    directory = RunDirectory(shutil.copytree(ROOT / "tests/fixtures" / name, tmp_path / "run"))
    with browser.opened(write_report(directory)) as page:
        assert "Run its sweep again" in page.inner_text("body")
        assert browser.traces(page, plot, "VMP" if plot == "marginals" else "regions")


@pytest.fixture(scope="module")
def smi_run(tmp_path_factory):
    """A small Poisson model in two stages, with every kind of unit that general models have."""
    folder = tmp_path_factory.mktemp("smi") / "run"
    return vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-2-smi", folder))


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
@pytest.mark.parametrize(
    ("name", "seed", "options"),
    [
        ("vmp", 7, {"method": "vmp"}),
        ("resample", 7, {"method": "vmp", "resample": True}),
        ("vp", 7, {"method": "vp"}),
        ("nuts", 0, {"method": "nuts"}),
    ],
)
def test_format_2_gives_the_draws_that_its_release_gave(smi_run, name, seed, options):
    stored = np.load(ROOT / "tests/fixtures/format-2-smi-draws.npz")
    draws = smi_run.sample(50, seed, eta=0.3, **options)
    assert list(draws) == ["rate", "trend", "bias", "mean"]
    for site, values in draws.items():  # the networks are float32, which processors round apart
        np.testing.assert_allclose(values, stored[f"{name}/{site}"], rtol=1e-4, atol=1e-5)


def test_format_2_has_every_unit_under_its_old_key(smi_run):
    result = command("run", smi_run.directory / "sweep.yaml", "--out", smi_run.directory)
    assert "is finished; there is nothing to do" in result.stderr
    assert set(smi_run.tables) == {path.stem for path in smi_run.directory.glob("tables/*")}


@pytest.mark.fit
def test_format_3_keeps_its_labels_its_keys_and_its_draws(tmp_path):
    """A table with text, gaps and a matrix, and a model with an obs_mask and a discrete latent."""
    directory = shutil.copytree(ROOT / "tests/fixtures/format-3", tmp_path / "run")
    study = vmp_ray.load(directory)
    assert study.labels == {"effect": {0: ["<b>Leeds</b>", "=1+1", 'Zoë, "A"']}}
    assert set(study.tables) == {path.stem for path in directory.glob("tables/*")}
    draws = study.sample(50, 7, method="vmp", scale=[0.7, 1])
    for site, stored in np.load(ROOT / "tests/fixtures/format-3-draws.npz").items():
        np.testing.assert_allclose(draws[site], stored, rtol=1e-4, atol=1e-5)
    result = command("run", directory / "sweep.yaml", "--out", directory)
    assert "is finished; there is nothing to do" in result.stderr
    with browser.opened(write_report(RunDirectory(directory))) as page:
        assert "effect[<b>Leeds</b>]" in page.text_content("#marginals")
        assert "y[2]" in page.text_content("#marginals")  # the one row that is missing
        assert "y[1]" not in page.text_content("#marginals")


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
@pytest.mark.parametrize(("name", "psi"), [("format-4", {"centre": 0.3}), ("format-4-dense", {})])
def test_format_4_keeps_its_keys_and_its_draws(name, psi, tmp_path):
    """A posterior with two modes and its corrections, and a start with a matrix of correlations."""
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures" / name, tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    draws = study.sample(10, 7, method="vmp", **psi)
    for site, stored in np.load(ROOT / f"tests/fixtures/{name}-draws.npz").items():
        np.testing.assert_allclose(draws[site], stored, rtol=1e-4, atol=1e-5)
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    if psi:
        assert set(study._fit.outcome.sliders.marks) == {"corrected"}
        assert len(study._fit.posterior.stored_modes.loc) == 2


def test_format_8_keeps_its_pool_its_keys_and_its_draws(tmp_path):
    """The posterior is Gamma(shape + 1, rate 3)."""
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-8-pool", tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    stored = np.load(ROOT / "tests/fixtures/format-8-pool-draws.npz")["rate"]
    np.testing.assert_allclose(study.sample(10, 7, shape=1.5)["rate"], stored, rtol=1e-6)
    draws = study.sample(4000, shape=1.5)["rate"]
    assert draws.mean() == pytest.approx(2.5 / 3, abs=4 * draws.std() / 2000**0.5)


def test_format_8_keeps_its_scenarios_its_groups_and_their_keys(tmp_path):
    """Five counts sum to 10 under a Gamma(2, 1) prior, and the ward "east" has one count of 4."""
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-8-referee", tmp_path / "r"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    longer = study.tables["scenarios"].set_index("scenario").loc["longer"]
    assert longer["probability"] == pytest.approx(stats.gamma.sf(11, 12), abs=4 * longer["se"])
    assert "without east" in " ".join(str(study).split())
    draws = study.what_if(4000, without={"ward": ["east"]})["rate"]
    assert draws.mean() == pytest.approx(8 / 5, abs=4 * draws.std() / 2000**0.5)


def test_format_5_has_no_flow_and_keeps_its_keys_and_its_draws(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-5", tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert not study._fit.posterior.fit.approximation.weights
    draws = study.sample(10, 7, method="vmp", eta=0.3, bias_scale=1)
    for site, stored in np.load(ROOT / "tests/fixtures/format-5-draws.npz").items():
        np.testing.assert_allclose(draws[site], stored, rtol=1e-4, atol=1e-5)
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    with browser.opened(write_report(study._fit.directory)) as page:
        assert "no flow was trained" in page.inner_text("body")


def test_a_run_with_the_steps_that_were_once_the_default_keeps_them(tmp_path):
    directory = RunDirectory(shutil.copytree(ROOT / "tests/fixtures/format-5", tmp_path / "run"))
    inputs, plan = read_plan(directory.path / "sweep.yaml", ["train.steps=8000"])
    vmp = directory.results().vmp
    directory._write_sweep(inputs)

    class Unused(RaySession):
        def connect(self):
            raise InterruptedError

    assert plan.fit(None, 0, {}).key != vmp
    inputs, plan = read_plan(directory.path / "sweep.yaml", ["train.steps=null"])
    assert plan.fit(None, 0, {}).key == vmp  # so only the kept steps leave any work to do
    with pytest.raises(InterruptedError):
        run_study(inputs, plan, directory, Unused(None))


def test_format_6_keeps_its_audit_its_claims_and_its_matrix(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-6", tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    draws = study.sample(10, 7, method="vmp", **{"slope.width": 0.5})
    stored = np.load(ROOT / "tests/fixtures/format-6-draws.npz")
    np.testing.assert_allclose(draws["slope"], stored["slope"], rtol=1e-4, atol=1e-5)
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    assert str(study).startswith("slope[1] > 0 has a probability below 0.95")
    assert "the order of the labels of 'x_sex'" in study.warnings[0]  # which it did not check
    predicted = study.predict(4000, {"x_sex": ["m"], "x_dose": [3.0]})["y"].mean()
    assert predicted == pytest.approx(study.sample(4000)["slope"].mean(axis=0) @ [3, 1], abs=0.08)


@pytest.mark.fit
def test_a_structured_fit_goes_on_from_weights_that_lack_the_newer_layers(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "run"))
    evaluator, stored = study._fit.posterior.fit
    unit, sizes = study._fit.plan.fit(None, 0, {}), jax.tree.map(np.size, stored.weights)
    moments = [np.zeros((), "int32"), *np.ones((2, sum(jax.tree.leaves(sizes))), "float32")]
    snapshot = Snapshot(stored, {}, moments, 50, 2, np.empty((0, 2)), np.empty((0, 1)))
    training = study._fit.engine.trainer().resume(unit.recipe, unit.tracked, snapshot)
    psi, noise = np.ones(1), evaluator.family.even_noise(16)
    before, after = (evaluator.shared(fit, psi, noise) for fit in (stored, training.approximation))
    np.testing.assert_allclose(after, before, atol=1e-5)
    training.train(until=0)
    body = training.approximation.weights["shared"]["Body_0"]
    assert all(body[layer]["kernel"].any() for layer in ("site_gains", "rate_knots"))


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
def test_format_7_keeps_its_rotation_its_spellings_and_its_draws(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-7", tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert study.tables["rotation"]["group"].tolist() == [1, 1, 2, 3, 4]
    assert len(study._fit.plan.extension.facts["forms"]) == len(study._fit.data.values["item"])
    draws = study.sample(10, 7, method="vmp", sites=["mu"], eta=0.3)
    stored = np.load(ROOT / "tests/fixtures/format-7-draws.npz")
    np.testing.assert_allclose(draws["mu"], stored["mu"], rtol=1e-3)
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()


def test_format_8_keeps_its_levels_its_dates_its_doubt_and_its_draws(tmp_path):
    study = vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-8", tmp_path / "run"))
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert ["'West', 'west'" in warning for warning in study.warnings] == [True]
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    new = {"day": ["2025-01-04", "2025-01-06"], "dose": ["high", "low"], "ward": ["east"] * 2}
    with pytest.warns(vmp_ray.TrustWarning, match="'West', 'west'"):  # with every draw
        draws = study.sample(10, 7, method="vmp", **{"noise.width": 2})
    stored = np.load(ROOT / "tests/fixtures/format-8-draws.npz")
    np.testing.assert_allclose(draws["noise"], stored["noise"], rtol=1e-4)
    with warnings.catch_warnings(action="ignore", category=vmp_ray.TrustWarning):
        saturday, monday = study.predict(4000, new)["y"].mean(axis=0)
        slope = study.sample(4000)["slope"].mean()
    assert saturday - monday == pytest.approx(3 + 2 * slope, abs=0.1)  # four standard errors


def test_format_8_keeps_its_simulation_study_and_the_keys_of_its_blocks(tmp_path):
    copy = shutil.copytree(ROOT / "tests/fixtures/format-8-simulate", tmp_path / "run")
    study = vmp_ray.load(copy)
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    assert set(study.tables["operating"]["count"]) == {130}
    with browser.opened(write_report(study._fit.directory)) as page:
        assert "at or under 0.1 at the given truths is 0." in page.inner_text("#verdict")
        assert page.locator("#operating .scatterlayer .trace").count() == 3


def test_format_8_keeps_its_upstream_draws_and_their_pool(tmp_path):
    copy = shutil.copytree(ROOT / "tests/fixtures/format-8-upstream", tmp_path / "run")
    study = vmp_ray.load(copy)
    assert set(study.tables) == {path.stem for path in study.directory.glob("tables/*")}
    assert not StudyState(study._fit.plan, study._fit.directory).remaining()
    draws = study.sample(4000, **{"b.width": 1.5})
    assert not study._fit.posterior.gradients
    assert np.polyfit(draws["a"], draws["b"], 1) == pytest.approx([-9 / 13, 18 / 13], abs=0.05)
