"""PyMC's distributions as NumPyro's, with the names of their parameters as users write them.

A prior needs its family for widths and scenarios, and an outcome for quick draws. The graph's own
parameters are not always the user's: an exponential's is its scale, and a gamma's second is too.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from vmp_ray.frontends.numpyro.marks import Parameter
from vmp_ray.frontends.pymc.logarithms import logit


def _within(value: Any, low: float, high: float = np.inf) -> Any:
    """NumPyro's density can be finite where PyMC's checks of a parameter fail."""
    arrays = jnp if isinstance(value, Array) else np
    return arrays.where((value >= low) & (value <= high), value, np.nan)


def _whole(value: Any) -> Any:
    return value.astype(int)


def _truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    low, high = (
        None if not isinstance(x, Array) and np.isinf(x).all() else x for x in (lower, upper)
    )
    if low is None and high is None:
        return dist.Normal(mu, sigma)
    return dist.TruncatedNormal(mu, sigma, low=low, high=high)


def _gamma(alpha: Any, scale: Any) -> Any:
    return dist.Gamma(alpha, 1 / scale)


def _discrete_uniform(lower: Any, upper: Any) -> Any:
    return dist.DiscreteUniform(_whole(lower), _whole(upper))


def _zero_sum(sigma: Any, shape: Any) -> Any:
    scale = sigma.reshape(sigma.shape[: max(sigma.ndim - np.size(shape), 0)])
    return dist.ZeroSumNormal(scale, tuple(map(int, np.ravel(shape))))


# By the Op's class. A half distribution may come with a location of 0.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "normal": dist.Normal,
    "halfnormal": lambda *x: dist.HalfNormal(x[-1]),
    "cauchy": dist.Cauchy,
    "halfcauchy": lambda *x: dist.HalfCauchy(x[-1]),
    "studentt": dist.StudentT,
    "halfstudentt": lambda nu, sigma: dist.FoldedDistribution(dist.StudentT(nu, 0.0, sigma)),
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "gumbel": dist.Gumbel,
    "lognormal": dist.LogNormal,
    "exponential": lambda scale: dist.Exponential(1 / scale),
    "gamma": _gamma,
    "invgamma": dist.InverseGamma,
    "weibullbeta": lambda alpha, beta: dist.Weibull(beta, alpha),
    "pareto": lambda alpha, m: dist.Pareto(m, alpha),
    "beta": dist.Beta,
    "betaclipped": dist.Beta,
    "uniform": dist.Uniform,
    "vonmises": dist.VonMises,
    "truncatednormal": _truncated_normal,
    "flat": lambda: dist.ImproperUniform(constraints.real, (), ()),
    "halfflat": lambda: dist.ImproperUniform(constraints.positive, (), ()),
    "dirichlet": dist.Dirichlet,
    "mvnormal": dist.MultivariateNormal,
    "zerosumnormal": _zero_sum,
    "bernoulli": lambda p: dist.BernoulliProbs(_within(p, 0, 1)),
    "binomial": lambda n, p: dist.BinomialProbs(_within(p, 0, 1), _whole(n)),
    "betabinomial": lambda n, alpha, beta: dist.BetaBinomial(alpha, beta, _whole(n)),
    "poisson": lambda mu: dist.Poisson(_within(mu, 0)),
    "negbinomial": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "categorical": lambda p: dist.CategoricalProbs(_within(p, 0, 1)),
    "multinomial": lambda n, p: dist.MultinomialProbs(_within(p, 0, 1), _whole(n)),
    "discreteuniform": _discrete_uniform,
}
_OF_LOGITS: dict[str, Callable[..., Any]] = {
    "bernoulli": dist.BernoulliLogits,
    "binomial": lambda n, logits: dist.BinomialLogits(logits, _whole(n)),
}


def family_of(variable: Any) -> str:
    return (
        type(variable.owner.op).__name__.strip("_").lower().removesuffix("rv")
        if variable.owner
        else ""
    )


def _plain(value: Any, kept: int) -> Any:
    """As real numbers, without the first axes of length 1 that PyTensor adds."""
    value = value.astype(float) if isinstance(value, Array) else np.asarray(value, float)
    while value.ndim > kept and value.shape[0] == 1:
        value = value[0]
    return value


def native(variable: Any, values: Any, *, is_sized: bool = True) -> Any | None:
    """None if NumPyro has no such family. `values` evaluates the graph."""
    if (family := family_of(variable)) not in _FAMILIES:
        return None
    op, build = variable.owner.op, _FAMILIES[family]
    inputs = op.dist_params(variable.owner)
    parameters = list(map(values, inputs))
    if family in _OF_LOGITS and (logits := logit(inputs[-1], values)) is not None:
        build, parameters[-1] = _OF_LOGITS[family], logits
    law = build(*map(_plain, parameters, op.ndims_params or [0] * len(inputs)))
    size = values.size(variable) if is_sized else None
    if size is None:  # then its axes of length 1 count
        size = (1,) * (variable.ndim - len(law.shape())) + law.batch_shape
    return law.expand(size)


def _as(name: str, change: Callable[[Any], Any] = lambda value: value) -> Parameter:
    return Parameter((name,), lambda _, value: {name: change(value)})


def _gamma_moments(mean: Any, sd: Any) -> dict[str, Any]:
    return {"concentration": (mean / sd) ** 2, "rate": mean / sd**2}


_SIGMA = {"sigma": _as("scale"), "tau": _as("scale", lambda tau: tau**-0.5)}
_MU, _OF_GAMMA = {"mu": _as("loc")}, ("concentration", "rate")
_NAMES: dict[str, dict[str, Parameter]] = {
    "normal": _MU | _SIGMA,
    "lognormal": _MU | _SIGMA,
    "halfnormal": _SIGMA,
    "truncatednormal": _MU | _SIGMA | {"lower": _as("low"), "upper": _as("high")},
    "cauchy": {"alpha": _as("loc"), "beta": _as("scale")},
    "halfcauchy": {"beta": _as("scale")},
    "studentt": {"nu": _as("df"), **_MU, "sigma": _SIGMA["sigma"], "lam": _SIGMA["tau"]},
    "halfstudentt": {"nu": _as("df"), "sigma": _SIGMA["sigma"], "lam": _SIGMA["tau"]},
    "laplace": _MU | {"b": _as("scale")},
    "logistic": _MU | {"s": _as("scale")},
    "gumbel": _MU | {"beta": _as("scale")},
    "exponential": {"lam": _as("rate"), "scale": _as("rate", lambda scale: 1 / scale)},
    "gamma": {
        "alpha": _as("concentration"),
        "beta": _as("rate"),
        "mu": Parameter(
            _OF_GAMMA, lambda x, mu: _gamma_moments(mu, x["concentration"] ** 0.5 / x["rate"])
        ),
        "sigma": Parameter(
            _OF_GAMMA, lambda x, sd: _gamma_moments(x["concentration"] / x["rate"], sd)
        ),
    },
    "invgamma": {"alpha": _as("concentration"), "beta": _as("rate")},
    "weibullbeta": {"alpha": _as("concentration"), "beta": _as("scale")},
    "pareto": {"alpha": _as("alpha"), "m": _as("scale")},
    "beta": {"alpha": _as("concentration1"), "beta": _as("concentration0")},
    "betaclipped": {"alpha": _as("concentration1"), "beta": _as("concentration0")},
    "uniform": {"lower": _as("low"), "upper": _as("high")},
    "vonmises": _MU | {"kappa": _as("concentration")},
    "dirichlet": {"a": _as("concentration")},
    "mvnormal": _MU,
    "zerosumnormal": {"sigma": _SIGMA["sigma"]},
    "bernoulli": {"p": _as("probs"), "logit_p": _as("logits")},
    "binomial": {"p": _as("probs"), "logit_p": _as("logits")},
    "categorical": {"p": _as("probs")},
    "lkjcholeskycov": {"eta": _as("concentration")},
}


def parameter_names(variable: Any) -> Mapping[str, Parameter]:
    return _NAMES.get(family_of(variable), {})
