"""Draws the observed sites afresh, and keeps the reason for each that cannot be drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from vmp_ray.errors import InputError, located, without_secrets
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.joint import can_extend, extended
from vmp_ray.frontends.numpyro.replay import counted, key_of, observed, unwrapped

Shape = tuple[int, ...]

CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)
_MULTINOMIAL = dist.MultinomialLogits, dist.MultinomialProbs, dist.DirichletMultinomial


def law_of(site: Site) -> Any:
    """What each of its points is drawn from: with no mask, and no censoring."""
    law = unwrapped(site["fn"])
    return unwrapped(law.base_dist) if isinstance(law, CENSORED) else law


def _points(site: Site) -> Shape:
    fn, value = site["fn"], site["value"]
    return jnp.broadcast_shapes(fn.batch_shape, value.shape[: value.ndim - fn.event_dim])


def drawn_shape(site: Site) -> Shape:
    shape = _points(site) + site["fn"].event_shape
    has_two_ends = isinstance(unwrapped(site["fn"]), dist.IntervalCensoredDistribution)
    return shape[:-1] if has_two_ends else shape


def is_joint_and_longer(site: Site, fitted: Shape) -> bool:
    """Whether new rows lengthen an axis along which its values are not independent."""
    shape = drawn_shape(site)
    free = len(shape) - law_of(site).event_dim
    return shape[free:] != fitted[free:]


@dataclass(frozen=True)
class Simulator:
    fitted: Mapping[str, Shape] = field(default_factory=dict)  # if new rows follow the fitted ones
    failures: dict[str, str] = field(default_factory=dict)  # filled in as the model is traced

    def __call__(self, sites: dict[str, Site], key: Array) -> dict[str, Array]:
        drawn = {}
        for name, site in observed(sites).items():
            try:
                drawn[name] = self._draw(name, site, key_of(key, name))
            except InputError:
                raise
            except NotImplementedError:
                self.failures[name] = "its distribution has no sample method"
            except Exception as error:  # a site that can be fitted need not be able to simulate
                self.failures[name] = failure_text(error)
        return drawn

    def _draw(self, name: str, site: Site, key: Array) -> Array:
        law, shape = law_of(site), drawn_shape(site)
        batch = shape[: len(shape) - law.event_dim]
        if is_joint_and_longer(site, fitted := self.fitted.get(name, shape)):
            if not can_extend(law, fitted, shape):
                raise InputError(depends_jointly(name, law))
            first = jnp.broadcast_to(site["value"], shape)[..., : fitted[-1]].astype(float)
            unseen = law.expand(batch).sample(key)
            return jnp.where(counted(site), extended(law, first, key), unseen)
        if isinstance(law, _MULTINOMIAL) and isinstance(law.total_count, jax.core.Tracer):
            return _multinomial(law, shape, key)
        if law is not unwrapped(site["fn"]):
            return law.expand(batch).sample(key)
        return site["fn"].expand(_points(site)).sample(key)


def _multinomial(law: Any, shape: Shape, key: Array) -> Array:
    """NumPyro's sampler needs to know the largest total before it runs, and JAX's does not."""
    if isinstance(law, dist.DirichletMultinomial):
        key, shares_key = jax.random.split(key)
        shares = jax.random.dirichlet(shares_key, law.concentration, shape[:-1])
    else:
        shares = jnp.broadcast_to(law.probs, shape)
    totals = jnp.broadcast_to(law.total_count, shape[:-1]).astype(float)
    return jax.random.multinomial(key, totals, shares).astype(int)


def failure_text(error: Exception) -> str:
    return f"simulating it gave {without_secrets(located(error, ())[1]).rstrip('.')}"


def depends_jointly(name: str, law: Any) -> str:
    return (
        f"site '{name}' is one {type(law).__name__} over all the rows, so the new rows depend on "
        "the fitted outcomes jointly. We can condition on those only in a multivariate normal or "
        "Student t whose last axis is the rows, in their order. Write it as one, or as a "
        "distribution for each row given the earlier ones"
    )
