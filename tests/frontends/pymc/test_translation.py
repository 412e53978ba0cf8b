"""What PyMC and Bambi models are read as, and what is refused, with no fit."""

import subprocess
import sys

import numpy as np
import pytest

import vmp_ray
from simulating import planned
from vmp_ray import InputError
from vmp_ray.api.planning import live_plan
from vmp_ray.binding.inputs import as_given
from vmp_ray.binding.new_rows import new_rows
from vmp_ray.frontends.pymc import agreement
from vmp_ray.questions.predictions.predictor import Predictor
from vmp_ray.sweep.validation import parse_sweep

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")
bmb = pytest.importorskip("bambi")
cases = pytest.importorskip("benchmarks.cases.pymc_models")
X, Y, T = cases.X, cases.Y, cases.T
IN_THE_GATE = "varying_slopes", "mixture", "change_point"


def problem_of(model, data=None, **sections):
    return planned(model, data, None, **sections).problem


def assert_agrees(model, **sections):
    problem = problem_of(model, **sections)
    found = agreement(problem.target, problem.domain.median, x64=True).differences
    assert max(found.values()) < 1e-6
    assert not problem.doubts
    return problem


@pytest.mark.parametrize(
    "build",
    [
        x if x.__name__ in IN_THE_GATE else pytest.param(x, marks=pytest.mark.slow)
        for x in cases.CHANGED
    ],
)
def test_each_model_of_the_gallery_has_pymcs_density(build):
    name, value = cases.CHANGED[build]
    assert_agrees(build(), hyperparameters={name: f"Uniform({value / 2}, {value})"})


def level():
    return pm.Normal("level", 0, 2)


def sigma():
    return pm.HalfNormal("sigma", 1)


def latent_class():
    means = pm.Normal("means", [-1, 1], 1)
    pm.Normal("y", means[pm.Categorical("z", [0.3, 0.7], shape=8)], 1, observed=Y[:8])


def two_discrete():
    first = pm.Bernoulli("first", 0.4)
    second = pm.Bernoulli("second", 0.2 + 0.5 * first, shape=8)
    pm.Normal("y", level() + first + second, 1, observed=Y[:8])


def priors():
    parts = [
        pm.Weibull("a", 2, 3), pm.Pareto("b", 3, 1), pm.LogNormal("c", 0, 1), pm.Gumbel("d", 0, 1),
        pm.Uniform("e", -1, 2), pm.TruncatedNormal("f", 0, 1, lower=0), pm.VonMises("g", 0, 2),
        pm.Logistic("h", 0, 1), pm.Cauchy("i", 0, 1), pm.StudentT("j", 4), pm.Triangular("k"),
        pm.Wald("l", 1, 2), pm.SkewNormal("m", alpha=2), pm.Kumaraswamy("n", 2, 3),
    ]  # fmt: skip
    pm.Normal("y", pm.Flat("level") + sum(parts), pm.HalfFlat("sigma"), observed=Y)


def multivariate():
    pm.MvNormal(
        "y", pm.MvNormal("mu", np.zeros(2), np.eye(2)), sigma() * np.eye(2), observed=np.c_[X, Y]
    )


def latent_gp():
    gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 2)))
    pm.Poisson("y", pm.math.exp(gp.prior("f", X[:8, None])), observed=T["count"][:8])


def scanned():
    from pytensor import scan

    rate = pm.Beta("rate", 2, 2)
    states = scan(
        lambda last, rate: rate * last + 1,
        outputs_info=level(),
        non_sequences=rate,
        n_steps=8,
        return_updates=False,
    )
    pm.Normal("y", states, 1, observed=Y[:8])


KINDS = {
    "latent class": latent_class,
    "two discrete": two_discrete,
    "priors": priors,
    "multivariate": multivariate,
    "latent gp": latent_gp,
    "scan": scanned,
    "marginal gp": lambda: pm.gp.Marginal(
        cov_func=pm.gp.cov.Matern32(1, sigma())
    ).marginal_likelihood("y", X[:8, None], Y[:8], 0.5),
    "random walk": lambda: pm.Normal(
        "y",
        pm.GaussianRandomWalk("walk", sigma=sigma(), init_dist=pm.Normal.dist(), steps=7),
        1,
        observed=Y[:8],
    ),
    "truncated": lambda: pm.Truncated("y", pm.Gamma.dist(sigma(), 1), upper=9, observed=np.abs(Y)),
    "hurdle": lambda: pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), sigma(), observed=T["count"]),
    "custom": lambda: pm.CustomDist("y", level(), logp=lambda y, mu: -pt.abs(y - mu), observed=Y),
    "multinomial": lambda: pm.Multinomial(
        "y", 6, pm.math.softmax(pm.Normal("a", shape=3)), observed=[[1, 2, 3]]
    ),
    "beta-binomial": lambda: pm.BetaBinomial("y", n=30, alpha=sigma(), beta=2, observed=T["count"]),
    "probit": lambda: pm.Bernoulli("y", pm.math.invprobit(level() + X), observed=T["passed"]),
    "positive by transform": lambda: pm.Normal(
        "y", 0, pm.Normal("s", 1, 1, default_transform=pm.distributions.transforms.log), observed=Y
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_model_have_pymcs_density(kind):
    with pm.Model() as model:
        KINDS[kind]()
    assert_agrees(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("arm ~ x", "categorical"),
        ("ordered ~ x", "cumulative"),
        ("p(count, trials) ~ scale(x) + (0 + x|g)", "binomial"),
        ("count ~ x * arm + offset(np.log(trials)) + (1|g:arm)", "poisson"),
        (("y ~ x", "sigma ~ x"), "t"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*intercept")
def test_bambis_terms_have_its_density_and_take_new_rows(formula, family):
    assert predictor_of(formula, family).size == 7


@pytest.mark.slow
@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="Bambi 0.21 cannot build one")
def test_new_rows_for_a_bambi_hsgp_are_refused():
    with pytest.raises(InputError, match="cannot be worked out for new rows"):
        predictor_of("wave ~ 0 + hsgp(x, m=6, c=2)", "gaussian")


def predictor_of(formula, family):
    table = T.assign(trials=30 + T.index, ordered=T["grade"].astype("category").cat.as_ordered())
    model = bmb.Model(bmb.Formula(*np.atleast_1d(formula).tolist()), table, family=family)
    plan, data = live_plan(parse_sweep({"model": "function"}), model, None, (), as_given)
    rows = new_rows(
        data, plan.sweep, table[["x", "g", "arm", "trials"] if formula != "arm ~ x" else ["x"]][:7]
    )
    return Predictor.of(plan.problem, np.zeros(0), rows)


def test_parameters_go_by_the_names_that_pymc_takes():
    with pm.Model() as model:
        rate, size = pm.Exponential("rate", 2), pm.Gamma("size", 2, 4)
        pm.Normal("y", pm.Normal("mu", 0, tau=4) + size, rate, observed=Y)
    values = {"rate.lam": 3.0, "size.mu": 2.0, "mu.tau": 9.0}
    problem = problem_of(model, hyperparameters=values)
    run = problem.target.model.run({"rate": 0.0, "size": 0.0, "mu": 1.0}, np.zeros(0))
    laws = pm.Exponential.dist(3), pm.Gamma.dist(mu=2, sigma=2**0.5 / 4), pm.Normal.dist(0, tau=9)
    for site, law in zip(("rate", "size", "mu"), laws, strict=True):
        assert run.terms(site) == pytest.approx(
            pm.logp(law, 1.0).eval(mode="FAST_COMPILE"), rel=1e-5
        )
    assert problem.priors["rate"].usable == ["lam", "scale", "width"]


def test_a_sum_of_exponentials_does_not_underflow():
    with pm.Model() as model:
        mu = level()
        pm.Potential("far", pm.math.logsumexp(pt.stack([mu - 2000, -mu - 2000])))
        pm.Normal("y", mu, 1, observed=Y)
    run = problem_of(model).target.model.run({"level": np.array(0.0)}, np.zeros(0))
    assert run.terms("far") == pytest.approx(np.log(2) - 2000)


def python_op():
    from pytensor.compile.ops import wrap_py

    @wrap_py([pt.dscalar], [pt.dscalar])
    def solver(x):
        return np.asarray(2 * x)

    pm.Normal("y", solver(level()), 1, observed=Y)


@pytest.mark.parametrize(
    ("body", "sections", "message"),
    [
        (python_op, {}, "site 'y' uses the Op .*solver.* no JAX form. Write"),
        (
            lambda: pm.Normal("y", pm.Poisson("n", 3), sigma(), observed=Y),
            {},
            "'n' is a discrete latent that cannot be summed",
        ),
        (
            lambda: pm.Censored("y", pm.StudentT.dist(pm.Gamma("nu", 2, 0.1)), None, 9, observed=Y),
            {},
            "site 'y' has no gradient in JAX",
        ),
        (
            lambda: pm.Normal(
                "y", level() + pm.Bernoulli("z", 0.5, shape=3).sum(), 1, observed=Y[:3]
            ),
            {},
            "summing out z",
        ),
        (
            lambda: pm.Normal("y", level(), 1, observed=Y),
            {"hyperparameters": {"level.scale": 1}},
            "no 'scale' to vary",
        ),
        (lambda: pm.Normal("y", level(), 1, observed=Y), {"data": {"y": Y}}, "has its data inside"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(body, sections, message):
    with pm.Model() as model:
        body()
    with pytest.raises(InputError, match=message):
        problem_of(model, **sections)


def test_a_wrong_translation_is_refused(monkeypatch):
    from vmp_ray.frontends.pymc import families

    monkeypatch.setitem(families._FAMILIES, "exponential", families.dist.Exponential)
    with pytest.raises(InputError, match="site 'sigma' differs from PyMC's own"):
        problem_of(cases.censored())


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("import bambi\n")
    monkeypatch.setitem(sys.modules, "bambi", None)
    with pytest.raises(InputError, match=r"vmp-ray\[pymc\]"):
        vmp_ray.audit(f"{tmp_path}/model.py:model")


@pytest.mark.slow
def test_jax_keeps_its_devices_and_its_precision(tmp_path):
    text = (
        "import pymc.sampling.jax\nfrom benchmarks.cases.pymc_models import *\nmodel = censored()"
    )
    (tmp_path / "model.py").write_text(text)
    script = (
        f"import vmp_ray; vmp_ray.audit('{tmp_path}/model.py:model'); import jax, os;"
        "print(jax.device_count(), jax.numpy.ones(1).dtype, 'count' in os.getenv('XLA_FLAGS', ''))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 float32 False\n"
