"""Each feature on PyMC and Bambi models whose posteriors have closed forms."""

import shutil

import numpy as np
import pandas as pd
import pytest

import vmp_ray
from simulating import simulated
from survey_case import command

pm = pytest.importorskip("pymc")
bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.fit

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(5, 1, 24), "g": ["north", "west", "east"] * 8})
TABLE["y"] = 2 + 0.5 * TABLE["x"] + RNG.normal(size=24)
TABLE["study"] = np.repeat(["Ash", "Birch"], 12)
DRAWS = 4000


def normal(sd):
    return bmb.Prior("Normal", mu=0, sigma=sd)


def regression(table=TABLE):
    return bmb.Model("y ~ x", table, priors={"Intercept": normal(3), "x": normal(1), "sigma": 1.0})


def exact(rows=TABLE, intercept_sd=3, slope_sd=1, power=1):
    """Of the uncentred intercept and the slope. The prior is on the intercept at the mean of x."""
    middle = TABLE["x"].mean()
    design = np.c_[np.ones(len(rows)), rows["x"] - middle]
    covariance = np.linalg.inv(
        power * design.T @ design + np.diag([intercept_sd**-2, slope_sd**-2])
    )
    uncentre = np.array([[1, -middle], [0, 1]])
    return uncentre @ covariance @ design.T @ rows["y"] * power, uncentre @ covariance @ uncentre.T


def assert_normal(draws, mean, variance):
    assert np.mean(draws, axis=0) == pytest.approx(mean, abs=0.1 * np.sqrt(np.min(variance)))
    assert np.std(draws, axis=0) == pytest.approx(np.sqrt(variance), rel=0.07)


def assert_exact(draws, **changes):
    mean, covariance = exact(**changes)
    for number, site in enumerate(["Intercept", "x"]):
        assert_normal(draws[site], mean[number], covariance[number, number])


def test_a_bambi_model_has_its_uncentred_intercept_under_each_change():
    ranges = {"Intercept.sigma": "LogUniform(0.3, 3)"}
    fitted, at = vmp_ray.fit(regression(), hyperparameters=ranges), {"Intercept.sigma": 3}
    assert_exact(fitted.sample(DRAWS, **{"Intercept.sigma": 0.3}), intercept_sd=0.3)
    assert_exact(
        fitted.what_if(DRAWS, priors={"x": "Normal(mu=0, sigma=0.1)"}, at=at), slope_sd=0.1
    )
    assert_exact(fitted.what_if(DRAWS, without={"study": ["Ash"]}, at=at), rows=TABLE[12:])
    (mean, covariance), new = exact(), np.array([[1, 0.0], [1, 9.0]])
    predicted = fitted.predict(DRAWS, {"x": new[:, 1]}, **at)["y"]
    assert_normal(predicted, new @ mean, np.diag(new @ covariance @ new.T) + 1)


@pytest.mark.slow
def test_a_bambi_model_is_simulated_at_its_uncentred_intercept():
    section = {"count": 200, "truth": {"Intercept": 2, "x": 0.5}}
    recovery = simulated(regression(), None, section).tables["recovery"].set_index("scalar")
    bias = exact(TABLE.assign(y=2 + 0.5 * TABLE["x"]))[0] - [2, 0.5]
    found = recovery.loc[["Intercept", "x"]]
    assert np.all(np.abs(found["bias"] - bias) < 4 * found["bias_se"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the figures without")  # twelve rows leave a hard funnel
def test_a_multilevel_audit_has_bambis_names_is_saved_and_predicts_new_groups(tmp_path):
    model = bmb.Model("y ~ x + (1|g)", TABLE)
    audit = vmp_ray.audit(model, claims=["1|g_sigma > 0.1", "1|g[north] > 0"], leave_out="study")
    varied = {name for name in audit.ranges if name.endswith(".width")}
    assert varied == {f"{site}.width" for site in ("Intercept", "x", "sigma", "1|g_sigma")}
    assert set(audit.tables["left_out"]["group"]) == {"Ash", "Birch"}
    exported = audit.to_arviz(200)
    assert list(exported.posterior["1|g"]["g__factor_dim"].values) == ["east", "north", "west"]
    loaded = vmp_ray.load(audit.save(tmp_path / "run"))
    rows, draws = {"x": [5.0, 5.0], "g": ["north", "south"]}, loaded.sample(DRAWS)
    predicted, line = (
        loaded.predict(DRAWS, rows, new_labels=True)["y"],
        draws["Intercept"] + 5 * draws["x"],
    )
    noise = np.mean(draws["sigma"] ** 2)
    assert predicted[:, 0].var() == pytest.approx(
        np.var(line + draws["1|g"][:, 1]) + noise, rel=0.15
    )
    assert predicted[:, 1].var() == pytest.approx(
        line.var() + np.mean(draws["1|g_sigma"] ** 2) + noise, rel=0.25
    )


def survey():
    with pm.Model() as model:
        phi, bias = pm.Normal("phi", 0, 1), pm.Normal("bias", 0, pm.Data("bias_scale", 1.0))
        pm.Normal("z", phi, 1, observed=0.5)
        pm.Normal("y", phi + bias, 0.5, observed=[3.0])
    return model


def test_a_cut_with_a_scalar_data_as_its_hyperparameter():
    ranges = {"eta": "Uniform(0, 1)", "bias_scale": "Uniform(0.5, 2)"}
    settings = {"steps": 300}
    fitted = vmp_ray.fit(survey(), None, ranges, {"eta": ["y"]}, ["bias"], train=settings)
    draws, share = fitted.sample(DRAWS, eta=0, bias_scale=2), 16 / 17
    assert_normal(draws["phi"], 0.25, 0.5)
    assert_normal(draws["bias"], share * 2.75, share / 4 + share**2 / 2)


@pytest.mark.slow
def test_a_function_of_columns_builds_either_kind_and_keeps_bambis_centring():
    def of_bambi(x, y):
        return regression(pd.DataFrame({"x": x, "y": y}))

    def of_pymc(g, y, scale):
        codes, labels = pd.factorize(g)
        with pm.Model(coords={"group": labels}) as model:
            pm.Normal("y", pm.Normal("a", 0, scale, dims="group")[codes], 1, observed=y)
        return model

    fitted, (mean, covariance) = vmp_ray.fit(of_bambi, TABLE), exact()
    assert_exact(fitted.sample(DRAWS))
    assert_normal(fitted.predict(DRAWS, {"x": [0.0]})["y"][:, 0], mean[0], covariance[0, 0] + 1)

    fitted = vmp_ray.fit(of_pymc, TABLE, {"scale": "Uniform(0.5, 2)"}, claims="a[west] > a[east]")
    west = TABLE["y"][1::3].sum() / 12
    assert_normal(fitted.sample(DRAWS, scale=0.5)["a"][:, 1], west, 1 / 12)
    assert_normal(fitted.predict(DRAWS, {"g": ["west"]}, scale=0.5)["y"][:, 0], west, 13 / 12)
    assert fitted.select("elbo").psi["scale"] > 1.9


@pytest.mark.slow
def test_a_mixture_and_a_censored_outcome_are_predicted_by_their_own_graphs():
    with pm.Model() as model:
        mu = pm.Normal("mu", 3, 0.001)
        pm.ZeroInflatedPoisson("count", 0.5, mu, observed=[0, 2, 4])
        pm.Censored("y", pm.Normal.dist(mu, 1), None, 3, observed=[2.0, 3.0])
    predicted = vmp_ray.fit(model).predict(DRAWS)
    assert np.mean(predicted["count"] == 0) == pytest.approx(0.5 + np.exp(-3) / 2, abs=0.02)
    assert np.mean(predicted["y"] == 3) == pytest.approx(0.5, abs=0.03)


SOURCE = """
import bambi as bmb, pandas as pd
normal = lambda sd: bmb.Prior("Normal", mu=0, sigma=sd)
priors = {"Intercept": normal(3), "x": normal(1), "sigma": 1.0}
model = bmb.Model("y ~ x", pd.read_csv("table.csv"), priors=priors)
"""


@pytest.mark.ray
@pytest.mark.slow
def test_an_object_runs_on_ray_resumes_and_loads_without_its_table(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "model.py").write_text(SOURCE)
    TABLE.to_csv(home / "table.csv", index=False)
    arguments = "audit", "model.py:model", "claims=x > 0", "--out", "run"
    first, again = (command(*arguments, cwd=home) for _ in range(2))
    assert (first.returncode, again.returncode) == (0, 0), first.stderr + again.stderr
    assert "nothing to do" in again.stderr
    assert "damaged" not in again.stderr
    assert "y: agrees" in command("check", "run/audit.yaml", cwd=home).stdout
    moved = shutil.move(home / "run", tmp_path / "elsewhere")
    shutil.rmtree(home)
    assert_exact(vmp_ray.load(moved).sample(DRAWS, **{"x.width": 0.2}), slope_sd=0.2)
    assert "nothing to do" in command("run", moved / "sweep.yaml", "--out", moved).stderr


@pytest.mark.slow
def test_upstream_draws_replace_a_variable_and_a_pm_data():
    first, scales = RNG.normal(size=2000), np.full(2000, 2.0)
    draws = vmp_ray.fit(survey(), upstream={"phi": first, "bias_scale": scales}).sample(DRAWS)
    share = 16 / 17
    assert_normal(draws["bias"], share * (3 - first.mean()), share / 4 + share**2 * first.var())
