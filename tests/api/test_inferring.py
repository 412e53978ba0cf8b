"""The local sites of new suspect data, against closed forms, and what is refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import survey_case
import vmp_ray
from bound import bound
from survey_case import error
from vmp_ray.api import drawing
from vmp_ray.models.hpv.hpv import model as hpv
from vmp_ray.questions.predictions.new_suspects import new_suspects

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"farm": ["east", "north", "west"] * 4, "lab": ["a", "b"] * 6})
TABLE = TABLE.assign(x=RNG.normal(size=12), z=RNG.normal(size=12), y=RNG.normal(1, size=12))
CUT = {"hyperparameters": {"eta": 0}, "temper": {"eta": ["y"]}}
QUICK = {"train": {"steps": 50}, "flow": {"family": "mean_field", "width": 4}}
NOISE = 0.06  # three times the error of 4,000 exact draws


def by_row(farm, x, z, y):
    """It counts its farms in the data, and z and y share a plate."""
    with numpyro.plate("farms", len(np.unique(farm))):
        a = numpyro.sample("a", dist.Normal(0, 2))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("z", dist.Normal(a[farm]), obs=z)
        u = numpyro.sample("u", dist.Normal())
        numpyro.sample("y", dist.Normal(a[farm] + x + u, 0.5), obs=y)
    numpyro.deterministic("level", a[farm] + u)
    numpyro.deterministic("total", a.sum())


def by_lab(lab, z, y, labs):
    phi = numpyro.sample("phi", dist.Normal(0, 2))
    numpyro.sample("z", dist.Normal(phi), obs=z)
    with numpyro.plate("lab", labs):
        bias = numpyro.sample("bias", dist.Normal())
    numpyro.sample("y", dist.Normal(phi + bias[lab]).to_event(1), obs=y)


def centred(x, z, y):
    slope, bias = numpyro.sample("slope", dist.Normal()), numpyro.sample("bias", dist.Normal())
    numpyro.sample("z", dist.Normal(slope), obs=z)
    numpyro.sample("y", dist.Normal(bias + slope * (x - x.mean())), obs=y)


def trusted(z):
    """The cut posterior's mean and variance."""
    return z.sum() / (len(z) + 1 / 4), 1 / (len(z) + 1 / 4)


def conditional(shared, y, precision):
    """Of a standard normal that, with the shared value, is measured by y."""
    (mean, variance), share = shared, precision / (1 + precision)
    return stats.norm(share * (y - mean), np.sqrt(1 - share + share**2 * variance))


@pytest.mark.fit
@pytest.mark.parametrize("farms", [["west"], ["west", "east", "north", "west"]])
def test_each_new_row_gets_its_own_local_value_with_the_fitted_codes(rows_fit, farms):
    new = pd.DataFrame({"farm": farms, "x": 0.5, "y": 3.0 - np.arange(len(farms))})
    draws = rows_fit.infer(4000, new)
    assert {name: x.shape for name, x in draws.items()} == dict.fromkeys(
        ("u", "level"), (4000, len(farms))
    )
    for row, column in zip(new.itertuples(), draws["u"].T, strict=True):
        shared = trusted(TABLE["z"][TABLE["farm"] == row.farm])
        assert error(column, conditional(shared, row.y - row.x, 4)) < NOISE


@pytest.fixture(scope="module")
def rows_fit():
    return vmp_ray.fit(by_row, TABLE, **CUT, local=["u"])


@pytest.mark.fit
def test_new_groups_have_their_own_labels_and_a_constant_may_count_them():
    fitted = vmp_ray.fit(by_lab, TABLE, **CUT, local=["bias"], arguments={"labs": 2})
    new = {"lab": ["q", "p", "q", "a"], "y": [3.0, -2.0, 4.0, 0.0]}
    draws, labels = drawing.infer(fitted._fit, 4000, new, 0, None, {})
    assert labels == {"bias": {0: ["a", "p", "q"]}}
    for column, y, count in zip(draws["bias"].T, (0, -2, 3.5), (1, 1, 2), strict=True):
        assert error(column, conditional(trusted(TABLE["z"]), y, count)) < NOISE


@pytest.mark.fit
def test_the_shared_sites_keep_their_semi_modular_posterior():
    psi = {"eta": 0.3, "bias_scale": 1}
    fitted = vmp_ray.fit(survey_case.model, survey_case.DATA, psi, **survey_case.SECTIONS)
    mean, covariance = survey_case.exact(**psi)
    exact = conditional((mean[0], covariance[0, 0]), 40, 3)
    assert error(fitted.infer(4000, {"y": [39.0, 40.0, 41.0]})["bias"], exact) < NOISE


@pytest.mark.fit
@pytest.mark.slow
def test_new_counts_for_the_same_populations_are_corrected_by_chains(caplog):
    z, n, years = np.array([3, 12, 30]), np.array([40, 60, 80]), np.full(3, 5000.0)
    data = {"Z": z, "N": n, "Y": np.array([5, 9, 12]), "T": years}
    fitted = vmp_ray.fit(hpv, data, {"eta": 0}, {"eta": ["Y"]}, ["theta1", "theta2"], **QUICK)
    y = np.array([20, 60, 300])
    draws = fitted.infer(4000, {"Y": y})
    assert "taken for the fitted units" in caplog.text
    assert "lack 'T'" in caplog.text
    # Under its all but flat prior, theta1 integrates out and leaves a multinomial.
    delta, theta2 = RNG.beta(1 + z, 1 + n - z, (4000, 3)), np.linspace(0, 60, 1200)
    logs = special.log_softmax(theta2[:, None, None] * delta, axis=-1) @ y - theta2[:, None] / 10
    mass = special.softmax(logs, axis=0).mean(axis=1)
    sd = np.sqrt(mass @ theta2**2 - (mass @ theta2) ** 2)
    assert stats.wasserstein_distance(draws["theta2"], theta2, None, mass) < 1.5 * NOISE * sd
    with pytest.raises(vmp_ray.InputError, match=r"'delta' has the shape \(3,\) in the fit"):
        fitted.infer(10, {"Y": [4]})


def squared(z, y, width=None):
    phi = numpyro.sample("phi", dist.Normal(0, 2))
    numpyro.sample("z", dist.Normal(phi), obs=z)
    theta = numpyro.sample("theta", dist.Normal(0.5, 1.5).expand(y.shape if width is None else ()))
    numpyro.sample("y", dist.Normal(phi + theta**2, 0.3), obs=y)


@pytest.mark.fit
@pytest.mark.slow
def test_a_single_new_row_has_both_of_its_modes():
    fitted = vmp_ray.fit(squared, TABLE[["z", "y"]], **CUT, local=["theta"], **QUICK)
    (mean, variance), theta = trusted(TABLE["z"]), np.linspace(-4, 4, 2000)
    phi = stats.norm(mean, np.sqrt(variance)).ppf((np.arange(200) + 0.5) / 200)[:, None]
    logs = stats.norm.logpdf(4, phi + theta**2, 0.3) + stats.norm.logpdf(theta, 0.5, 1.5)
    drawn, mass = fitted.infer(4000, {"y": [4.0]})["theta"][:, 0], special.softmax(logs, axis=1)
    assert stats.wasserstein_distance(drawn, theta, None, mass.mean(axis=0)) < NOISE * drawn.std()


@pytest.mark.fit
def test_modes_that_no_grid_covers_get_a_warning():
    fitted = vmp_ray.fit(squared, TABLE, **CUT, local=["theta"], arguments={"width": 1}, **QUICK)
    with pytest.warns(vmp_ray.TrustWarning) as caught:
        fitted.infer(100, {"y": [4.0]})
    assert any("the new data leave the local sites with several" in str(x.message) for x in caught)


@pytest.mark.fit
def test_a_discrete_local_site_is_drawn_for_each_new_row():
    def mixture(z, y):
        phi = numpyro.sample("phi", dist.Normal(0, 2))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("z", dist.Normal(phi), obs=z)
            odd = numpyro.sample("odd", dist.Bernoulli(0.2))
            numpyro.sample("y", dist.Normal(phi + 3 * odd), obs=y)

    fitted, y = vmp_ray.fit(mixture, TABLE, **CUT, local=["odd"]), np.array([1.0, 2.5])
    (mean, variance), levels = trusted(TABLE["z"]), (np.arange(200) + 0.5) / 200
    phi = stats.norm(mean, np.sqrt(variance)).ppf(levels)[:, None]
    exact = special.expit(np.log(0.2 / 0.8) + 3 * (y - phi) - 4.5).mean(axis=0)
    found = fitted.infer(4000, {"y": y})["odd"].mean(axis=0)
    np.testing.assert_allclose(found, exact, atol=4 * 0.5 / np.sqrt(4000))


def checked(model, local, new):
    sweep, data, problem = bound(model, TABLE, **CUT, local=[local])
    return new_suspects(problem, np.zeros(0), data, sweep, new)


@pytest.mark.parametrize(
    ("model", "local", "new", "message"),
    [
        (by_row, "u", {"farm": ["south"], "x": [1], "y": [1]}, "'south', which the fit never saw"),
        (by_row, "u", {"farm": ["west"], "y": [1.0]}, "the new rows need 'x'"),
        (by_row, "u", {"farm": ["west"], "x": [1], "y": [None]}, r"'y'\[0\] is missing"),
        pytest.param(
            by_row,
            "u",
            {"farm": ["west"], "x": np.full(1, np.inf), "y": [1]},
            "'x' is inf in new",
            marks=pytest.mark.slow,
        ),
        (centred, "bias", {"z": [1.0]}, "none of the suspect module's columns: 'x', 'y'"),
        (centred, "bias", {"x": [5.0, 6.0], "y": [1.0, 2.0]}, "may centre, scale or sort"),
    ],
)
def test_rows_that_the_fit_cannot_serve_are_refused(model, local, new, message):
    with pytest.raises(vmp_ray.InputError, match=message):
        checked(model, local, new)


def test_a_summed_likelihood_that_centres_its_rows_is_doubted():
    def summed(x, z, y, centre):
        slope, bias = numpyro.sample("slope", dist.Normal()), numpyro.sample("bias", dist.Normal())
        numpyro.sample("z", dist.Normal(slope), obs=z)
        numpyro.factor("y", -jnp.sum((y - bias - slope * (x - centre * x.mean())) ** 2))

    for centre in (0.0, 1.0):
        sweep, data, problem = bound(
            summed, TABLE, **CUT, local=["bias"], arguments={"centre": centre}
        )
        new = new_suspects(problem, np.zeros(0), data, sweep, {"x": [5.0], "y": [1.0]})
        assert len(new.doubts) == centre
