"""Makes a distribution wider by a factor, without moving it. docs/priors.md has the rules.

A transform, a truncation or a mixture is kept, and what is inside it is widened. So a width means
the same however a prior is written, and never acts on a Jacobian or on a mixture's weights.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import ComposeTransform

from vmp_ray.frontends.numpyro.marks import Restricted
from vmp_ray.frontends.numpyro.parameters import changed, scale_of, with_base

_TRANSFORMS = (dist.TransformedDistribution, dist.FoldedDistribution)
_WRAPPERS = (
    dist.ExpandedDistribution,
    dist.Independent,
    dist.MaskedDistribution,
    Restricted,
    dist.LeftTruncatedGamma,
    dist.RightTruncatedGamma,
    dist.TwoSidedTruncatedGamma,
)
_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
_LEVEL = 1e-4  # nats


class DoesNotFit(Exception):
    """A list of values has no element of the distribution for each."""


class _Setting(NamedTuple):
    """What lies around the distribution that is being widened."""

    # By a transform that sends 0 to infinity, as 1/x and log x do. It is traced if there is one.
    is_inverted: Any = False
    is_component: bool = False  # of a mixture, where a missing normaliser would change the weights


def widened(fn: Any, width: Array, setting: _Setting = _Setting()) -> Any:  # noqa: B008
    family = _family(fn)
    if family in _WRAPPERS:
        return with_base(fn, widened(fn.base_dist, width, setting))
    if family in _TRANSFORMS:
        if any(_family(inner) in _FAMILIES for inner in innermost(fn)):
            zero = ComposeTransform(fn.transforms)(jnp.zeros(fn.base_dist.shape()))
            setting = setting._replace(is_inverted=setting.is_inverted | ~jnp.isfinite(zero).all())
        return _copy(fn, base_dist=widened(fn.base_dist, width, setting))
    if isinstance(fn, _MIXTURES):
        return _mixture(fn, width, setting._replace(is_component=True))
    if family in _FAMILIES:
        return _FAMILIES[family](fn, width, setting.is_inverted)
    if scale_of(fn):
        return rescaled(fn, width)
    if setting.is_component:
        return _normalised_power(fn, width**-2, sharpest=1) or fn
    return Powered(fn, width**-2, _flat_log_density)


def rescaled(fn: Any, width: Array) -> Any:
    """With its scale multiplied. Without a scale, its density as written is raised to a power."""
    if scale := scale_of(fn):
        return changed(fn, scale, partial(_new_scale, scale, width))
    return Powered(fn, width**-2, lambda *_: 0.0)


def _new_scale(scale: str, width: Array, owner: Any, old: Any) -> Any:
    # What NumPyro calls the rate of an inverse gamma is its scale.
    if scale == "rate" and not isinstance(owner, dist.InverseGamma):
        return old / width
    return old * (width[..., None] if scale == "scale_tril" else width)


def _family(fn: Any) -> type:
    """The class that gives its density. An inverse gamma, say, is a transformed distribution."""
    return next(kind for kind in type(fn).__mro__ if "log_prob" in vars(kind))


def _copy(fn: Any, **attributes: Any) -> Any:
    duplicate = copy.copy(fn)
    vars(duplicate).update(attributes)
    return duplicate


def _mixture(fn: Any, width: Array, setting: _Setting) -> Any:
    if isinstance(fn, dist.MixtureGeneral):
        parts = [widened(part, width, setting) for part in fn.component_distributions]
        return _copy(fn, _component_distributions=parts)
    if width.ndim and not fn.event_dim:
        width = width[..., None]  # the components lie along the last axis
    return _copy(fn, _component_distribution=widened(fn.component_distribution, width, setting))


def innermost(fn: Any) -> list[Any]:
    """The distributions that a width acts on."""
    if _family(fn) in (*_WRAPPERS, *_TRANSFORMS):
        return innermost(fn.base_dist)
    if isinstance(fn, dist.MixtureSameFamily):
        return innermost(fn.component_distribution)
    if isinstance(fn, dist.MixtureGeneral):
        return [inner for part in fn.component_distributions for inner in innermost(part)]
    return [fn]


def transforms_of(fn: Any) -> list[Any]:
    """All that its values go through."""
    if _family(fn) not in (*_WRAPPERS, *_TRANSFORMS):
        return []
    whole = [*transforms_of(fn.base_dist), *getattr(fn, "transforms", ())]
    return [part for transform in whole for part in getattr(transform, "parts", [transform])]


def is_powered(fn: Any) -> bool:
    """Whether a width has left it without its normaliser."""
    return any(isinstance(inner, Powered) for inner in innermost(fn))


class _Changed(dist.Distribution):
    """Another density on the same support."""

    def __init__(self, base_dist: Any, width: Array) -> None:
        if width.ndim and base_dist.event_dim:
            raise DoesNotFit
        self.base_dist = base_dist
        shape = jnp.broadcast_shapes(base_dist.batch_shape, width.shape)
        super().__init__(shape, base_dist.event_shape)

    @property
    def support(self) -> Any:
        return self.base_dist.support


class Powered(_Changed):
    """Its density relative to a flat one, raised to a power. A normal's would scale its sd."""

    def __init__(self, base_dist: Any, power: Array, flat: Callable[[Any, Array], Any]) -> None:
        self._power, self._flat = power, flat
        super().__init__(base_dist, power)

    def log_prob(self, value: Any, *_: Any) -> Array:
        flat = self._flat(self.base_dist, value)
        return flat + self._power * (self.base_dist.log_prob(value) - flat)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """For a latent that new rows add. Without a closed form, only a power of 1 has draws."""
        if closed := _normalised_power(self.base_dist, self._power, sharpest=jnp.inf):
            return closed.sample(key, sample_shape)
        return jnp.where(self._power == 1, self.base_dist.sample(key, sample_shape), jnp.nan)


def closed_form(fn: Any) -> Any:
    """A widened distribution as one of NumPyro's own, where it is one."""
    if isinstance(fn, Powered) and _family(fn.base_dist) in (dist.Beta, dist.Dirichlet):
        concentrations = [x for name, x in vars(fn.base_dist).items() if "concentration" in name]
        if any(jnp.any((x - 1) * fn._power <= -1) for x in concentrations):
            return fn
    if isinstance(fn, Powered):
        return _normalised_power(fn.base_dist, fn._power, sharpest=jnp.inf) or fn
    if isinstance(fn, dist.InverseGamma):  # whose own parameters were left as they were
        return dist.InverseGamma(fn.base_dist.concentration, fn.base_dist.rate)
    if isinstance(fn, dist.LogNormal):
        return dist.LogNormal(fn.base_dist.loc, fn.base_dist.scale)
    return fn


def informative_log_density(fn: Any, value: Array) -> Array:
    """The part of its log density that a width raises to a power, which has no Jacobian."""
    return fn.log_prob(value) - widened(fn, jnp.asarray(jnp.inf)).log_prob(value)


def _flat_log_density(fn: Any, value: Array) -> Any:
    """That of the flat prior, in the coordinates in which this one is written."""
    if _family(fn) is dist.LKJCholesky:
        return dist.LKJCholesky(fn.dimension).log_prob(value)
    if fn.event_dim:
        return 0.0
    points = [biject_to(fn.support)(jnp.full(fn.shape(), free)) for free in (-1.0, 0.3, 1.0)]
    on_log_scale = jnp.array([fn.log_prob(x) + jnp.log(x) for x in points])
    is_log_uniform = jnp.ptp(on_log_scale, axis=0) < _LEVEL
    return -jnp.log(jnp.where(is_log_uniform, value, 1.0))


def _normalised_power(fn: Any, power: Array, sharpest: float) -> Any | None:
    """If that has a closed form. An infinite peak, whose mass may diverge, has a highest power."""

    def raised(concentration: Array) -> Array:
        limited = jnp.where(concentration < 1, jnp.minimum(power, sharpest), power)
        return 1 + (concentration - 1) * limited

    family = _family(fn)
    if family is dist.Beta:
        return dist.Beta(raised(fn.concentration1), raised(fn.concentration0))
    if family is dist.Dirichlet:
        return dist.Dirichlet(raised(fn.concentration))
    if family is dist.VonMises:
        return dist.VonMises(fn.loc, fn.concentration * power)
    return None


class _Stretched(_Changed):
    """A positive variable x, as `factor * centre * (x / centre) ** exponent`."""

    def __init__(self, base_dist: Any, centre: Any, factor: Array, exponent: Array) -> None:
        self._centre, self._factor, self._exponent = centre, factor, exponent
        super().__init__(base_dist, factor)

    def log_prob(self, value: Any, *_: Any) -> Array:
        x = self._centre * (value / (self._factor * self._centre)) ** (1 / self._exponent)
        return self.base_dist.log_prob(x) + jnp.log(x / (value * self._exponent))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        x = self.base_dist.expand(self.batch_shape).sample(key, sample_shape)
        return self._factor * self._centre * (x / self._centre) ** self._exponent


def _positive(fn: Any, width: Array, is_inverted: Any, centre: Any, peaks_at_zero: Any) -> Any:
    """A larger scale would move a peak that is not at 0, so then the logarithm is stretched."""
    is_scaled = jnp.logical_and(peaks_at_zero, jnp.logical_not(is_inverted))
    return _Stretched(fn, centre, jnp.where(is_scaled, width, 1), jnp.where(is_scaled, 1, width))


def _keeping_mode(shape: Any, flattest: Any, width: Array) -> tuple[Array, Array]:
    """The new shape, and the factor on the scale, that multiply the sd by the width.

    In units of the scale, the sd is `sqrt(shape)`, and the mode is `shape - flattest` or else 0.
    """
    mode = jnp.maximum(shape - flattest, 0)
    rest, variance = shape - mode, width**2 * shape
    factor = 2 * variance / (mode + jnp.sqrt(mode**2 + 4 * rest * variance))
    return rest + mode / factor, factor


def _stretching_log(shape: Any, width: Array) -> tuple[Array, Array]:
    """The same for the logarithm of a gamma, whose variance is near `(1 + shape) / shape**2`."""
    variance = width**2 * (1 + shape) / shape**2
    new_shape = (1 + jnp.sqrt(1 + 4 * variance)) / (2 * variance)
    return new_shape, shape / new_shape


def _gamma(shape: Any, rate: Any, width: Array, is_inverted: Any) -> Any:
    both = zip(_stretching_log(shape, width), _keeping_mode(shape, 1, width), strict=True)
    new_shape, factor = (jnp.where(is_inverted, on_log, plain) for on_log, plain in both)
    return dist.Gamma(new_shape, rate / factor)


def _wishart(fn: Any, width: Array, _: Any) -> Any:
    if width.ndim:
        raise DoesNotFit
    freedom, factor = _keeping_mode(fn.concentration, fn.event_shape[0] + 1, width)
    tril = fn.scale_tril * jnp.sqrt(factor)[..., None, None]
    return dist.WishartCholesky(freedom, scale_tril=tril)


def _inverse_wishart(fn: Any, width: Array, _: Any) -> Any:
    """Each of its variances is an inverse gamma, and is widened as one."""
    if width.ndim:
        raise DoesNotFit
    least = fn.event_shape[0] - 1
    shape, factor = _stretching_log((fn.concentration - least) / 2, width)
    tril = fn.scale_tril / jnp.sqrt(factor)[..., None, None]
    return dist.InverseWishartCholesky(2 * shape + least, scale_tril=tril)


def _half(fn: Any, width: Array, is_inverted: Any) -> Any:
    if is_inverted is False:
        return rescaled(fn, width)
    return _positive(fn, width, is_inverted, fn.scale, peaks_at_zero=True)


def _exponential(fn: Any, width: Array, is_inverted: Any) -> Any:
    if is_inverted is False:
        return rescaled(fn, width)
    return _gamma(1.0, fn.rate, width, is_inverted)


def _weibull(fn: Any, width: Array, is_inverted: Any) -> Any:
    return _positive(fn, width, is_inverted, fn.scale, fn.concentration <= 1)


def _dagum(fn: Any, width: Array, is_inverted: Any) -> Any:
    return _positive(fn, width, is_inverted, fn.icdf(0.5), fn.concentration * fn.sharpness <= 1)


def _gompertz(fn: Any, width: Array, is_inverted: Any) -> Any:
    return _positive(fn, width, is_inverted, fn.icdf(0.5), fn.concentration >= 1)


# Those whose scale can also be their location.
_FAMILIES: dict[type, Callable[[Any, Array, Any], Any]] = {
    dist.Gamma: lambda fn, *rest: _gamma(fn.concentration, fn.rate, *rest),
    dist.Exponential: _exponential,
    dist.HalfNormal: _half,
    dist.HalfCauchy: _half,
    dist.Weibull: _weibull,
    dist.Dagum: _dagum,
    dist.Gompertz: _gompertz,
    dist.WishartCholesky: _wishart,
    dist.InverseWishartCholesky: _inverse_wishart,
}
