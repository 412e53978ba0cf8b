"""A user's program, which uses every released command, flag, function and sweep key.

It imports nothing private. A release may add to it, but a line that is here must keep passing.
"""

import io
import json
import re
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
import yaml

import survey_case
import vmp_ray
from loopback_cluster import cluster
from survey_case import command, exact, worst_error
from wandb_case import mock_server

pytestmark = [
    pytest.mark.ray,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning"),
]

HERE = Path(__file__).parent
COLUMNS = {
    "posteriors": "point eta method scalar mean sd q5 q50 q95",
    "gaps": "point eta stage vmp_elbo vp_elbo gap se seeds",
    "distances": "point eta method scalar distance se floor reference_converged",
    "variants": "point eta method stage elbo above_vmp se",
    "references": "point eta r_hat ess divergences doubling_shift problems converged",
    "costs": "method seconds_once seconds_per_psi search_seconds compile_seconds break_even "
    "break_even_with_search",
    "trust": "point eta stage pareto_k efficiency shift impossible verdict",
    "sensitivity": "hyperparameter value site scalar mean sd q5 q95 doubtful",
    "influence": "site hyperparameter movement scalar doubtful rank",
    "selections": "selection hyperparameter selected low high held value se",
    "profiles": "selection hyperparameter at value margin as_good",
    "trials": "method trial status steps objective best train.peak_rate train.decay",
    "history": "unit kind method step metric value",
}


def output(*arguments, **options):
    result = command(*arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = survey_case.write(tmp_path_factory.mktemp("released")).parent
    shutil.copy(HERE / "every_key.yaml", folder)
    (folder / "truth.csv").write_text("phi\n0.9\n")
    (folder / "extra.py").write_text(
        "def miss(draws): return (draws['phi'].mean() - 0.9) ** 2\n"
        "def total(draws): return draws['phi'] + draws['bias']\n"
    )
    return folder


@pytest.fixture(scope="module")
def directory(folder):
    """The sweep, sent to a cluster and followed to its end."""
    sweep, out = folder / "every_key.yaml", folder / "out"
    with cluster({"CPU": 1}, dashboard=True) as head:
        on = {"env": head.environment}
        sent = output(
            "submit", sweep, "train.seed=1", "--address", head.url, "--out", out, "--detach", **on
        )
        job = re.match(r"Job: (\S+)", sent)[1]
        assert "Report:" in output("submit", "--follow", job, "--address", head.url, **on)
        assert "already ended" in output("submit", "--stop", job, "--address", head.url, **on)
        again = output("run", sweep, "train.seed=1", "--out", out, "--address", head.address, **on)
        assert f"Report: {out}/report.html" in again
        output("fetch", job, "--address", head.url, "--out", folder / "fetched", **on)
        assert (folder / "fetched/report.html").read_bytes() == (out / "report.html").read_bytes()
        table = "--address", head.url, "--out", folder / "clinics"
        output("submit", HERE / "table_keys.yaml", *table, **on)
    return out


@pytest.fixture(scope="module")
def study(directory):
    return vmp_ray.load(directory=directory)


def test_version_and_check():
    assert output("--version") == f"vmp-ray {vmp_ray.__version__}\n"
    checked = output("check", HERE / "atlas_keys.yaml", "train.steps=10")
    assert "location: shape (5, 2), latent, local" in checked


def test_status_report_and_dashboard(directory, monkeypatch):
    assert "is finished" in output("status", directory)
    assert output("report", directory) == f"{directory}/report.html\n"
    with mock_server() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        assert "/team/released" in output("dashboard", directory)


def test_sample_command(directory, tmp_path):
    options = "--draws", 4000, "--seed", 3, "--sites", "phi,bias", "--resample", "--extrapolate"
    printed = output("sample", directory, "eta=1.05", "--method", "vmp", *options)
    assert worst_error(pd.read_csv(io.StringIO(printed)), *exact(1.05, 0.5)) < 0.15
    output("sample", directory, "eta=0.5", "--method", "vp", "--out", tmp_path / "draws.nc")
    posterior = xarray.load_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf")
    assert dict(posterior["phi"].sizes) == {"chain": 1, "draw": 4000}


def test_select_command(folder, directory):
    def chosen(*arguments):
        return json.loads(output("select", directory, *arguments, "--json", cwd=folder))

    by_truth = chosen("--criterion", "pmse", "--site", "phi", "--truth", "truth.csv")
    assert {"psi", "value", "se", "monte_carlo_se", "warnings", "region"} <= set(by_truth)
    by_function = chosen("--criterion", "function", "--function", "extra.py:miss", "--minimize")
    assert exact(by_function["psi"]["eta"], 0.5)[0][0] == pytest.approx(0.9, abs=0.1)
    options = "--criterion", "elpd", "--site", "Z", "--folds", 2, "--refine"
    assert "eta = 0.5 (held)" in output("select", directory, "eta=0.5", *options)


def test_run_and_study(folder, directory, study, monkeypatch):
    monkeypatch.chdir(folder)
    sweep = yaml.safe_load((folder / "every_key.yaml").read_text())
    again = vmp_ray.run(sweep=sweep, out=directory, overrides=["train.seed=1"], address=None)
    assert isinstance(again, vmp_ray.Study)
    assert (study.directory, study.ranges) == (directory, {"eta": (0, 1)})
    assert again.warnings == study.warnings
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(study.tables[name].columns), name


@pytest.mark.parametrize("method", ["vmp", "vp", "nuts", "auto"])
def test_sample(study, method):
    options = {"resample": False, "extrapolate": False, "sites": ["phi", "bias"]}
    draws = study.sample(n=1000, seed=0, method=method, eta=0.5, **options)
    assert worst_error(draws, *exact(0.5, 0.5)) < 0.2


def test_probability(study):
    found = study.probability(claim="phi > 0.5", at=pd.DataFrame({"eta": [0, 1]}))
    assert list(found) == ["eta", "probability", "se", "doubtful"]
    assert found["probability"][0] < found["probability"][1]


def test_select_and_sensitivity(study):
    options = {"hold": {}, "truth": 0.9, "folds": None, "refine": False, "minimize": None}
    chosen = study.select(criterion="pmse", site="phi", **options)
    assert isinstance(chosen, vmp_ray.Selection)
    assert chosen.region["eta"][0] <= chosen.psi["eta"] <= chosen.region["eta"][1]
    assert 0 < chosen.monte_carlo_se <= chosen.se < chosen.value
    assert isinstance(chosen.warnings, list)
    assert {"hyperparameter", "at", "value", "margin", "as_good"} <= set(chosen.profiles.columns)
    assert study.select("waic", "Z", hold={"eta": 1}).value < 0

    def doubled(draws):
        return 2 * draws["phi"]

    tables = study.sensitivity(doubled, at={"eta": 0.2}, sites=["phi"])
    assert {"sensitivity", "influence", "trust"} <= set(tables)
    movement = tables["influence"].set_index("site")["movement"]
    assert movement["doubled"] == pytest.approx(movement["phi"])


def test_fit():
    def model(y, centre):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(centre))), obs=y)

    fitted = vmp_ray.fit(
        model=model,
        data=pd.DataFrame({"y": [1.0, 2.0, 3.0]}),
        hyperparameters={"centre": dist.Uniform(-1, 5), "eta": 1},
        temper={"eta": ["y"]},
        local=None,
        train={"steps": 200},
        flow={"family": "mean_field", "width": 4},
    )
    assert isinstance(fitted, vmp_ray.MetaPosterior)
    assert np.mean(fitted.sample(4000, centre=0)["mu"]) == pytest.approx(1.5, abs=0.05)
    assert fitted.select("elbo").psi["centre"] == pytest.approx(2, abs=0.1)


def test_a_table_s_keys_and_labels(directory, tmp_path):
    run, table = (
        directory.with_name("clinics"),
        pd.read_csv(HERE / "clinics.csv").dropna(subset="score"),
    )
    labels = sorted(set(table["clinic"]))
    study = vmp_ray.load(run)
    assert study.labels == {"effect": {0: labels}}
    design = np.c_[pd.get_dummies(table["clinic"]), table[["x1", "x2"]]].astype(float)
    covariance = np.linalg.inv(4 * design.T @ design + np.diag([1 / 4] * 3 + [1 / 0.6**2, 1]))
    mean, sd = covariance @ design.T @ table["score"] * 4, np.sqrt(np.diag(covariance))
    draws = study.sample(8000, scale=[0.6, 1])
    found = np.c_[draws["effect"], draws["slope"]]
    assert np.all(abs(found.mean(axis=0) - mean) < 0.1 * sd)
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.1)
    assert set(np.unique(draws["doubled"])) == {0, 1}

    names = [f"effect[{label}]" for label in labels]
    printed = output("sample", run, "scale[0]=0.6", "--sites", "effect", "--draws", 5)
    assert list(pd.read_csv(io.StringIO(printed))) == names
    assert set(names) <= set(study.tables["sensitivity"]["scalar"])
    assert "<b>Leeds" not in (run / "report.html").read_text()
    output("sample", run, "scale[0]=0.6", "--out", tmp_path / "draws.nc")
    posterior = xarray.load_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf")
    assert list(posterior[posterior["effect"].dims[-1]].values) == labels


def test_fit_with_a_table_s_keys():
    def model(y, sd):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.sample("y", dist.Normal(mu, sd), obs=y[~np.isnan(y)])

    keys = {"columns": {"y": "score"}, "missing": ["score"], "arguments": {"sd": 1.0}}
    settings = {"train": {"steps": 50}, "flow": {"family": "mean_field", "width": 4}}
    fitted = vmp_ray.fit(model, pd.DataFrame({"score": [1, None, 2]}), **keys, **settings)
    assert np.mean(fitted.sample(4000)["mu"]) == pytest.approx(1, abs=0.05)


def test_fit_with_levels():
    def model(dose, y):
        numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * dose), obs=y)

    table = pd.DataFrame({"dose": ["low", "high", "medium"], "y": [0.0, 4.0, 1.0]})
    settings = {"train": {"steps": 50}, "flow": {"family": "mean_field", "width": 4}}
    fitted = vmp_ray.fit(model, table, levels={"dose": ["low", "medium", "high"]}, **settings)
    assert np.mean(fitted.sample(4000)["slope"]) == pytest.approx(9 / 6, abs=0.03)


def test_fit_with_claims():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)

    def twice(draws):
        return 2 * draws["mu"]

    fitted = vmp_ray.fit(model, {"y": [2.0]}, claims=["twice > 2"], functions=[twice])
    claim = fitted.tables["claims"].iloc[0]
    assert claim["probability"] == pytest.approx(0.5, abs=4 * claim["se"] + 0.001)


def test_errors(study):
    with pytest.raises(vmp_ray.InputError, match="outside the trained range"):
        study.sample(10, eta=2)
    with warnings.catch_warnings(action="error"), pytest.raises(vmp_ray.TrustWarning):
        study.sample(10, eta=1.01, extrapolate=True)
    assert issubclass(vmp_ray.InputError, ValueError)
    assert issubclass(vmp_ray.FitError, RuntimeError)
    assert command("check", "no-such-sweep").returncode == 2


def test_corrections(directory, study):
    draws = study.sample(1000, eta=0.5, correction_budget=2)
    assert worst_error(draws, *exact(0.5, 0.5)) < 0.2
    assert "phi" in output("sample", directory, "eta=0.5", "--correction-budget", 2)
    assert study.select("waic", "Z", hold={"eta": 1}).corrected in (True, False)
    assert {"point", "eta", "rung", "verdict"} <= set(study.tables["corrections"])
    assert "corrected" in study.tables["sensitivity"]


def test_priors_by_name(folder):
    names = "hyperparameters.phi.width=LogUniform(0.2, 5)", "hyperparameters.phi.loc=1"
    printed = output("check", folder / "every_key.yaml", *names)
    assert all(name in printed for name in ("phi.width ~ LogUniform", "bias.scale"))


def test_export_and_predict_commands(directory, tmp_path):
    options = "eta=0.5", "--draws", 50, "--seed", 1, "--method", "auto", "--correction-budget", 1
    output("export", directory, *options, "--out", tmp_path / "all.nc")
    groups = xarray.load_datatree(tmp_path / "all.nc", engine="h5netcdf")
    assert set(groups) == {
        *("posterior", "posterior_predictive", "log_likelihood", "log_prior", "observed_data")
    }
    (tmp_path / "new.csv").write_text("y\n1\n2\n")
    output(
        "predict", directory, *options, "--data", tmp_path / "new.csv", "--out", tmp_path / "y.csv"
    )
    assert list(pd.read_csv(tmp_path / "y.csv")) == ["Y[0]", "Y[1]"]


def test_changed_rows_and_priors_and_new_groups(directory, tmp_path):
    run, new = directory.with_name("clinics"), tmp_path / "new.csv"
    study, table = vmp_ray.load(run), pd.read_csv(HERE / "clinics.csv")
    draws = study.what_if(
        n=4000,
        seed=1,
        priors={"effect": "Normal(5, 1)"},
        without={"clinic": ["=1+1"]},
        at={"scale": [0.6, 1]},
        correction_budget=1,
    )
    assert draws["effect"][:, 1].mean() == pytest.approx(5, abs=0.08)
    assert set(study.tables["left_out"]["group"]) == set(table["clinic"])
    table[:1].assign(clinic="York").to_csv(new, index=False)
    refused = command("predict", run, "scale[0]=0.6", "--data", new, "--new-labels")
    assert (refused.returncode, "levels" in refused.stderr) == (2, True)
    assert study.predict(10, table[:1], new_labels=True, scale=[0.6, 1])["y"].shape == (10, 1)


def test_infer_and_the_log_score(directory, study, tmp_path):
    (tmp_path / "new.csv").write_text("y\n30\n31\n")
    options = "eta=0.5", "--draws", 500, "--seed", 1, "--correction-budget", 1
    output(
        "infer", directory, *options, "--data", tmp_path / "new.csv", "--out", tmp_path / "b.csv"
    )
    drawn = study.infer(n=500, data={"y": [30, 31]}, seed=1, correction_budget=1, eta=0.5)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv")["bias"], drawn["bias"], rtol=1e-4)
    assert drawn["bias"].mean() == pytest.approx((30.5 - exact(0.5, 0.5)[0][0]) / 3, abs=0.1)
    assert np.isfinite(study.select("log_score", "phi", truth=0.9, hold={"eta": 1}).value)


def test_audit_command(tmp_path):
    refused = command("audit", f"{HERE}/clinics.py:model", "absent.csv", "--out", tmp_path / "run")
    assert (refused.returncode, "no such data file" in refused.stderr) == (2, True)


def test_audit_and_its_result(directory, tmp_path):
    def model(y, sd):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), sd), obs=y)

    def twice(draws):
        return 2 * draws["mu"]

    audit = vmp_ray.audit(
        model=model,
        data={"score": [4.0, 5.0]},
        claims=["twice > 4"],
        functions=[twice],
        columns={"y": "score"},
        missing=[],
        levels={},
        arguments={"sd": 1},
        scenarios={"far": {"mu": "Normal(9, 1)"}},
        leave_out="score",
        overrides=["hyperparameters.likelihood_power=1"],
    )
    for name, columns in {
        "priors": "site family diagnosis scalar prior_sensitivity likelihood_sensitivity movement "
        "moved doubtful note",
        "safe_ranges": "point mu.width claim level factor se at_limit doubtful",
        "scenarios": "scenario claim probability se doubtful change",
        "left_out": "group claim probability se doubtful rows",
        "summaries": "kind name scalar mean sd q2_5 q50 q97_5 doubtful change",
        "worst_cases": "point mu.width site end scalar mean sd movement doubtful",
        "claims": "point mu.width claim kind probability se doubtful hyperparameter value second",
        "tipping_points": "claim hyperparameter level value se holds doubtful",
        "predictive": "site statistic observed q5 q95 above",
    }.items():
        assert set(columns.split()) <= set(audit.tables[name]), name
    assert (list(audit.tables["priors"]["diagnosis"]), audit.warnings) == (
        ["prior-data conflict"],
        [],
    )
    options = {"seed": 0, "method": "auto", "correction_budget": None, "mu.width": 1}
    assert audit.predict(n=4000, data=None, **options)["y"].mean() == pytest.approx(3, abs=0.1)
    assert audit.to_arviz(n=10, **options).posterior["mu"].shape == (1, 10)
    assert "twice &gt; 4" in audit.report(path=tmp_path / "report.html").read_text()
    assert vmp_ray.load(audit.save(directory=tmp_path / "run")).ranges == audit.ranges
    assert "claims" in vmp_ray.load(directory.with_name("clinics")).tables


def test_matrix(tmp_path):
    crossed = "matrix.flow.width=[4,8]", "matrix.train.steps=[50,100]", "compare.bare=true"
    assert "4 cells" in output("check", "survey", *crossed)
    matrix = vmp_ray.load(shutil.copytree(HERE.parent / "fixtures/format-8-matrix", tmp_path / "m"))
    assert isinstance(matrix, vmp_ray.Matrix)
    assert (matrix.directory, matrix.warnings, len(matrix.cells)) == (tmp_path / "m", [], 2)
    for name, columns in {
        "cells": "flow.width cell status weights seconds gap_1 gap_1_se approximation_gap_1 front",
        "gaps": "flow.width cell gap log_evidence log_evidence_se approximation_gap",
        "elbos": "flow.width point stage seed vmp_elbo vp_elbo gap approximation_gap",
        "fits": "flow.width point method seed weights seconds distance",
    }.items():
        assert set(columns.split()) <= set(matrix.tables[name]), name
    assert "flow.width" in matrix.report(path=tmp_path / "report.html").read_text()


def test_compare(directory, study, tmp_path):
    options = "eta=0", "--draws", 500, "--seed", 1, "--out", tmp_path
    assert "phi" in output("compare", directory, directory, *options)
    assert {"run", "scalar", "mean", "sd", "shift"} <= set(pd.read_csv(tmp_path / "posteriors.csv"))
    found = vmp_ray.compare(directory, study, at={"eta": 0}, draws=500, seed=1)
    assert isinstance(found, vmp_ray.Comparison)
    assert set(found.tables) == {"settings", "posteriors", "gaps", "costs"}
    assert isinstance(found.warnings, list)


def test_upstream_draws():
    model, first = runpy.run_path(HERE / "second.py")["model"], HERE / "first.csv"
    assert "given 40 rows" in output("check", HERE / "upstream_keys.yaml")
    draws = vmp_ray.fit(model, upstream=first).sample(4000)
    assert sorted(draws) == ["a", "b", "upstream_row"]
    assert draws["b"].mean() == pytest.approx(1, abs=0.05)
    assert vmp_ray.audit(model, upstream=first).tables["upstream"]["rows"].tolist() == [40]
