"""Whole simulation studies, and their sentences, against closed forms."""

import re
import runpy

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from benchmarks.cases import borrowing_exact
from benchmarks.tools import ROOT
from simulating import POWER, simulated
from vmp_ray.reporting.simulation_words import simulation_verdict

pytestmark = [pytest.mark.fit, pytest.mark.optimised]
N = 16
DATA = {"y": np.linspace(-1, 1, N)}
WIDE = """
import numpyro, numpyro.distributions as dist
def model(y):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(mu, 2).expand([len(y)]))
"""


def normal(y):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.deterministic("twice", 2 * mu)
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def said(outcome):
    return " ".join(sentence for paragraph in simulation_verdict(outcome) for sentence in paragraph)


def assert_near(found, exact, se, sds=4):
    assert np.max(np.abs(np.asarray(found) - exact) / np.asarray(se)) < sds


@pytest.fixture
def wide(tmp_path):
    (tmp_path / "wide.py").write_text(WIDE)
    return f"{tmp_path}/wide.py:model"


def test_a_misspecified_power_posterior_has_its_exact_rates_and_the_verdict_finds_eta(wide):
    """The data have twice the model's sd, so eta = 1/4 gives intervals of the right width."""
    at = [{"eta": eta} for eta in (0.05, 0.15, 0.4, 1)]
    section = {"count": 400, "truth": [{"mu": 0}, {"mu": 1}], "model": wide, "at": at}
    outcome = simulated(normal, DATA, section, claims="mu > 0", **POWER)

    def posterior(table):
        """Its sd, and the mean and sd of its mean."""
        precision = N * table["eta"] + 1 / 4
        shrinkage = N * table["eta"] / precision
        return precision**-0.5, shrinkage * table["truth"], shrinkage * 2 / np.sqrt(N)

    rates = outcome.tables["operating"]
    sd, centre, spread = posterior(rates)
    exact = stats.norm.sf(stats.norm.ppf(rates["level"]) * sd, centre, spread)
    assert_near(rates["rate"], exact, np.sqrt(exact * (1 - exact) / 400) + 0.002)
    assert list(rates["true_share"]) == list(rates["truth"])
    assert not outcome.results.warnings

    recovery = outcome.tables["recovery"].query("scalar == 'mu'")
    (sd, centre, spread), truth = posterior(recovery), recovery["truth"]
    ends = (stats.norm.cdf(truth + z * sd, centre, spread) for z in stats.norm.ppf([0.95, 0.05]))
    assert_near(recovery["coverage_90"], np.subtract(*ends), recovery["coverage_se"] + 0.002)
    assert_near(recovery["bias"], centre - truth, recovery["bias_se"])
    assert_near(recovery["rmse"], np.hypot(centre - truth, spread), recovery["rmse_se"])
    derived = outcome.tables["recovery"].query("scalar == 'twice'")
    assert list(derived["bias"]) == pytest.approx(list(2 * recovery["bias"]))

    # The exact type I errors are 0.013 at eta = 0.15 and 0.093 at 0.4. The power is 0.41.
    text = said(outcome)
    assert "For mu > 0, the largest eta tried that keeps the type I error at or under 0.05" in text
    assert "at the given truths is 0.15." in text
    assert float(re.search(r"power there is (\S+) ± \S+ \(mu=1\)", text)[1]) == pytest.approx(
        0.41, abs=0.1
    )


@pytest.mark.slow
def test_the_verdict_gives_the_eta_at_which_intervals_cover(wide):
    section = {"count": 1000, "truth": {"mu": 0}, "model": wide}
    text = said(simulated(normal, DATA, section, sensitivity={"sites": "mu"}, **POWER))
    found = re.search(r"cover 90% at eta=(\S+) \((\S+) to (\S+) within error", text)
    value, low, high = map(float, found.groups())
    assert low <= value <= high
    assert value == pytest.approx(0.25 + 1 / (4 * N), abs=high - low)


def test_calibration_passes_on_the_model_itself_at_each_prior_and_fails_on_another(wide):
    ranges = {"mu.width": "LogUniform(0.05, 2)"}
    section = {"count": 200, "at": [{"mu.width": 0.05}, {"mu.width": 1}]}
    right = simulated(normal, DATA, section, hyperparameters=ranges)
    assert right.tables["calibration"]["passes"].all()
    assert "passes for all 2 scalars at all 2 values." in said(right)
    wrong = simulated(normal, DATA, {"count": 200, "model": wide})
    assert not wrong.tables["calibration"]["passes"].any()
    assert "fails for mu and twice" in said(wrong)


def test_a_semi_modular_posterior_has_its_exact_bias_and_coverage():
    def survey(z, y):
        phi, bias = (numpyro.sample(name, dist.Normal(0, 1)) for name in ("phi", "bias"))
        numpyro.sample("z", dist.Normal(phi, 1), obs=z)
        numpyro.sample("y", dist.Normal(phi + bias, 0.5), obs=y)

    truth, at = np.array([0.0, 3.0]), [{"eta": eta} for eta in (0, 0.1, 1)]
    section = {"count": 100, "truth": {"phi": 0, "bias": 3}, "at": at}
    outcome = simulated(survey, {"z": 0.5, "y": 1.5}, section, local="bias", **POWER)
    assert not outcome.results.warnings
    for eta, rows in outcome.tables["recovery"].groupby("eta"):
        trust = eta / (eta + 0.25)  # the precision with which y measures phi in stage one
        of_phi = np.array([1, trust]) / (2 + trust)  # the weights of z and y in the mean
        weights = np.array([of_phi, 0.8 * (np.array([0, 1]) - of_phi)])
        bias, spread = weights @ [0, 3] - truth, np.hypot(*(weights * [1, 0.5]).T)
        sd = np.sqrt([1 / (2 + trust), 0.2 + 0.64 / (2 + trust)])
        covered = np.subtract(*stats.norm.cdf([1.645 * sd, -1.645 * sd], bias, spread))
        assert_near(rows["bias"], bias, rows["bias_se"])
        assert_near(rows["coverage_90"], covered, np.sqrt(covered * (1 - covered) / 100) + 0.005)


@pytest.mark.slow
def test_merged_data_sets_give_the_exact_error_rates_of_borrowing():
    model = runpy.run_path(ROOT / "sweeps/borrowing.py")["model"]
    section = {
        "count": 2000,
        "keep": "earlier",
        "truth": {"control_rate": 0.4, "treated_rate": 0.4},
    }
    sections = {"claims": "effect > 0", **POWER, "temper": {"eta": "earlier"}}
    rates = simulated(model, ROOT / "sweeps/borrowing.json", section, **sections).tables[
        "operating"
    ]
    chances = {eta: borrowing_exact.borrowing(eta) for eta in rates["eta"].unique()}
    exact = [borrowing_exact.rate(chances[x.eta], 0.4, 0.4, x.level) for x in rates.itertuples()]
    assert borrowing_exact.rate(chances[0.5], 0.4, 0.4, 0.95) == pytest.approx(0.2017, abs=1e-4)
    assert_near(rates["rate"], exact, rates["se"])


@pytest.mark.slow
def test_a_centred_hierarchy_is_calibrated():
    def model(group, y):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
        with numpyro.plate("groups", 8):
            a = numpyro.sample("a", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(a[group], 1), obs=y)

    outcome = simulated(model, DATA | {"group": list("abcdefgh") * 2}, {"count": 1000})
    tests = outcome.tables["calibration"]
    assert list(tests["scalar"][:3]) == ["mu", "tau", "a[a]"]
    assert tests["passes"].all()
    assert tests["doubtful"].max() < 20


@pytest.mark.slow
def test_a_discrete_latent_is_calibrated():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 1))
        is_shifted = numpyro.sample("is_shifted", dist.Bernoulli(0.3))
        with numpyro.plate("rows", N):
            numpyro.sample("y", dist.Normal(mu + is_shifted, 2), obs=y)

    tests = simulated(model, DATA, {"count": 500}).tables["calibration"]
    assert list(tests["scalar"]) == ["mu", "is_shifted"]
    assert tests["passes"].all()


def test_two_modes_are_doubtful_and_undefined_data_fail_but_all_are_counted():
    def two_modes(y):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        numpyro.sample("y", dist.Normal(mu**2, 0.1), obs=y)

    outcome = simulated(two_modes, DATA, {"count": 20, "truth": {"mu": 2}}, claims="mu > 0")
    assert outcome.tables["operating"]["doubtful"].min() == 20
    assert "the chains did not mix" in outcome.results.warnings[0]

    def overflowing(y):
        mu = numpyro.sample("mu", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(jnp.where(mu < -1, jnp.inf, mu), 1), obs=y)

    outcome = simulated(overflowing, DATA, {"count": 100}, claims="mu > -5")
    (row,) = outcome.tables["operating"].query("level == 0.95").itertuples()
    assert 5 < row.failed < 30
    assert (row.count, row.rate) == (100, (100 - row.failed) / 100)
    assert f"{row.failed} failed" in outcome.results.warnings[0]
    assert outcome.tables["troubled_fits"]["failed"].any()


@pytest.mark.slow
def test_a_prior_that_numpy_takes_from_the_outcome_follows_each_data_set(caplog):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(float(np.mean(y)) + 1, 0.01))
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)

    (row,) = (
        simulated(model, DATA, {"count": 5, "truth": {"mu": 7}}).tables["recovery"].itertuples()
    )
    assert "uses 'y' as plain numbers, so it must compile for each" in caplog.text
    assert row.bias == pytest.approx(1, abs=4 / np.sqrt(5 * N))
