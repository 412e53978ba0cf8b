"""New manuscripts in a stored atlas, and the rotation that scores its choice."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import browser
import vmp_ray
from survey_case import ROOT
from vmp_ray.cli.commands import infer
from vmp_ray.models.atlas.manuscripts import read_manuscripts
from vmp_ray.models.atlas.places import fitted_marginals
from vmp_ray.models.atlas.rotation import RotationUnit, rotated_accuracy
from vmp_ray.study.state import StudyState
from vmp_ray.units.base import run_here

pytestmark = pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")

FORMS = [["such", "swilk"], ["such", "sich"], ["nor", "NA"], ["all", ""], ["which", "sich"]]


def test_forms_go_by_item_and_spelling_and_unknown_ones_are_named(tmp_path, caplog):
    path = tmp_path / "new.csv"
    path.write_text("Form;Item;Profile\nsich;which;b\nNA;nor;a\n-;all;a\nSich;such;a\n;all;b\n")
    profiles, shown = read_manuscripts(path, FORMS)
    assert (profiles, shown.tolist()) == (["b", "a"], [[0, 0, 0, 1, 1], [0, 0, 1, 1, 0]])
    assert "left out: 'such: Sich'" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"item": ["such"], "forms": ["sich"]}, "the column 'form'.*Did you mean 'forms'"),
        ({"item": ["such"], "form": ["so"]}, "none of the forms of the profile 'new'"),
        ({"item": ["such"], "form": ["sich", "swilk"]}, "each row of the data needs its"),
    ],
)
def test_a_manuscript_that_cannot_be_placed_is_refused(data, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        read_manuscripts(data, FORMS)


def test_an_earlier_run_says_how_to_get_its_spellings():
    with pytest.raises(vmp_ray.InputError, match="Run its sweep again"):
        vmp_ray.load(ROOT / "tests/fixtures/format-2").infer(10, {"item": [], "form": []}, eta=1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("atlas") / "run"
    return vmp_ray.load(shutil.copytree(ROOT / "tests/fixtures/format-7", folder))


@pytest.mark.fit
@pytest.mark.slow
def test_a_fitted_profile_given_afresh_is_placed_where_the_fit_places_it(study, tmp_path, capsys):
    atlas, shown = study._fit.plan.extension, study._fit.data.values["floating_forms"][2]
    rows = pd.DataFrame(np.array(atlas.facts["forms"])[shown > 0], columns=["item", "form"])
    rows.assign(profile="<b>MS").to_csv(tmp_path / "new.csv", index=False)
    out = tmp_path / "place.csv"
    infer(study.directory, ["eta=0.3"], tmp_path / "new.csv", 4000, 0, out, None)
    draws = pd.read_csv(out)[["location[<b>MS,0]", "location[<b>MS,1]"]].to_numpy()
    fitted = fitted_marginals(study._fit.posterior.fit, atlas.site_map, np.array([0.3]))
    assert np.all(abs(draws.mean(axis=0) - fitted.mean[2]) < 0.1 * fitted.sd[2])
    within_a_cell = np.array(atlas.site_map.extent) / 12 / np.sqrt(12)  # draws fill their cells
    np.testing.assert_allclose(draws.std(axis=0), np.hypot(fitted.sd[2], within_a_cell), rtol=0.05)
    east, _ = atlas.site_map.in_km(draws.mean(axis=0))
    assert f"{east:.0f} ± " in capsys.readouterr().out
    with browser.opened(tmp_path / "place-map.html") as page:
        assert len(browser.traces(page, "places", "regions")) == 1
        assert page.locator("td").first.inner_text() == "<b>MS"


@pytest.mark.fit
@pytest.mark.slow
def test_a_group_s_places_do_not_move_the_values_at_which_it_is_scored(study):
    known = StudyState(study._fit.plan, study._fit.directory).units()
    unit = next(one for one in known if isinstance(one, RotationUnit))
    for row in unit.rows:
        unit.select.truth[row] = [0.01, 0.01]
    (moved, *_) = run_here(unit, study._fit.engine, study._fit.records).meta["tables"]["rotation"]
    stored = study.tables["rotation"].query("group == 1")
    assert moved["eta"] == pytest.approx(stored["eta"].iloc[0], abs=0.01)


def test_the_standard_errors_match_the_spread_over_surveys():
    errors = stats.rayleigh.rvs(size=(400, 40), random_state=0)
    surveys = ({"rotation": [{"error": x, "in_90": x < 2} for x in one]} for one in errors)
    found = pd.DataFrame(rotated_accuracy(one)["rotated_accuracy"][0] for one in surveys)
    for figure, se in (("rmse", "rmse_se"), ("coverage_90", "coverage_se")):
        assert found[se].mean() == pytest.approx(found[figure].std(), rel=0.12)
