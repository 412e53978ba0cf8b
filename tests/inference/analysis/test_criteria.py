"""Each criterion against its closed form in a normal model."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import survey_case
import vmp_ray
from vmp_ray.inference.analysis import estimators
from vmp_ray.inference.analysis.criteria import CRITERIA, Criterion
from vmp_ray.inference.model.folds import Folds

pytestmark = pytest.mark.fit

SMALL = {"train": {"steps": 1500}, "flow": {"width": 16, "layers": 1}}
Y = np.array([0.3, 1.9, 1.1, 0.6, 1.4, 2.2, 0.9, 5.5])  # the last is an outlier


def model(y, centre):
    mu = numpyro.sample("mu", dist.Normal(centre, 0.7))
    numpyro.deterministic("multiples", mu * jnp.arange(3))
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def posterior(y, centre, eta):
    precision = 0.7**-2 + eta * len(y)
    return (centre / 0.7**2 + eta * y.sum()) / precision, 1 / precision


def cross_validated(fold_of_point, **psi):
    terms = np.empty(len(Y))
    for fold in set(fold_of_point):
        out = fold_of_point == fold
        mean, variance = posterior(Y[~out], **psi)
        terms[out] = stats.norm.logpdf(Y[out], mean, np.sqrt(1 + variance))
    return terms


@pytest.fixture(scope="module")
def fitted():
    rho = {"centre": "Uniform(-3, 4)", "eta": "Uniform(0, 2)"}
    return vmp_ray.fit(model, {"y": Y}, rho, {"eta": ["y"]}, **SMALL)


@pytest.mark.parametrize("refine", [False, True])
def test_the_elbo_finds_the_evidence_and_its_likelihood_interval(fitted, refine):
    chosen = fitted.select("elbo", hold={"eta": 1}, refine=refine)
    sd = np.sqrt(0.7**2 + 1 / len(Y))
    assert chosen.psi == {"centre": pytest.approx(Y.mean(), abs=0.03), "eta": 1}
    evidence = stats.multivariate_normal(np.full(8, Y.mean()), np.eye(8) + 0.7**2).logpdf(Y)
    assert chosen.value == pytest.approx(evidence, abs=0.01)
    np.testing.assert_allclose(
        chosen.region["centre"], Y.mean() + np.array([-1.96, 1.96]) * sd, atol=0.1
    )
    assert chosen.warnings == []


def test_leave_one_out_finds_the_exact_optimum(fitted):
    def exact(eta):
        return cross_validated(np.arange(8), centre=0, eta=eta)

    best = optimize.minimize_scalar(lambda eta: -exact(eta).sum(), bounds=(0, 2))
    chosen = fitted.select("elpd", hold={"centre": 0})
    terms = exact(chosen.psi["eta"])
    assert terms.sum() > -best.fun - 0.05
    assert chosen.value == pytest.approx(terms.sum(), abs=0.05 + 4 * chosen.monte_carlo_se)
    assert chosen.se == pytest.approx(np.sqrt(8) * terms.std(ddof=1), rel=0.03)
    profile = [exact(eta).sum() for eta in chosen.profiles["at"]]
    np.testing.assert_allclose(chosen.profiles["value"], profile, atol=0.5)


def test_k_folds_match_their_closed_form(fitted):
    psi = {"centre": 1.0, "eta": 0.5}
    chosen = fitted.select("elpd", "y", hold=psi, folds=3)
    exact = cross_validated(Folds("y", 3, (8,)).of_point, **psi).sum()
    assert chosen.value == pytest.approx(exact, abs=0.05 + 4 * chosen.monte_carlo_se)


@pytest.mark.slow
def test_leave_one_out_of_suspect_data_uses_both_stages():
    z, y = np.array([0.5, -1.0]), np.array([2.1, 2.6, 1.7, 6.0])
    fitted = vmp_ray.fit(
        survey_case.model, {"z": z, "y": y}, {"eta": "Uniform(0, 1)", "bias_scale": 0.5},
        **survey_case.SECTIONS, train={"steps": 1000}, flow={"family": "mean_field", "width": 8},
    )  # fmt: skip
    exact = 0
    for index, point in enumerate(y):
        rest = np.delete(y, index)
        weight = 0.1 * 3 / (1 + 0.1 * 3 * 0.25)
        precision = 0.01 + len(z) / 4 + weight
        phi = (z.sum() / 4 + weight * rest.mean()) / precision
        kept = 4 / 7  # of phi in phi + bias, after stage two
        variance = 1 + 1 / 7 + kept**2 / precision
        exact += stats.norm.logpdf(point, kept * phi + (1 - kept) * rest.mean(), np.sqrt(variance))
    chosen = fitted.select("elpd", "Y", hold={"eta": 0.1})
    assert chosen.value == pytest.approx(exact, abs=0.1 + 4 * chosen.monte_carlo_se)


def test_waic_matches_its_closed_form_and_warns_of_the_outlier(fitted):
    mean, variance = posterior(Y, 1, 1)
    penalty = variance * (Y - mean) ** 2 + variance**2 / 2
    exact = np.sum(stats.norm.logpdf(Y, mean, np.sqrt(1 + variance)) - penalty)
    chosen = fitted.select("waic", hold={"centre": 1, "eta": 1})
    assert chosen.value == pytest.approx(exact, abs=0.05 + 4 * chosen.monte_carlo_se)
    assert chosen.warnings == ["WAIC is unreliable for 1 of 8 points. Use elpd"]


def test_weights_count_in_the_posterior_and_in_each_point_s_score():
    weights, y = np.array([2, 0.5, 1, 3]), Y[:4]

    def weighted(centre):
        mu = numpyro.sample("mu", dist.Normal(centre))
        with numpyro.handlers.scale(scale=weights):
            numpyro.sample("y", dist.Normal(mu), obs=y)

    mu = np.linspace(-5, 5, 2000)
    points = weights * stats.norm.logpdf(y, mu[:, None])
    density = special.softmax(stats.norm.logpdf(mu) + points.sum(axis=1))
    variances = density @ (points - density @ points) ** 2
    exact = {
        "waic": np.sum(np.log(density @ np.exp(points)) - variances),
        "elpd": -np.log(density @ np.exp(-points)).sum(),
    }
    fitted = vmp_ray.fit(
        weighted,
        None,
        {"centre": "Uniform(-1, 1)"},
        train={"steps": 300},
        flow={"width": 4, "layers": 1},
    )
    for criterion, value in exact.items():
        chosen = fitted.select(criterion, hold={"centre": 0})
        assert chosen.value == pytest.approx(value, abs=0.05 + 4 * chosen.monte_carlo_se)


def test_pmse_uses_only_the_known_values_and_warns_at_the_edge(fitted):
    chosen = fitted.select("pmse", "multiples", truth=[None, None, 3.0])
    # The narrowest posterior wins, with the centre that puts its mean on the truth.
    assert chosen.psi["eta"] == 2
    mean, variance = posterior(Y, **chosen.psi)
    assert mean == pytest.approx(1.5, abs=0.02)
    assert chosen.value == pytest.approx(4 * variance, rel=0.06)
    assert chosen.warnings == [
        "eta=2 is at the edge of its range, Uniform(0, 2), so a better value may lie beyond"
    ]


def test_the_log_score_prefers_the_width_that_covers_the_truth(fitted):
    def exact(eta):
        mean, variance = posterior(Y, -1, eta)
        return stats.norm.logpdf(0.8, 2 * mean, 2 * np.sqrt(variance))

    best = optimize.minimize_scalar(lambda eta: -exact(eta), bounds=(0, 2))
    chosen = fitted.select("log_score", "multiples", truth=[None, None, 0.8], hold={"centre": -1})
    assert exact(chosen.psi["eta"]) > -best.fun - 0.03
    assert chosen.value == pytest.approx(-best.fun, abs=0.03 + 4 * chosen.monte_carlo_se)
    assert chosen.warnings == []


def test_several_starts_find_the_higher_of_two_peaks(fitted):
    def peaks(draws):
        mean = draws["mu"].mean()
        return 1e-6 * (jnp.exp(-(mean**2)) + 2 * jnp.exp(-10 * (mean - 3) ** 2))

    assert fitted.select(peaks, hold={"eta": 0}).psi["centre"] == pytest.approx(3, abs=0.05)
    with pytest.raises(vmp_ray.InputError, match="one number from all the draws"):
        fitted.select(lambda draws: draws["mu"])


def test_every_listed_criterion_has_an_estimator_of_its_own():
    assert len(
        {getattr(estimators, criterion.estimator) for criterion in CRITERIA.values()}
    ) == len(CRITERIA)


def test_a_criterion_without_an_estimator_never_becomes_another(fitted, monkeypatch):
    with pytest.raises(vmp_ray.InputError, match="unknown criterion 'dic'"):
        fitted.select("dic")
    monkeypatch.setitem(CRITERIA, "dic", Criterion("dic"))
    with pytest.raises(AttributeError, match="dic"):
        fitted.select("dic")
