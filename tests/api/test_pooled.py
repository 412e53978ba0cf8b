"""A centred hierarchy with a funnel, which is fitted by a pool and no flow, against quadrature."""

import logging

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import browser
import vmp_ray
from benchmarks.cases import audited
from vmp_ray.units.stopwatch import Stopwatch

pytestmark = [pytest.mark.fit, pytest.mark.optimised]
SE = np.resize([0.5, 0.8, 1.2], 40)
Y = np.random.default_rng(3).normal(0, np.hypot(0.3, SE))
TAU, CLAIM = (np.arange(4000) + 0.5) / 1000, "tau > 0.1"


def centred(y, se):
    tau = numpyro.sample("tau", dist.HalfNormal(0.5))
    theta = numpyro.sample("theta", dist.Normal(0, tau).expand([len(se)]))
    numpyro.sample("y", dist.Normal(theta, se), obs=y)


def non_centred(y, se):
    tau = numpyro.sample("tau", dist.HalfNormal(0.5))
    z = numpyro.sample("z", dist.Normal().expand([len(se)]))
    numpyro.sample("y", dist.Normal(tau * z, se), obs=y)


def exact(width=1.0, power=1.0, noise=1.0, y=Y):
    """The posterior's weights on TAU."""
    sds = np.hypot(noise * TAU[:, None], SE / power**0.5)
    return special.softmax(stats.norm.logpdf(y, 0, sds).sum(axis=1) - (TAU / width) ** 2 * 2)


def chance(width=1.0, power=1.0):
    return exact(width, power) @ (TAU > 0.1)


def error(draws, weights):
    sd = np.sqrt(np.cov(TAU, aweights=weights))
    return stats.wasserstein_distance(draws, TAU, v_weights=weights) / sd


@pytest.fixture(scope="module")
def audit():
    return vmp_ray.audit(centred, {"y": Y, "se": SE}, claims=CLAIM)


@pytest.mark.parametrize(("width", "power"), [(1, 1), (0.2, 0.5), (5, 2), (0.37, 1.6)])
def test_draws_reach_the_funnels_neck_with_no_flow(audit, width, power):
    draws = audit.sample(10_000, **{"tau.width": width, "likelihood_power": power})
    assert error(draws["tau"], exact(width, power)) < 0.04
    assert not audit.tables["history"]["step"].any()
    assert audit.warnings == []


def test_every_consumer_agrees_with_quadrature_at_one_value(audit, tmp_path):
    weights, tables = exact(0.2), audit.tables
    mean, sd = weights @ TAU, np.sqrt(np.cov(TAU, aweights=weights))
    at_value = "hyperparameter == 'tau.width' and value == 0.2"
    curve = tables["sensitivity"].query(f"{at_value} and scalar == 'tau'").iloc[0]
    claim = tables["claims"].query(f"{at_value} and kind == 'line'").iloc[0]
    batch = audit.probability(CLAIM, {"tau.width": 0.2}).iloc[0]
    worst = tables["worst_cases"].query("site == 'tau' and `tau.width` == 0.2").iloc[0]
    draws = audit.sample(4000, **{"tau.width": 0.2})["tau"]
    sliders = vmp_ray.load(audit.save(tmp_path / "run"))._fit.outcome.sliders
    point = sliders.psi.tolist().index([0.2, 1])
    quantiles = sliders.quantiles[point, sliders.scalars.index("tau")]
    for found in (curve["mean"], worst["mean"], draws.mean()):
        assert found == pytest.approx(mean, abs=4 * sd / 1000**0.5)
    for row in (claim, batch):
        assert row["probability"] == pytest.approx(chance(0.2), abs=4 * row["se"])
    np.testing.assert_allclose(
        np.interp(quantiles, TAU, weights.cumsum()), sliders.levels, atol=0.05
    )
    assert not any(row["doubtful"] for row in (curve, claim, batch, worst))
    assert sliders.marks[point] == "good"


def test_the_pool_is_stored_and_no_answer_depends_on_earlier_ones(audit, tmp_path, caplog):
    first = audit.sample(2000, 5, likelihood_power=0.8)
    assert "from the pool, which every seed shares" in caplog.text
    study = vmp_ray.load(audit.save(tmp_path / "run"))
    study.sample(30_000, likelihood_power=0.8)
    study.probability(CLAIM, {"tau.width": 0.3, "likelihood_power": 1.9})
    np.testing.assert_allclose(study.sample(2000, 5, likelihood_power=0.8)["tau"], first["tau"])
    with browser.opened(study.directory / "report.html") as page:
        assert "No flow was needed" in page.inner_text("#verdict")
        assert "This fit has no flow" in page.inner_text("body")


def test_probabilities_in_a_batch_have_honest_errors(audit):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"tau.width": 5 ** rng.uniform(-1, 1, 60)}, index=range(160, 100, -1))
    frame["likelihood_power"] = 2 ** rng.uniform(-1, 1, 60)
    found = audit.probability(CLAIM, at=frame)
    pd.testing.assert_frame_equal(found[frame.columns], frame)
    scores = (found["probability"] - np.vectorize(chance)(*frame.to_numpy().T)) / found["se"]
    assert scores.abs().max() < 4
    assert found["se"].max() < 0.02
    pd.testing.assert_frame_equal(audit.probability(CLAIM, frame[::-1])[::-1], found)
    assert audit.probability(CLAIM, frame[:0]).empty


@pytest.mark.parametrize(
    ("claim", "at", "message"),
    [
        (CLAIM, {"tau.width": [1, 9]}, "in row 1: tau.width=9 is outside"),
        (CLAIM, {"tau.width": [1, None]}, "in row 1: tau.width must be one finite number"),
        (CLAIM, {"tau.widht": [1]}, "Did you mean 'tau.width'"),
        (CLAIM, np.ones(3), "must be a frame"),
        ("tua > 0", None, "Did you mean 'tau'"),
        ([CLAIM], None, "must be a text"),
    ],
)
def test_a_bad_request_for_probabilities_is_refused(audit, claim, at, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        audit.probability(claim, at)


@pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")
def test_a_flow_is_trained_when_a_question_needs_one():
    def model(shape):
        numpyro.sample("y", dist.Poisson(numpyro.sample("x", dist.Gamma(shape))), obs=0)

    fitted = vmp_ray.fit(model, {}, {"shape": "Uniform(1, 4)"})
    before = fitted.sample(1000, shape=2)
    bare = fitted.sample(20_000, shape=4, method="vmp")["x"]
    assert stats.wasserstein_distance(bare, stats.gamma(4, scale=0.5).ppf(TAU / 4)) < 0.05
    assert fitted.select("elbo").value == pytest.approx(np.log(0.5), abs=0.03)  # at a shape of 1
    np.testing.assert_equal(fitted.sample(1000, shape=2), before)


@pytest.mark.slow
def test_noise_is_left_out_and_the_verdict_comes_first(caplog):
    with caplog.at_level(logging.WARNING, "vmp_ray"):
        audit = vmp_ray.audit(non_centred, {"y": Y, "se": SE}, claims=CLAIM)
    early = " ".join(caplog.text.split())
    assert " ".join(str(audit).split("\n\n")[0].split()) in early
    assert "The rest should take about" in early
    assert "not varied: it is noise that 'tau' scales" in str(audit)
    assert list(audit.ranges) == ["tau.width", "likelihood_power"]
    for noise in (1, 1.5):  # a released program may still give that width
        draws = audit.sample(10_000, **{"z.width": noise})
        assert error(draws["tau"], exact(noise=noise)) < 0.04


def test_new_data_of_the_same_shape_compile_nothing():
    for y in (Y, Y[::-1] * 1.3):
        with (clock := Stopwatch()).running():
            fitted = vmp_ray.fit(centred, {"y": y, "se": SE})
            draws = fitted.sample(4000)["tau"]
            fitted.predict(100, seed=int(y[0] > 0))
        assert error(draws, exact(y=y)) < 0.06
    assert clock.timing.compiled == ()


def test_a_second_multilevel_table_compiles_nothing():
    """Its density is heavy enough for the chains to take turns."""
    for case in map(audited.multilevel, (0, 1)):
        with (clock := Stopwatch()).running():
            vmp_ray.fit(case.model, case.data).sample(1000)
    assert clock.timing.compiled == ()
