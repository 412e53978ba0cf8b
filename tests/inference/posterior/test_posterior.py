"""Corrected draws, from fits that are too poor to be right by themselves."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import vmp_ray
from benchmarks.cases.target_models import two_modes
from survey_case import error
from vmp_ray.api import drawing as sampling
from vmp_ray.inference.numerics.budget import DrawBudget

pytestmark = pytest.mark.fit
POOR = {"train": {"steps": 1}, "flow": {"family": "mean_field", "width": 4}}


def without_pool():
    return mock.patch("vmp_ray.units.fit.cover", return_value=True)


def skewed():
    numpyro.sample("x", dist.Gamma(0.7))
    numpyro.sample("y", dist.Normal(numpyro.sample("z", dist.Normal()), 0.1))


@pytest.fixture(scope="module")
def poor():
    return vmp_ray.fit(skewed, **POOR)


@pytest.fixture
def unpooled(poor, monkeypatch):
    monkeypatch.setattr(poor._fit.posterior, "pool", None)
    return poor


def test_chains_mend_a_skew_and_a_missed_correlation(poor, caplog):
    with pytest.warns(vmp_ray.TrustWarning, match="method auto"):
        bare = poor.sample(4000, method="vmp")
    assert error(bare["y"] - bare["z"], stats.norm(0, 0.1)) > 0.5
    draws = poor.sample(30_000)  # in two batches
    assert "corrected by chains" in caplog.text
    assert len(np.unique(draws["x"])) > 25_000
    assert error(draws["x"], stats.gamma(0.7)) < 0.03
    assert error(draws["z"], stats.norm()) < 0.03
    assert error(draws["y"] - draws["z"], stats.norm(0, 0.1)) < 0.03


@pytest.mark.filterwarnings("ignore:the draws at .* cover 4 or more modes")
def test_chains_that_end_their_budget_unconverged_say_so():
    def bent():
        along = numpyro.sample("along", dist.Normal(0, 3))
        numpyro.sample("across", dist.Normal(jnp.exp(along / 2), 0.01))

    with without_pool():
        fitted = vmp_ray.fit(bent, **POOR)
    with pytest.warns(vmp_ray.TrustWarning, match="not converged.*ESS.*correction_budget=1 "):
        first, second = (fitted.sample(10, 3, correction_budget=0.005) for _ in range(2))
    np.testing.assert_equal(first, second)


def test_a_budget_too_small_to_begin_leaves_the_flows_draws_with_a_warning(unpooled):
    with pytest.warns(vmp_ray.TrustWarning, match="not corrected.*correction_budget=1 "):
        draws = unpooled.sample(10, correction_budget=1e-4)
    with pytest.warns(vmp_ray.TrustWarning):
        np.testing.assert_equal(draws, unpooled.sample(10, method="vmp"))


def test_the_pool_needs_no_budget(poor):
    assert error(poor.sample(4000, correction_budget=1e-4)["x"], stats.gamma(0.7)) < 0.06


def test_a_slow_correction_shows_its_progress(unpooled, caplog, monkeypatch):
    monkeypatch.setattr(sampling, "_QUIET_SECONDS", 0)
    unpooled.sample(10)
    assert "% of the budget is spent" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"correction_budget": x} for x in (0, "2", True, np.inf)]
    + [{"correction_budget": 2, "method": "vmp"}],
)
def test_a_budget_that_means_nothing_is_refused(poor, options):
    with pytest.raises(vmp_ray.InputError, match="correction budget"):
        poor.sample(10, **options)


def test_each_correction_is_taken_only_if_the_cheaper_ones_will_not_do(caplog):
    """The hyperparameter has an option's name, as one in a released program might."""

    def model(correction_budget):
        numpyro.sample("x", dist.Gamma(correction_budget))

    rho = {"correction_budget": "LogUniform(0.5, 2000)"}
    fitted = vmp_ray.fit(model, {}, rho, train={"steps": 300}, flow=POOR["flow"])
    caplog.set_level("INFO", "vmp_ray")
    for shape, said in ((2000, "the flow's own"), (8, "by resampling"), (0.5, "by chains")):
        draws = fitted.sample(20_000, correction_budget=shape)["x"]
        assert said in caplog.messages[-1]
        assert error(draws, stats.gamma(shape)) < (0.04 if shape == 2000 else 0.025)
    chosen, bare = (fitted.sample(9, method=x, correction_budget=2000) for x in ("auto", "vmp"))
    np.testing.assert_equal(chosen, bare)


def counts(z, y):
    rate = numpyro.sample("rate", dist.Gamma(0.8))
    effect = numpyro.sample("own", dist.Gamma(0.6, rate).expand([2]))
    numpyro.sample("z", dist.Poisson(rate), obs=z)
    numpyro.sample("y", dist.Poisson(effect), obs=y)


@pytest.mark.slow
def test_both_stages_are_corrected():
    smi = {"eta": "Uniform(0, 1)"}, {"eta": ["y"]}, ["own"]
    fitted = vmp_ray.fit(counts, {"z": 0, "y": [0, 3]}, *smi, **POOR)
    with pytest.warns(vmp_ray.TrustWarning, match="stage 2 .* not corrected") as caught:
        short = fitted.sample(4000, eta=0, correction_budget=0.008)  # which covers stage one alone
    assert len(caught) == 1
    assert error(short["rate"], stats.gamma(0.8, scale=0.5)) < 0.06
    for eta in (0, 0.5):
        rate = np.linspace(0, 4, 40_001)[1:] ** 2  # its grid is even in the root
        logs = (0.3 + 1.2) * np.log(rate) - 2 * rate - (1.2 + 3 * eta) * np.log(rate + eta)
        exact = np.random.default_rng(0).choice(rate, 400_000, p=special.softmax(logs))
        draws = fitted.sample(20_000, eta=eta)
        assert stats.wasserstein_distance(draws["rate"], exact) < 0.03 * exact.std()
        for scaled, y in zip((draws["own"].T * (draws["rate"] + 1)), (0, 3), strict=True):
            assert error(scaled, stats.gamma(0.6 + y)) < 0.03


@pytest.fixture
def costly(monkeypatch):
    monkeypatch.setattr(DrawBudget, "is_costly", True)


@pytest.mark.usefixtures("costly")
def test_a_costly_model_repeats_draws_if_the_budget_is_short():
    with without_pool():
        fitted = vmp_ray.fit(skewed, **POOR)
    draws = fitted.sample(20_000, correction_budget=0.005)
    assert len(draws["z"]) == 20_000 > 1.5 * len(np.unique(draws["z"]))
    assert error(draws["z"], stats.norm()) < 0.1
    assert error(draws["y"] - draws["z"], stats.norm(0, 0.1)) < 0.1


@pytest.mark.usefixtures("costly")
@pytest.mark.slow
def test_chains_that_alternate_with_a_coarse_grid_reach_the_exact_power_posterior(caplog):
    def model(y):
        level = numpyro.sample("level", dist.Gamma(0.7))
        with numpyro.plate("rows", 2):
            x = numpyro.sample("x", dist.Uniform(-2, 2))
            numpyro.sample("y", dist.Normal(level + x**2, 0.6), obs=y)

    y, flow = [1.0, 4.5], POOR["flow"] | {"local": "grid", "grid": 8, "splits": 0}
    smi = {"eta": "Uniform(0, 1)"}, {"eta": ["y"]}, ["x"]
    fitted = vmp_ray.fit(model, {"y": y}, *smi, train={"steps": 1}, flow=flow)
    level, x = stats.gamma(0.7).ppf(np.linspace(0, 1, 4002)[1:-1]), np.linspace(-2, 2, 401)
    for eta in (0, 0.6):
        terms = (stats.norm(level[:, None] + x**2, 0.6).pdf(point) ** eta for point in y)
        weights = np.prod([np.trapezoid(term) for term in terms], axis=0)
        caplog.clear()
        draws = fitted.sample(10_000, eta=eta, sites="level")["level"]
        assert "corrected by chains" in caplog.text
        sd = np.sqrt(np.cov(level, aweights=weights))
        assert stats.wasserstein_distance(draws, level, v_weights=weights) < 0.04 * sd


@pytest.mark.slow
def test_a_grid_that_is_too_coarse_is_corrected_by_jumps(caplog):
    def narrow(y):
        numpyro.sample("level", dist.Normal())
        with numpyro.plate("rows", 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Uniform(0, 8)), 0.3), obs=y)

    flow = POOR["flow"] | {"local": "grid", "grid": 8, "splits": 0}
    smi = {"eta": 0}, {"eta": ["y"]}, ["x"]
    fitted = vmp_ray.fit(narrow, {"y": [3.3, 4.7]}, *smi, train={"steps": 1}, flow=flow)
    with pytest.warns(vmp_ray.TrustWarning, match="stage 2"):
        assert error(fitted.sample(4000, method="vmp")["x"][:, 0], stats.norm(3.3, 0.3)) > 0.2
    assert error(fitted.sample(10_000)["x"][:, 0], stats.norm(3.3, 0.3)) < 0.05


def test_two_modes_are_drawn_in_their_proportion_as_it_changes():
    case = two_modes()
    fitted = vmp_ray.fit(case.model, {}, case.hyperparameters, **POOR)
    for centre in (-1.5, -0.4, 0.6):
        exact = case.exact(np.random.default_rng(0), 400_000, centre)
        draws, share = fitted.sample(10_000, centre=centre), np.mean(exact["root"] > 0)
        noise = np.sqrt(share * (1 - share) / 5000)
        assert np.mean(draws["root"] > 0) == pytest.approx(share, abs=4 * noise)
        assert (
            error((draws["twin"] - draws["root"]) / np.exp(draws["root"] / 3), stats.norm()) < 0.04
        )
    with pytest.warns(vmp_ray.TrustWarning, match="another mode") as caught:
        fitted.sample(10, method="vmp", centre=0)
    assert "symmetry" not in str(caught[0].message)


def test_a_pool_is_no_answer_where_its_chains_miss_a_mode():
    case = two_modes()
    fitted = vmp_ray.fit(case.model, {}, {"centre": 0.3}, flow=POOR["flow"])
    exact = case.exact(np.random.default_rng(0), 400_000, 0.3)["root"]
    assert np.mean(fitted.sample(10_000)["root"] > 0) == pytest.approx(np.mean(exact > 0), abs=0.03)


def test_modes_that_no_chain_can_cross_between_are_never_silent():
    def model():
        side = numpyro.sample("side", dist.Normal())
        numpyro.sample("y", dist.Normal(side**2, 0.1), obs=4.0)
        rest = numpyro.sample("rest", dist.Normal(0, 100).expand([170]))
        numpyro.factor("mirrored", dist.Gumbel().log_prob(jnp.sign(side) * rest).sum())

    with pytest.warns(vmp_ray.TrustWarning, match="another mode.*No chain can cross"):
        draws = vmp_ray.fit(model, **POOR).sample(100, sites="side", correction_budget=1e-4)
    assert abs(np.sign(draws["side"]).mean()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_local_and_discrete_sites_follow_a_shared_one_into_a_mode_that_their_flow_never_saw(x64):
    def model():
        root = numpyro.sample("root", dist.Normal(0.2, 1.5))
        numpyro.sample("z", dist.Normal(root**2, 0.5), obs=9.0)
        effect = numpyro.sample("own", dist.Normal(root**3 / 9, jnp.exp(root / 4)))
        numpyro.sample("y", dist.Normal(effect, 1), obs=0.0)
        numpyro.sample("coin", dist.Bernoulli(logits=effect))

    smi = {"eta": 0}, {"eta": ["y"]}, ["own", "coin"]
    fitted = vmp_ray.fit(model, {}, *smi, train={"steps": 100, "x64": x64}, flow=POOR["flow"])
    root, effect, coin = fitted.sample(10_000).values()
    assert np.mean(root > 0) == pytest.approx(special.expit(2 * 3 * 0.2 / 1.5**2), abs=0.025)
    precision = 1 + np.exp(-root / 2)
    scores = (effect - (precision - 1) * root**3 / 9 / precision) * np.sqrt(precision)
    assert error(scores, stats.norm()) < 0.04
    assert coin.mean() == pytest.approx(special.expit(effect).mean(), abs=0.02)
