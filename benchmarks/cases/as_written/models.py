"""Models in the styles of NumPyro's examples and tutorials. None knows of vmp-ray."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from numpyro.ops.indexing import Vindex


def regression(X, y=None, prior_sd=1.0):
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    with numpyro.plate("predictors", X.shape[1]):
        weights = numpyro.sample("weights", dist.Normal(0, prior_sd))
    sigma = numpyro.sample("sigma", dist.Exponential(1))
    numpyro.sample("obs", dist.StudentT(5, intercept + X @ weights, sigma), obs=y)


@handlers.reparam(config={"offset": LocScaleReparam(0)})
def varying_intercepts(farm, feed, milk=None, spread=1.0):
    mean = numpyro.sample("mean", dist.Normal(20, 10))
    between = numpyro.sample("between", dist.HalfNormal(spread))
    with numpyro.plate("farms", len(np.unique(farm))):
        offset = numpyro.sample("offset", dist.Normal(0, between))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    within = numpyro.sample("within", dist.HalfNormal(3))
    with numpyro.plate("cows", len(farm)):
        numpyro.sample("obs", dist.Normal(mean + offset[farm] + slope * feed, within), obs=milk)


def meta_analysis(studies, se, estimate=None, tau_scale=1.0):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    tau = numpyro.sample("tau", dist.HalfNormal(tau_scale))
    with numpyro.plate("study", studies), handlers.reparam(config={"theta": TransformReparam()}):
        prior = dist.TransformedDistribution(
            dist.Normal(), dist.transforms.AffineTransform(mu, tau)
        )
        numpyro.sample("obs", dist.Normal(numpyro.sample("theta", prior), se), obs=estimate)


def local_level(flow, drift_scale=1.0):
    drift = numpyro.sample("drift", dist.LogNormal(jnp.log(drift_scale), 0.4))
    noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.4))

    def transition(previous, t):
        level = numpyro.sample("level", dist.Normal(previous, drift))
        numpyro.sample("obs", dist.Normal(level, noise), obs=flow[t])
        return level, None

    scan(transition, 0.0, jnp.arange(len(flow)))


def autoregression(y, lag_sd=1.0):
    lags = numpyro.sample("lags", dist.Normal(0, lag_sd).expand([2]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))

    def transition(carry, _):
        last, before = carry
        now = numpyro.sample("y", dist.Normal(lags[0] * last + lags[1] * before, sigma))
        return (now, last), None

    with handlers.condition(data={"y": y[2:]}):
        scan(transition, (y[1], y[0]), None, length=len(y) - 2)


def counts_with_gaps(cases, reported, step=0.2):
    start = numpyro.sample("start", dist.Normal(2, 1))

    def transition(log_rate, row):
        log_rate = numpyro.sample("log_rate", dist.Normal(log_rate, step))
        with handlers.mask(mask=row[1]):
            numpyro.sample("obs", dist.Poisson(jnp.exp(log_rate)), obs=row[0])
        return log_rate, None

    scan(transition, start, (cases, reported))


def mixture(length, concentration=1.0):
    share = numpyro.sample("share", dist.Dirichlet(concentration * jnp.ones(2)))
    means = numpyro.sample("means", dist.Normal(jnp.array([-2.0, 2.0]), 1).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    with numpyro.plate("fish", len(length)):
        kind = numpyro.sample("kind", dist.Categorical(share), infer={"enumerate": "parallel"})
        numpyro.sample("obs", dist.Normal(means[kind], sigma), obs=length)


def occupancy(forest, heard, slope_sd=1.0):
    base = numpyro.sample("base", dist.Normal(0, 1.5))
    slope = numpyro.sample("slope", dist.Normal(0, slope_sd))
    detection = numpyro.sample("detection", dist.Beta(2, 2))
    with numpyro.plate("woods", heard.shape[0], dim=-2):
        present = numpyro.sample("present", dist.Bernoulli(logits=base + slope * forest[:, None]))
        with numpyro.plate("nights", heard.shape[1], dim=-1):
            numpyro.sample("obs", dist.Bernoulli(present * detection), obs=heard)


def hidden_markov(speed, stickiness=2.0):
    moves = numpyro.sample("moves", dist.Dirichlet(1 + stickiness * jnp.eye(2)).to_event(1))
    means = numpyro.sample("means", dist.Normal(jnp.array([0.0, 3.0]), 0.7).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))

    def transition(state, value):
        prior = dist.Categorical(Vindex(moves)[state])
        state = numpyro.sample("state", prior, infer={"enumerate": "parallel"})
        numpyro.sample("obs", dist.Normal(means[state], sigma), obs=value)
        return state, None

    scan(transition, 0, speed)


def change_point(accidents, shape=2.0):
    before = numpyro.sample("before", dist.Gamma(shape, 1))
    after = numpyro.sample("after", dist.Gamma(shape, 1))
    change = numpyro.sample("change", dist.DiscreteUniform(0, len(accidents) - 1))
    with numpyro.plate("years", len(accidents)) as year:
        numpyro.sample("obs", dist.Poisson(jnp.where(year < change, before, after)), obs=accidents)


def partly_observed(age, height, measured, slope_sd=1.0):
    a = numpyro.sample("a", dist.Normal(0, 3))
    b = numpyro.sample("b", dist.Normal(0, slope_sd))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    with numpyro.plate("trees", len(age)):
        numpyro.sample("height", dist.Normal(a + b * age, sigma), obs=height, obs_mask=measured)


def imputation(income, voted=None, slope_sd=1.0):
    centre = numpyro.sample("centre", dist.Normal(0, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    (gaps,) = np.nonzero(np.isnan(income))
    guess = numpyro.sample("guess", dist.Normal(centre, spread).expand([len(gaps)]).mask(False))
    income = jnp.asarray(income).at[gaps].set(guess)
    numpyro.sample("income", dist.Normal(centre, spread), obs=income)
    slope = numpyro.sample("slope", dist.Normal(0, slope_sd))
    numpyro.sample("obs", dist.Bernoulli(logits=slope * income), obs=voted)


def weighted_survey(age, agrees, weight, slope_sd=1.0):
    a = numpyro.sample("a", dist.Normal(0, 2))
    b = numpyro.sample("b", dist.Normal(0, slope_sd))
    with numpyro.plate("people", len(age)), handlers.scale(scale=weight):
        numpyro.sample("obs", dist.Bernoulli(logits=a + b * age), obs=agrees)


class DoseResponse:
    def __init__(self, ceiling):
        self.ceiling = ceiling

    def model(self, df, potency_sd=1.0):
        potency = numpyro.sample("potency", dist.Normal(0, potency_sd))
        treated = numpyro.sample("treated", dist.Normal(0, 1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(1))
        shift = potency + treated * (df["arm"] == "drug").to_numpy()
        mean = self.ceiling * jax.nn.sigmoid(np.log(df.dose.to_numpy()) + shift)
        numpyro.sample("obs", dist.Normal(mean, sigma), obs=df["response"].to_numpy())


assay = DoseResponse(ceiling=10.0)


def smooth_curve(x, boundary, bases, non_centered, y=None, length_median=0.5):
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0, 0.3))
    length = numpyro.sample("length", dist.LogNormal(jnp.log(length_median), 0.2))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    f = hsgp_squared_exponential(x, amplitude, length, boundary, bases, non_centered)
    numpyro.sample("obs", dist.Normal(numpyro.deterministic("f", f), sigma), obs=y)


def media_mix(spend, sales, effect_scale, response="linear"):
    effect = numpyro.sample("effect", dist.HalfNormal(effect_scale))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    reach = jnp.log1p(spend) if response == "saturating" else spend
    numpyro.sample("obs", dist.Normal(reach @ effect, sigma), obs=sales)


def league(home, away, teams, home_won=None, skill_sd=1.0):
    advantage = numpyro.sample("advantage", dist.Normal(0, 1))
    with numpyro.plate("teams", teams):
        skill = numpyro.sample("skill", dist.Normal(0, skill_sd))
    numpyro.sample(
        "obs", dist.Bernoulli(logits=advantage + skill[home] - skill[away]), obs=home_won
    )


def ratings(judge, price, stars=None, cut_sd=2.0):
    gaps = dist.Normal(0, cut_sd).expand([3])
    cuts = numpyro.sample(
        "cuts", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform())
    )
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    with numpyro.plate("judges", judge.max() + 1):
        leniency = numpyro.sample("leniency", dist.Normal(0, 0.5))
    numpyro.sample("obs", dist.OrderedLogistic(slope * price + leniency[judge], cuts), obs=stars)
