"""A study whose flow is poor at small shapes. The posterior is Gamma(shape, rate 3)."""

import numpy as np
import pytest
from scipy import special, stats

import browser
import vmp_ray

pytestmark = [pytest.mark.ray, pytest.mark.slow]
MODEL = """
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

def model(shape):
    numpyro.sample("y", dist.Poisson(numpyro.sample("x", dist.Gamma(shape))), obs=jnp.zeros(2))

def log_mean(draws):
    return jnp.log(draws["x"]).mean()
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("poor")
    (folder / "m.py").write_text(MODEL)
    sweep = {
        "model": f"{folder}/m.py:model",
        "hyperparameters": {"shape": "LogUniform(0.5, 2000)"},
        "train": {"steps": 300},
        "flow": {"family": "mean_field", "width": 4},
        "compare": {"at": [{"shape": 0.5}], "methods": ["nuts"], "seeds": 1, "nuts": {"chains": 2}},
        "select": {
            "criterion": "function",
            "function": f"{folder}/m.py:log_mean",
            "minimize": True,
        },
        "resources": {"workers": 1},
        "wandb": {"mode": "disabled"},
    }
    return vmp_ray.run(sweep, folder / "run")


def test_sensitivity_is_corrected_where_the_flow_needs_it(study):
    assert (study.tables["trust"]["verdict"] == "doubtful").any()
    assert study.warnings == []
    for table in (study.tables["sensitivity"], study.sensitivity()["sensitivity"]):
        exact = stats.gamma(table["value"], scale=1 / 3)
        assert np.abs((table["q5"] - exact.ppf(0.05)) / exact.std()).max() < 0.15
        np.testing.assert_allclose(table["sd"], exact.std(), rtol=0.12)
        assert list(table["corrected"].iloc[[0, -1]]) == [True, False]
        assert not table["doubtful"].any()


def test_the_comparison_keeps_the_bare_flow_beside_the_corrected_draws(study):
    distances = study.tables["distances"].query("scalar == 'x'").set_index("method")["distance"]
    assert distances["auto"] < 0.06 < 0.1 < distances["vmp"]
    assert study.tables["corrections"][["rung", "verdict"]].values.tolist() == [
        ["chains", "corrected"]
    ]


def test_a_selections_value_is_corrected(study):
    chosen = study.select("function")
    assert chosen.corrected
    assert chosen.value == pytest.approx(special.digamma(0.5) - np.log(3), abs=0.12)  # bare: +0.27
    assert any("may lie elsewhere" in warning for warning in chosen.warnings)


def test_the_sliders_are_corrected_and_marked(study):
    curves = study._fit.outcome.sliders
    exact = stats.gamma(curves.psi, scale=1 / 3)
    found = exact.cdf(curves.quantiles[:, 0])
    assert np.abs(found - curves.levels).max() < 0.04
    with browser.opened(study.directory / "report.html") as page:
        assert page.locator(".marks .corrected").count() == curves.marks.count("corrected") >= 3
        assert page.locator(".marks .doubtful").count() == 0
        assert "these draws were corrected" in page.inner_text(".note")
        assert browser.traces(page, "marginals", "VMP, uncorrected")
