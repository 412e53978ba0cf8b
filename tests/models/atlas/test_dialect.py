"""The dialect model's density, and the surveys that it reads."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import linalg, stats

from survey_case import ROOT
from vmp_ray import InputError
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.models.atlas import dialect
from vmp_ray.models.atlas.survey import DialectOptions, Simulated, simulate, split
from vmp_ray.models.atlas.survey_files import read_survey
from vmp_ray.sweep.sweep_file import read_sweep

LALME = ROOT.parent / "shared/data/lalme"
OPTIONS = DialectOptions(held_out=(20, 3), simulated=Simulated(6, 3, items=2, forms=3))
SURVEY = simulate(OPTIONS)
DATA, _, _ = split(SURVEY, OPTIONS)
PSI = {"sigma_a": 3.0, "sigma_w": 1.5, "sigma_k": 0.4, "ell_k": 0.2}
INDUCING = np.array([(i / 10, j / 10) for i in range(11) for j in range(11)])


def kernel(first, second):
    squares = np.sum((first[:, None] - second) ** 2, axis=-1)
    return PSI["sigma_k"] ** 2 * np.exp(-squares / (2 * PSI["ell_k"] ** 2))


K_UU = kernel(INDUCING, INDUCING) + 0.001 * np.eye(121)


def latents():
    rng, forms = np.random.default_rng(0), len(DATA["item"])
    return {
        "mu": rng.gamma(2, 2, 2),
        "zeta": rng.uniform(0.1, 0.5, 2),
        "a": rng.normal(0, 2, forms),
        "W": rng.laplace(0, 4, (forms, 10)),
        "inducing": rng.multivariate_normal(np.zeros(121), K_UU, 10),
        "location": rng.uniform(0, DATA["extent"], (5, 2)),
    }


def papers_prior(x):
    return (
        stats.gamma.logpdf(x["mu"], 1, scale=2).sum()
        + stats.norm.logpdf(x["a"], 0, PSI["sigma_a"]).sum()
        + stats.laplace.logpdf(x["W"], 0, PSI["sigma_w"]).sum()
        + stats.multivariate_normal(cov=K_UU).logpdf(x["inducing"]).sum()
        - len(x["location"]) * np.log(DATA["extent"].prod())
    )


def papers_likelihood(x, y, gamma, attested_only):
    """One profile, for each row of values of the basis fields at its place."""
    total = 0
    for i in range(len(x["mu"])):
        forms, zeta = np.flatnonzero(DATA["item"] == i), x["zeta"][i]
        weights = {f: np.exp(x["a"][f] + gamma @ x["W"][f]) for f in forms}
        item_total, log_unshown = 0, 0
        for f in forms:
            unused = np.exp(-x["mu"][i] * weights[f] / sum(weights.values()))
            count = (1 - unused) ** y[f] * unused ** (1 - y[f])
            item_total += np.log(zeta * (1 - y[f]) + (1 - zeta) * count)
            log_unshown += np.log(zeta + (1 - zeta) * unused).mean()
        if not attested_only:
            total += item_total
        elif y[forms].any():
            total += item_total - np.log(1 - np.exp(log_unshown))
    return total


def papers_density(x, field_noise, attested_only=False):
    """For each of some draws of the fields at all the profiles, given the inducing values."""
    places = np.vstack([DATA["anchor_places"], x["location"]])
    cross = kernel(places, INDUCING)
    mean = x["inducing"] @ linalg.solve(K_UU, cross.T)
    covariance = kernel(places, places) - cross @ linalg.solve(K_UU, cross.T)
    fields = mean + field_noise(covariance + 0.001 * np.eye(len(places)))
    profiles = enumerate(np.vstack([DATA["anchor_forms"], DATA["floating_forms"]]))
    terms = (papers_likelihood(x, y, fields[..., p], attested_only) for p, y in profiles)
    return papers_prior(x) + sum(terms)


def our_density(x, attested_only=False):
    with precision(x64=True):
        cosines = np.kron(dialect._COSINES, dialect._COSINES)
        whitening = np.asarray(dialect.whitener(PSI["sigma_k"], PSI["ell_k"])) @ cosines
        values = x | {"basis": x["inducing"] @ whitening.T}
        arguments = DATA | PSI | {"attested_only": attested_only}
        ours = float(log_density(dialect.model, (), arguments, values)[0])
    return ours + 10 * np.linalg.slogdet(whitening)[1]


@pytest.mark.parametrize("attested_only", [False, True])
def test_the_density_is_the_papers_on_the_same_points(attested_only):
    def points(covariance):
        return dialect.CUBATURE[..., None] * np.sqrt(np.diag(covariance))

    literal = papers_density(latents(), points, attested_only).mean()
    assert our_density(latents(), attested_only) == pytest.approx(literal, abs=1e-3)


def test_the_cubature_is_near_the_expectation_over_fields():
    def draws(covariance):
        rng = np.random.default_rng(1)
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, (20_000, 10))

    x = latents()
    x["inducing"] *= 0.1  # no share is saturated, so the fields' noise matters
    literal = papers_density(x, draws)
    at_mean = papers_density(x, lambda covariance: np.zeros((1, 10, len(covariance))))
    effect, error = abs(literal.mean() - at_mean[0]), literal.std() / np.sqrt(len(literal))
    assert effect > 20 * error
    assert abs(our_density(x) - literal.mean()) < 0.1 * effect + 3 * error


def write_tidy(folder, survey):
    east, north = survey.places.T
    profiles = {"Profile": survey.profiles, "Easting": east, "Northing": north}
    pd.DataFrame(profiles | {"floating": survey.is_floating}).to_csv(folder / "profiles.csv")
    uses = [(survey.profiles[p], survey.items[f], f"f{f}") for p, f in np.argwhere(survey.shown)]
    pd.DataFrame(uses, columns=["profile", "item", "form"]).to_csv(folder / "forms.csv")


def write_authors(folder, survey):
    spellings = ["NA", "", "a", "A", "a", "NA"]
    matrix = pd.DataFrame(survey.shown.T.astype(int), spellings, survey.profiles)
    matrix.to_csv(folder / "coarsen_all_items_m.csv")
    places = pd.DataFrame(survey.places, survey.profiles, ["Easting", "Northing"])
    places[::-1].to_csv(folder / "coarsen_all_items_loc.csv", index_label="LP")
    (folder / "coarsen_all_items_items.txt").write_text(",".join(survey.items))
    floating = np.array(survey.profiles, dtype=str)[survey.is_floating]
    (folder / "floating_profiles_id.txt").write_text(",".join(floating))


LAYOUTS = pytest.mark.parametrize("write", [write_tidy, write_authors])


@LAYOUTS
def test_a_folder_reads_back_with_unknown_places_in_ascending_order(tmp_path, write):
    write(tmp_path, SURVEY)
    data, site_map, _ = split(read_survey([tmp_path]), replace(OPTIONS, region=SURVEY.region))
    np.testing.assert_equal(data, DATA)
    assert site_map.labels == ["1", "2", "3", "4", "20"]
    rows = [SURVEY.profiles.index(int(label)) for label in site_map.labels]
    np.testing.assert_allclose(site_map.in_km(site_map.known), SURVEY.places[rows])
    np.testing.assert_equal(data["floating_forms"], SURVEY.shown[rows])
    assert site_map.scored == [False, False, True, False, True]


@LAYOUTS
def test_no_held_out_place_and_no_estimate_reaches_the_fit(tmp_path, write):
    is_secret = SURVEY.is_floating | np.isin(SURVEY.profiles, OPTIONS.held_out)
    results = []
    for shift in (0, 1000):
        write(tmp_path, SURVEY._replace(places=SURVEY.places + shift * is_secret[:, None]))
        results.append(split(read_survey([tmp_path]), OPTIONS))
    (data, site_map, _), (moved_data, moved_map, _) = results
    np.testing.assert_equal(moved_data, data)
    assert moved_map.known != site_map.known


@pytest.mark.parametrize(
    ("profiles", "forms", "message"),
    [
        ("a,1,2\nb,3,", "a,x,y", r"row 3, column 'northing': the coordinate is missing"),
        ("a,1,2\na,3,4", "a,x,y", r"row 3, column 'profile': the profile 'a' is given twice"),
        ("a,1,2\nb,3,4", "c,x,y", r"forms.csv, row 2.*'c' is not in profiles.csv"),
        ("a,1,2\nb,3,4", "a,x,", r"row 2, column 'form': the value is missing"),
        ("a,1,2\nb,3,4", "a,x,y", "there is none to find"),
        ("a,1,2\nb,,", "a,x,y", "at least two anchors"),
    ],
)
def test_a_bad_survey_is_refused(tmp_path, profiles, forms, message):
    (tmp_path / "profiles.csv").write_text(f"profile,easting,northing\n{profiles}")
    (tmp_path / "forms.csv").write_text(f"profile,item,form\n{forms}")
    with pytest.raises(InputError, match=message):
        split(read_survey([tmp_path]), DialectOptions())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held_out": (1,)}, "no anchor '1'"),
        ({"floating": (3,)}, "no floating profile '3'"),
        ({"items": ("item 3",)}, "no item 'item 3'"),
        ({"region": (0, 0, 5, 5)}, "hold every anchor"),
    ],
)
def test_options_that_do_not_fit_the_survey_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        split(SURVEY, DialectOptions(**options))


@pytest.mark.skipif(not LALME.is_dir(), reason="the LALME data are not beside the project")
def test_the_bundled_sweeps_split_lalme_as_the_paper_does():
    survey = read_survey([LALME])
    small, _, _ = split(survey, read_sweep("lalme-small").sweep.options["dialect"])
    full, site_map, _ = split(survey, read_sweep("lalme-full").sweep.options["dialect"])
    assert (small["anchor_forms"].shape, small["floating_forms"].shape) == ((120, 51), (10, 51))
    assert (full["anchor_forms"].shape, full["floating_forms"].shape) == ((80, 741), (287, 741))
    np.testing.assert_allclose(full["extent"], [1, 0.894], atol=1e-3)
    baselines = [site_map.rmse(guesses) for guesses in site_map.baselines.values()]
    np.testing.assert_allclose(baselines, [70.0, 49.6], atol=0.05)
