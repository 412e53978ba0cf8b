"""Runs a NumPyro model at given unconstrained values, and lays its sites out as vectors."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from vmp_ray.errors import InputError

Site = dict[str, Any]  # NumPyro's record of one statement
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


class _Constrain(Messenger):
    """Maps each latent onto its support as the model reaches it.

    A support that depends on earlier latents is therefore always the current one.
    """

    def __init__(self, unconstrained: Mapping[str, Array], fill: float) -> None:
        self.unconstrained, self.fill = unconstrained, fill
        super().__init__()

    def process_message(self, msg: Site) -> None:
        _refuse_unsupported(msg)
        if msg["type"] != "sample":
            return
        if msg["value"] is not None:
            # NumPyro checks NumPy data with NumPy, which fails if a latent bounds their support.
            msg["value"] = jnp.asarray(msg["value"])
            return
        transform = biject_to(msg["fn"].support)
        shape = transform.inverse_shape(msg["fn"].shape(msg["kwargs"].get("sample_shape", ())))
        free = self.unconstrained.get(msg["name"], jnp.full(shape, self.fill))
        msg["value"] = transform(free)
        msg["unconstrained"] = free
        msg["log_jacobian"] = jnp.sum(transform.log_abs_det_jacobian(free, msg["value"]))


def _refuse_unsupported(site: Site) -> None:
    name = site.get("name")
    if site["type"] == "param":
        raise InputError(
            f"site '{name}' is a numpyro.param, which would never be fitted. Give it a prior with "
            "numpyro.sample, or make it an argument of the model and list it under hyperparameters"
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise InputError(f"plate '{name}' subsamples the data. Remove its subsample_size")
    if site["type"] == "sample" and site["value"] is None and site["fn"].support.is_discrete:
        raise InputError(
            f"site '{name}' is a discrete latent, and flows and NUTS need continuous ones. Sum it "
            "out (for example with MixtureSameFamily or numpyro.factor), or pass its data as obs="
        )


def run_model(
    model: Callable[..., Any],
    arguments: Mapping[str, Any],
    unconstrained: Mapping[str, Array],
    fill: float = 0.0,
) -> dict[str, Site]:
    """The model's sample and deterministic sites. Latents that are not given take `fill`."""
    with (
        _ONE_AT_A_TIME,
        handlers.block(),
        handlers.trace() as trace,
        _Constrain(unconstrained, fill),
    ):
        model(**arguments)
    kinds = ("sample", "deterministic")
    return {name: site for name, site in trace.items() if site["type"] in kinds}


def is_latent(site: Site) -> bool:
    return "unconstrained" in site


class SiteOutline(NamedTuple):
    role: Literal["latent", "observed", "deterministic"]
    shape: tuple[int, ...]
    inner_shape: tuple[int, ...]  # of a latent's unconstrained value, or of the observed points


def outline_of(site: Site) -> SiteOutline:
    shape = jnp.shape(site["value"])
    if is_latent(site):
        return SiteOutline("latent", shape, site["unconstrained"].shape)
    if site["type"] == "deterministic":
        return SiteOutline("deterministic", shape, ())
    is_factor = shape[-1:] == (0,)  # a factor's value is an empty array
    points = jnp.shape(pointwise_log_density(site))
    return SiteOutline("observed", points if is_factor else shape, points)


def pointwise_log_density(site: Site) -> Array:
    log_density = site["fn"].log_prob(site["value"])
    return log_density if site["scale"] is None else site["scale"] * log_density


def log_density(site: Site) -> Array:
    """The site's term in the log density of the unconstrained latents."""
    points = pointwise_log_density(site)
    kept = jnp.where(site["kept"], points, 0.0) if "kept" in site else points
    return jnp.sum(kept) + site.get("log_jacobian", 0.0)
