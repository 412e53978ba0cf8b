"""Describes a NumPyro model's sites in the core's terms."""

import math
from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
from numpyro.distributions import constraints

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.sites import (
    element_support,
    elementwise,
    is_factor,
    is_flat,
    is_latent,
    pointwise_log_density,
)
from vmp_ray.inference.model.outline import Outline, PlateAxis, SiteOutline


def outline_of(sites: Mapping[str, Site], idle: Mapping[str, Sequence[int]]) -> Outline:
    """`obs_mask` splits a site NAME into NAME_observed and NAME_unobserved, and then joins them."""
    outline = Outline({name: _site(site, idle.get(name, ())) for name, site in sites.items()})
    for name, site in list(outline.items()):
        stem = name.removesuffix("_unobserved")
        if stem == name:
            continue
        if stem in outline and site.constant_elements:
            outline[stem] = outline[stem]._replace(constant_elements=site.constant_elements)
        if (observed := f"{stem}_observed") in outline:
            outline[observed] = outline[observed]._replace(shown_name=stem)
    return outline


def _site(site: Site, idle: Sequence[int]) -> SiteOutline:
    shape, is_sampled = jnp.shape(site["value"]), site["type"] == "sample"
    event_dim = site["fn"].event_dim if is_sampled else 0
    frames = site.get("cond_indep_stack", ())
    placed: Iterable[PlateAxis] = (
        PlateAxis(f.name, len(shape) - event_dim + f.dim, f.size) for f in frames if f.dim
    )
    if (names := marks.mark(site, marks.DIMENSIONS)) is not None:
        axes = enumerate(zip(names, shape, strict=False))
        placed = (PlateAxis(name, axis, size) for axis, (name, size) in axes if name)
    outline = SiteOutline(
        site.get("role", "deterministic"),
        site["name"],
        shape,
        plates=tuple(p for p in placed if p.axis >= 0 and shape[p.axis] == p.size),
        plate_depth=-min((frame.dim or 0 for frame in frames), default=0),
        joined_axes=elementwise(site["fn"])[1] if is_sampled else 0,
    )
    if is_latent(site):
        free, support = site["unconstrained"].shape, element_support(site)
        return outline._replace(
            inner_shape=free,
            fitted_shape=(math.prod(free) - len(idle),) if idle else free,
            constant_elements=idle if free == shape else (),
            is_flat=is_flat(site["fn"]),
            is_powered="unpowered" in site,
            is_bounded=isinstance(support, constraints.interval),
            is_angle=isinstance(support, type(constraints.circular)),
        )
    if outline.role in ("deterministic", "discrete", "upstream"):
        return outline
    points = jnp.shape(pointwise_log_density(site))
    return outline._replace(
        role="observed",
        shape=points if is_factor(site) else shape,
        inner_shape=points,
        is_weighted=site.get("scale") is not None,
        is_factor=is_factor(site),
    )
