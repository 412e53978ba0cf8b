"""Cut posteriors against closed forms, on data where feedback would show."""

import inspect

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import yaml
from scipy import stats

import vmp_ray
from benchmarks.cases import distances, hpv_exact, upstream_cases
from survey_case import command
from vmp_ray import FitError, InputError, TrustWarning
from vmp_ray.inference.analysis.power_scaling import local_sensitivity
from vmp_ray.models.hpv.hpv import model as hpv

pytestmark = pytest.mark.fit
RNG, DRAWS = np.random.default_rng(0), 8000
TRUE = RNG.normal(size=30)
TABLE = pd.DataFrame({"x": TRUE, "y": RNG.normal(TRUE), "study": np.repeat([*"ABC"], 10)})
TABLE.loc[::2, "x"] = np.nan
IMPUTED = np.where(TABLE["x"].isna(), RNG.normal(size=(40, 30)), TRUE)


def line(x, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal(0, 1)) * x), obs=y)


def exact(width=1, power=1, rows=slice(None), centre=0):
    """The slope's normal posterior in each imputation."""
    x, y = IMPUTED[:, rows], TABLE["y"].to_numpy()[rows]
    precision = power * np.sum(x**2, axis=1) + width**-2.0
    return stats.norm((power * x @ y + centre / width**2) / precision, precision**-0.5)


def assert_mixture(draws, laws, limit=0.05):
    reference = laws.rvs((2500, len(laws.mean())), random_state=1).ravel()
    assert distances.between(draws, reference) < limit


@pytest.fixture(scope="module")
def audit():
    options = {"claims": "slope > 0.2", "leave_out": "study", "upstream": {"x": IMPUTED}}
    return vmp_ray.audit(line, TABLE, scenarios={"low": {"slope": "Normal(-1, 0.3)"}}, **options)


@pytest.mark.parametrize(("width", "power"), [(1, 1), (0.2, 1), (0.31, 0.6), (3, 1.7)])
def test_every_row_has_its_share_of_the_draws_at_every_prior(audit, width, power):
    draws = audit.sample(DRAWS, **{"slope.width": width, "likelihood_power": power})
    assert_mixture(draws["slope"], exact(width, power))
    assert np.ptp(np.bincount(draws["upstream_row"])) <= 2
    assert np.array_equal(draws["x"], IMPUTED[draws["upstream_row"]])


def test_an_audits_claims_scenarios_and_left_out_groups_are_those_of_the_cut(audit):
    tables = audit.tables
    low = tables["scenarios"].set_index("scenario").loc["low"]
    without = tables["left_out"].set_index("group").loc["A"]
    for row, laws in (low, exact(0.3, centre=-1)), (without, exact(rows=slice(10, None))):
        chances = laws.sf(0.2)
        assert row["probability"] == pytest.approx(chances.mean(), abs=0.02)
        assert row["se"] == pytest.approx(chances.std() / 40**0.5, rel=0.3)
    assert list(tables["priors"]["site"]) == ["slope"]


def test_the_error_from_the_rows_is_that_of_their_means(audit):
    (row,), laws = audit.tables["upstream"].itertuples(), exact()
    assert row.se == pytest.approx(laws.mean().std(ddof=1) / 40**0.5, rel=0.1)
    verdict = " ".join(str(audit).split())
    assert "given 40 rows of upstream draws" in verdict
    assert f"a standard error of up to {row.se_in_sds:.2g} sd" in verdict


def test_the_local_check_weights_within_rows(audit):
    laws = exact()
    slopes = laws.rvs((500, 40), random_state=2)
    logs = stats.norm.logpdf(TABLE["y"].to_numpy(), slopes[..., None] * IMPUTED).sum(axis=-1)
    expected = local_sensitivity(slopes.reshape(-1, 1), (logs - logs.mean(axis=0)).ravel())
    assert audit.tables["priors"]["likelihood_sensitivity"][0] == pytest.approx(
        expected[0], abs=0.03
    )


def test_predictions_and_exports_use_each_draws_own_row(audit):
    exported = audit.to_arviz(DRAWS)
    mean = exported.posterior["slope"].values[0, :, None] * exported.posterior["x"].values[0]
    logs = stats.norm.logpdf(TABLE["y"].to_numpy(), mean)
    assert exported.log_likelihood["y"].values[0] == pytest.approx(logs)
    assert np.std(exported.posterior_predictive["y"].values[0] - mean) == pytest.approx(1, abs=0.02)
    laws, new = exact(), audit.predict(DRAWS, {"x": [10.0]})["y"][:, 0]
    assert_mixture(new, stats.norm(10 * laws.mean(), np.hypot(10 * laws.std(), 1)))


def test_nested_nuts_is_the_cut_too(audit):
    draws = audit.sample(DRAWS, method="nuts")
    assert_mixture(draws["slope"], exact())
    assert np.array_equal(draws["x"], IMPUTED[draws["upstream_row"]])


def test_nothing_that_needs_a_flow_or_would_move_the_rows_is_given(audit):
    for options in {"method": "vmp"}, {"method": "vp"}, {"resample": True}:
        with pytest.raises(InputError, match="has no flow"):
            audit.sample(10, **options)
    with pytest.raises(InputError, match="has no flow"):
        audit.select("elbo")
    with pytest.raises(InputError, match="would have to move"):
        audit.what_if(10, priors={"x": "Normal(0, 1)"})


def test_a_chain_of_two_cuts_carries_every_module():
    first = stats.norm.ppf((RNG.permutation(DRAWS) + 0.5) / DRAWS)
    second = vmp_ray.fit(upstream_cases.middle, upstream={"a": first})
    draws = vmp_ray.fit(upstream_cases.last, upstream=second.to_arviz(DRAWS)).sample(DRAWS)
    for site, (mean, sd) in upstream_cases.CHAIN.items():
        assert_mixture(draws[site], stats.norm([mean] * 40, sd))
    assert np.array_equal(draws["a"], first[draws["upstream_origin"]])


@pytest.mark.slow
def test_few_first_rows_are_doubted_at_the_end_of_a_chain():
    first = np.linspace(-3, 3, 6)
    second = vmp_ray.fit(upstream_cases.middle, upstream={"a": first})
    third = vmp_ray.fit(upstream_cases.last, upstream=second)
    assert third.tables["upstream"]["se"][0] == pytest.approx(
        first.std(ddof=1) / 4 / 6**0.5, rel=0.15
    )
    assert (
        "leaves an error of"
        in vmp_ray.fit(upstream_cases.middle, upstream={"a": first}).warnings[0]
    )


@pytest.mark.slow
def test_hpv_from_beta_draws_is_the_exact_cut():
    Z, N = hpv_exact.Z, hpv_exact.N
    data = {"Z": Z, "N": N, "Y": hpv_exact.Y, "T": 1000 * hpv_exact.EXPOSURE}
    fitted = vmp_ray.fit(hpv, data, upstream={"delta": RNG.beta(1 + Z, 1 + N - Z, (DRAWS, 13))})
    draws = fitted.sample(DRAWS, sites=["delta", "theta1", "theta2"])
    assert hpv_exact.worst_error(draws, hpv_exact.exact((0, 1, 1))) < 0.05
    assert fitted.predict(DRAWS)["Z"].mean(axis=0) == pytest.approx(N * (1 + Z) / (N + 2), rel=0.05)


@pytest.mark.slow
def test_a_centred_hierarchy_with_an_imputed_outcome_matches_quadrature():
    def schools(y):
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("a", dist.Normal(0, tau).expand([8]))), obs=y
        )

    outcomes, grid = (
        RNG.normal(0, RNG.uniform(0.5, 3, (30, 1)), (30, 8)),
        np.arange(0.002, 6, 0.004),
    )
    logs = stats.norm.logpdf(outcomes[..., None], 0, np.hypot(grid, 1)).sum(axis=1) - grid**2 / 2
    weights = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    fitted, taus = (
        vmp_ray.fit(schools, upstream={"y": outcomes}),
        RNG.choice(grid, 10**5, p=weights.mean(axis=0)),
    )
    for method in ("auto", "nuts"):
        draws = fitted.sample(DRAWS, method=method)
        assert distances.between(draws["tau"], taus) < 0.05
        assert np.array_equal(draws["y_upstream"], outcomes[draws["upstream_row"]])


@pytest.mark.slow
def test_chains_that_cannot_cross_between_modes_are_doubted():
    def squared(a):
        numpyro.sample(
            "y", dist.Normal(a + numpyro.sample("b", dist.Normal(0.3, 2)) ** 2, 0.1), obs=4.0
        )

    with pytest.warns(TrustWarning, match="autocorrelation time"):
        vmp_ray.fit(squared, upstream={"a": RNG.normal(0, 0.3, 20)}).sample(100)


@pytest.mark.slow
def test_a_row_that_makes_the_data_impossible_is_named_and_not_dropped():
    def rate(a):
        numpyro.sample("y", dist.Poisson(a * numpyro.sample("b", dist.Exponential())), obs=3)

    with pytest.raises(FitError, match="upstream row 2"):
        vmp_ray.fit(rate, upstream={"a": [1.0, 2, 0, 3]})


@pytest.mark.ray
@pytest.mark.slow
def test_a_sweep_runs_resumes_loads_without_its_files_and_feeds_the_next(tmp_path):
    source = "import numpyro, numpyro.distributions as dist\n" + inspect.getsource(line)
    (tmp_path / "line.py").write_text(source)
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    np.savez(tmp_path / "imputed.npz", x=IMPUTED)
    sweep = {"model": "line.py:line", "data": "table.csv", "upstream": "imputed.npz"}
    sweep |= {"hyperparameters": {"slope.width": "LogUniform(0.2, 5)"}, "compare": {}}
    (tmp_path / "cut.yaml").write_text(yaml.safe_dump(sweep))
    done = command("run", "cut.yaml", "--out", "run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    np.savez(tmp_path / "imputed.npz", x=IMPUTED[1:])
    assert "different data" in command("run", "cut.yaml", "--out", "run", cwd=tmp_path).stderr
    (tmp_path / "imputed.npz").unlink()
    assert "nothing to do" in command("run", "run/sweep.yaml", "--out", "run", cwd=tmp_path).stderr
    study = vmp_ray.load(tmp_path / "run")
    assert study.tables["references"]["converged"].all()
    assert study.tables["distances"].query("scalar == 'slope'")["distance"].max() < 0.06
    assert_mixture(study.sample(DRAWS, **{"slope.width": 0.3})["slope"], exact(0.3))

    def after(slope):
        numpyro.sample("w", dist.Normal(slope + numpyro.sample("c", dist.Normal())), obs=4.0)

    laws, draws = exact(), vmp_ray.fit(after, upstream=tmp_path / "run").sample(DRAWS)
    assert_mixture(draws["c"], stats.norm(2 - laws.mean() / 2, np.sqrt(0.5 + laws.var() / 4)))
