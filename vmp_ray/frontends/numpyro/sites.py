"""Runs a NumPyro model at given unconstrained values, and lays its sites out as vectors."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from vmp_ray.frontends.numpyro.calling import call
from vmp_ray.frontends.numpyro.handler import Assign, Site

_ONE_AT_A_TIME = threading.RLock()  # all threads share NumPyro's stack of handlers


@dataclass(frozen=True)
class Layout:
    """Latent sites and their unconstrained shapes, end to end in one vector."""

    shapes: Mapping[str, tuple[int, ...]]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes.values())

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def split(self, vector: Array) -> dict[str, Array]:
        values, start = {}, 0
        for (name, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            values[name] = vector[start : start + size].reshape(shape)
            start += size
        return values


@contextmanager
def running_alone() -> Iterator[None]:
    """Apart from other threads, and from any handlers of the caller's."""
    with _ONE_AT_A_TIME, handlers.block():
        yield


def run_model(
    model: Callable[..., Any],
    arguments: Mapping[str, Any],
    given: Mapping[str, Any],
    fill: float = 0.0,
) -> dict[str, Site]:
    """The model's named statements, but for plates. Latents that are not given take `fill`."""
    with running_alone(), handlers.trace() as trace, Assign(given, fill):
        call(model, arguments)
    return {name: site for name, site in trace.items() if site["type"] != "plate"}


def is_latent(site: Site) -> bool:
    """Whether it is a continuous one."""
    return "unconstrained" in site


class PlateAxis(NamedTuple):
    name: str
    axis: int  # of the site's value
    size: int


class SiteOutline(NamedTuple):
    role: Literal["latent", "discrete", "observed", "deterministic"]
    shape: tuple[int, ...]
    inner_shape: tuple[int, ...]  # of a latent's unconstrained value, or of the observed points
    plates: tuple[PlateAxis, ...] = ()
    is_weighted: bool = False  # by `handlers.scale`
    is_factor: bool = False
    is_flat: bool = False  # a latent whose prior is improper or masked
    is_powered: bool = False  # a latent whose prior a width raises to a power
    plate_depth: int = 0  # the axes, from the right, that its plates span


def outline_of(site: Site) -> SiteOutline:
    shape = jnp.shape(site["value"])
    event_dim = site["fn"].event_dim if site["type"] == "sample" else 0
    frames = site.get("cond_indep_stack", ())
    placed = (PlateAxis(f.name, len(shape) - event_dim + f.dim, f.size) for f in frames if f.dim)
    plates = tuple(p for p in placed if p.axis >= 0 and shape[p.axis] == p.size)
    depth = -min((frame.dim or 0 for frame in frames), default=0)
    outline = SiteOutline(site.get("role", "deterministic"), shape, (), plates, plate_depth=depth)
    if is_latent(site):
        return outline._replace(
            inner_shape=site["unconstrained"].shape,
            is_flat=_is_flat(site["fn"]),
            is_powered="unpowered" in site,
        )
    if outline.role in ("deterministic", "discrete"):
        return outline
    points, factor = jnp.shape(pointwise_log_density(site)), is_factor(site)
    return outline._replace(
        role="observed",
        shape=points if factor else shape,
        inner_shape=points,
        is_weighted=site.get("scale") is not None,
        is_factor=factor,
    )


def _is_flat(fn: Any) -> bool:
    if isinstance(fn, dist.ImproperUniform | dist.MaskedDistribution):
        return True
    return hasattr(fn, "base_dist") and _is_flat(fn.base_dist)


def is_factor(site: Site) -> bool:
    return jnp.shape(site["value"])[-1:] == (0,)  # its value is an empty array


def pointwise_log_density(site: Site) -> Array:
    log_density = site["fn"].log_prob(site["value"])
    return log_density if site.get("scale") is None else site["scale"] * log_density


def log_jacobian(site: Site) -> Array:
    return jnp.sum(site.get("log_jacobian", 0.0))


def constrained_log_density(site: Site) -> Array:
    points = pointwise_log_density(site)
    return jnp.sum(jnp.where(site["kept"], points, 0.0) if "kept" in site else points)


def log_density(site: Site) -> Array:
    """The site's term in the log density of the unconstrained latents."""
    return constrained_log_density(site) + log_jacobian(site)
