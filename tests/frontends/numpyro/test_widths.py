"""A width widens a prior where it stands, in whatever way the prior is written."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform
from numpyro.infer.reparam import LocScaleReparam
from scipy import sparse, stats

from bound import at_random_point, evaluated, problem_of
from vmp_ray.binding.audit import audited
from vmp_ray.binding.binding import Binding
from vmp_ray.frontends.numpyro.widths import rescaled, widened
from vmp_ray.study.plan import Plan
from vmp_ray.sweep.validation import parse_sweep

WIDTHS = np.array([0.2, 1, 5])
WEIGHTS = np.array([0.8, 0.2])
SCALE = np.array([[2, 0.5], [0.5, 1]])


def log_densities(prior, values, rule=widened):
    """At each of the widths. The prior is built in the right precision."""
    return evaluated(jax.vmap(lambda w: rule(prior(), w).log_prob(values)), WIDTHS)


def transformed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def quantiles(prior):
    """The 10%, 50% and 90% points of a positive prior, by quadrature, at each width."""
    logs = np.linspace(-60, 60, 120_001)
    density = np.nan_to_num(np.exp(log_densities(prior, np.exp(logs)) + logs))
    cdf = np.cumsum(density, axis=1) * (logs[1] - logs[0])
    np.testing.assert_allclose(cdf[:, -1], 1, atol=0.005)  # so the ELBO can choose its width
    return np.array([np.exp(np.interp([0.1, 0.5, 0.9], row, logs)) for row in cdf])


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Gamma(50, 50),
        lambda: dist.Chi2(40),
        lambda: dist.InverseGamma(50, 50),
        lambda: dist.InverseGamma(3, 2),
        lambda: transformed(dist.InverseGamma(3, 2), PowerTransform(0.5)),
        lambda: transformed(dist.Gamma(2, 2), PowerTransform(-0.5)),
        lambda: transformed(dist.Exponential(2), PowerTransform(-1)),
        lambda: transformed(dist.HalfNormal(2), PowerTransform(-1)),
        lambda: dist.Weibull(10, 20),
        lambda: dist.Dagum(1, 20, 10),
        lambda: dist.Gompertz(1e-5, 0.1),
    ],
)
def test_a_peaked_prior_is_widened_on_both_sides(prior):
    narrow, written, wide = quantiles(prior)
    assert wide[0] < written[0] < narrow[0] < narrow[2] < written[2] < wide[2]
    spans = [np.log(high / low) for low, _, high in (narrow, written, wide)]
    assert spans[0] / spans[1] == pytest.approx(0.2, rel=0.25)
    assert 3 < spans[2] / spans[1] < 6  # a gamma's sd grows by 5, and its logarithm's by less


@pytest.mark.parametrize(("shape", "rate"), [(50, 50), (2, 0.1), (1, 3), (0.01, 0.01)])
def test_a_gamma_keeps_its_mode_and_multiplies_its_sd(shape, rate):
    def parameters(width):
        found = widened(dist.Gamma(shape, rate), width)
        return found.concentration, found.rate

    shapes, rates = evaluated(jax.vmap(parameters), WIDTHS)
    np.testing.assert_allclose(np.sqrt(shapes) / rates, WIDTHS * np.sqrt(shape) / rate)
    np.testing.assert_allclose(np.maximum(shapes - 1, 0) / rates, max(shape - 1, 0) / rate)


@pytest.mark.parametrize("freedom", [2.5, 30])
def test_a_wishart_multiplies_its_sd_by_the_width_and_not_by_its_square(freedom):
    def parameters(width):
        found = widened(dist.Wishart(freedom, SCALE), width).base_dist
        return found.concentration, found.scale_matrix

    written = stats.wishart(freedom, SCALE)
    for width, *found in zip(WIDTHS, *evaluated(jax.vmap(parameters), WIDTHS), strict=True):
        np.testing.assert_allclose(stats.wishart(*found).var(), width**2 * written.var())
        if freedom > 3:
            np.testing.assert_allclose(stats.wishart(*found).mode(), written.mode())


def test_an_inverse_wishart_of_one_row_is_an_inverse_gamma():
    values = np.array([0.3, 1, 4])
    np.testing.assert_allclose(
        log_densities(lambda: dist.InverseWishart(6, np.array([[4.0]])), values[:, None, None]),
        log_densities(lambda: dist.InverseGamma(3, 2), values),
    )


def test_a_transform_is_kept_and_its_jacobian_is_not_raised():
    x = np.array([0.1, 0.5, 0.8])
    found = log_densities(lambda: transformed(dist.Beta(3, 5), ExpTransform()), np.exp(x))
    exact = WIDTHS[:, None] ** -2 * stats.beta(3, 5).logpdf(x) - x
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_a_cholesky_factor_is_widened_as_its_correlations_are():
    matrices = [[[1, a, b], [a, 1, c], [b, c, 1]] for a, b, c in ((0, 0, 0), (0.6, 0.2, -0.1))]
    factors = np.linalg.cholesky(matrices)
    logs = log_densities(lambda: dist.LKJCholesky(3, 2), factors)
    jacobian = np.log(factors[1, 1, 1])
    exact = WIDTHS**-2 * np.log(np.linalg.det(matrices[1])) + jacobian
    np.testing.assert_allclose(logs[:, 1] - logs[:, 0], exact)


@pytest.mark.parametrize(
    ("prior", "parts"),
    [
        (
            lambda: dist.MixtureSameFamily(
                dist.Categorical(WEIGHTS), dist.Normal(np.array([0.3, 0]), np.array([0.1, 2]))
            ),
            lambda w: (stats.norm(0.3, 0.1 * w), stats.norm(0, 2 * w)),
        ),
        (
            lambda: dist.MixtureGeneral(
                dist.Categorical(WEIGHTS), [dist.Normal(0.3, 0.1), dist.Cauchy(0, 2)]
            ),
            lambda w: (stats.norm(0.3, 0.1 * w), stats.cauchy(0, 2 * w)),
        ),
        (
            lambda: dist.MixtureSameFamily(
                dist.Categorical(WEIGHTS), dist.Beta(np.array([19.0, 1]), np.array([58.0, 1]))
            ),
            lambda w: (stats.beta(1 + 18 / w**2, 1 + 57 / w**2), stats.uniform()),
        ),
    ],
)
def test_a_mixture_keeps_its_weights(prior, parts):
    x = np.array([0.05, 0.28, 0.9])
    exact = [np.log(WEIGHTS @ [part.pdf(x) for part in parts(w)]) for w in WIDTHS]
    np.testing.assert_allclose(log_densities(prior, x), exact, atol=1e-6)


def test_the_first_rule_still_moves_a_gamma_and_raises_a_jacobian():
    x = np.array([0.5, 2])
    gamma = [stats.gamma(50, scale=w / 50).logpdf(x) for w in WIDTHS]
    np.testing.assert_allclose(log_densities(lambda: dist.Gamma(50, 50), x, rescaled), gamma)
    raised = WIDTHS[:, None] ** -2 * stats.loguniform(0.1, 9).logpdf(x)
    np.testing.assert_allclose(log_densities(lambda: dist.LogUniform(0.1, 9), x, rescaled), raised)


def audit_plan(model, data, **sections):
    binding = Binding(parse_sweep({"model": "function", **sections}), model)
    return Plan(*audited(binding, binding.read(data)))


class Reciprocal(dist.Distribution):
    support = constraints.interval(0.1, 9)

    def log_prob(self, value):
        return -jnp.log(value)


def flat_priors(y):
    rate = numpyro.sample("rate", dist.LogUniform(0.01, 100))
    by_hand = numpyro.sample("by_hand", Reciprocal())
    factor = numpyro.sample("factor", dist.LKJCholesky(3, 1.0))
    numpyro.sample("y", dist.Normal(factor[2, 1] + by_hand, rate), obs=y)


def test_a_prior_that_is_flat_in_other_coordinates_is_not_varied():
    plan = audit_plan(flat_priors, {"y": [1.0, 2]})
    assert plan.problem.domain.names == ("likelihood_power",)
    reasons = {site: prior.why_unvaried for site, prior in plan.audited_priors.items()}
    assert reasons == dict.fromkeys(("rate", "by_hand", "factor"), "it is flat, so it has no width")
    assert plan.problem.psi({"rate.width": 0.2}).tolist() == [1]  # as a released program may ask


@pytest.mark.slow
def test_its_width_is_still_accepted_and_changes_nothing():
    widths = {"rate.width": "LogUniform(0.2, 5)", "factor.width": 0.2, "by_hand.width": 3}
    problem = problem_of(flat_priors, {"y": [1.0, 2]}, hyperparameters=widths)
    slope = jax.grad(problem.target.stage_one)
    plain = jax.grad(problem_of(flat_priors, {"y": [1.0, 2]}).target.stage_one)
    point = np.linspace(-1, 1, 5)
    np.testing.assert_allclose(
        evaluated(slope, point, point[:0], WIDTHS[:1]), evaluated(plain, point, *[point[:0]] * 2)
    )


def test_a_constant_scale_in_a_lower_prior_is_audited(caplog):
    @handlers.reparam(config=dict.fromkeys(("fixed", "free"), LocScaleReparam(centered=0)))
    def model(y):
        mu, tau = numpyro.sample("mu", dist.Normal()), numpyro.sample("tau", dist.HalfNormal())
        total = numpyro.sample("group", dist.Normal(mu, 0.1))
        total += numpyro.sample("fixed", dist.Normal(mu, 0.1))
        total += numpyro.sample("free", dist.Normal(mu, tau))
        total += numpyro.sample("affine", transformed(dist.Normal(), AffineTransform(mu, tau)))
        numpyro.sample("y", dist.Normal(total), obs=y)

    varied = audit_plan(model, {"y": [1.0, 2]}).varied_priors.values()
    assert list(varied) == ["mu", "tau", "group", "fixed_decentered"]
    for site in ("free_decentered", "affine"):
        assert f"'{site}' is not varied, because its scale depends on the latent site 'tau'" in (
            caplog.text
        )


def test_a_parameter_may_be_a_sparse_matrix():
    ring = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)

    def model(is_sparse):
        graph = sparse.csr_matrix(ring) if is_sparse else ring
        tau = numpyro.sample("tau", dist.Gamma(6, 1))
        numpyro.sample("field", dist.CAR(0.0, 0.5, tau, graph, is_sparse=is_sparse))

    found = [
        at_random_point(problem_of(model, hyperparameters={"tau.width": 2}, arguments=given))[1]
        for given in ({"is_sparse": True}, {"is_sparse": False})
    ]
    assert found[0] == pytest.approx(found[1])


def areas(counts, left, right, seen, is_flat):
    flat = dist.ImproperUniform(constraints.real, (), (3,))
    field = numpyro.sample("field", flat if is_flat else dist.Normal().expand([3]))
    numpyro.factor("smooth", -jnp.sum((field[left] - field[right]) ** 2))
    numpyro.factor("centre", -(field.sum() ** 2))
    numpyro.factor("detected", jnp.where(seen > 0.5, field, -field))
    numpyro.sample("counts", dist.Poisson(jnp.exp(field)), obs=counts)


@pytest.mark.parametrize("is_flat", [True, False])
def test_a_factor_that_no_observation_enters_is_a_prior(is_flat):
    data = {"counts": [3, 0, 2], "left": [0, 1], "right": [1, 2], "seen": [0.9, 0.1, 0.7]}
    plan = audit_plan(areas, data, arguments={"is_flat": is_flat})
    assert plan.sweep.temper == {"likelihood_power": ("detected", "counts")}
    assert plan.audited_priors["field"].factors == ("smooth", "centre")
    assert "flat" not in plan.audited_priors["field"].why_unvaried
    assert ["'smooth' is taken for a prior" in x for x in plan.problem.doubts] == [True][is_flat:]


def test_winners_and_losers_are_observations():
    def matches(winner, loser):
        skill = numpyro.sample("skill", dist.Normal().expand([3]))
        numpyro.factor("centre", -(skill.sum() ** 2))
        numpyro.factor("won", jax.nn.log_sigmoid(skill[winner] - skill[loser]))

    plan = audit_plan(matches, {"winner": [0, 1, 0], "loser": [1, 2, 2]})
    assert plan.sweep.temper == {"likelihood_power": ("won",)}
