"""Finds the names by which each prior can be varied, and refuses the others with a reason."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.model.handler import Site
from vmp_ray.inference.model.priors import WIDTH, family_of, parameters_of, replaceable, scale_of
from vmp_ray.inference.model.sites import is_latent, log_density
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.refusals.dependence import inputs_of, what_reads

_POINTS = 3  # at which a flat prior must be level
_LEVEL = 1e-4  # nats
_WHOLE = "(whole)"  # no parameter has this name
_REPARAMETERISED = re.compile("_(decentered|base)$")


class Prior(NamedTuple):
    family: str
    usable: list[str]  # parameters, and the width
    refused: dict[str, str]  # the others, each with its reason
    is_powered: bool = False  # whether its width acts as a power
    is_top_level: bool = False  # whether it is continuous, and depends on no other latent


def priors_of(target: Target, sites: Mapping[str, Site], psi: np.ndarray) -> dict[str, Prior]:
    """Of every latent site, from one run of the model as it was written."""
    latents = {n: site for n, site in sites.items() if site.get("role") in ("latent", "discrete")}
    written = replace(target, is_as_written=True)
    outside = [name for name, site in latents.items() if not site.get("_control_flow_done")]
    reads = what_reads(written, inputs_of(sites), psi, partial(_parts, outside))
    return {
        name: _prior(site, {part: sorted(x & latents.keys()) for part, x in reads[name].items()})
        for name, site in latents.items()
    }


def _parts(names: list[str], target: Target, given: Mapping[str, Any], psi: Any) -> dict[str, Any]:
    """Each prior's parameters, and what its width acts on."""
    sites, parts = target.statements(given, psi), {}
    for name in names:
        fn = sites[name]["fn"]
        own = {key: jnp.asarray(value) for key, value in parameters_of(fn).items()}
        scale = scale_of(fn)
        parts[name] = own | {WIDTH: own[scale] if scale else log_density(sites[name])}
        # What `reparam` leaves depends on no latent, but the site that it stands for does.
        stem = sites.get(_REPARAMETERISED.sub("", name), {})
        whole = [jnp.sum(stem["value"])] if stem.get("type") == "deterministic" else []
        parts[name][_WHOLE] = sum(whole, log_density(sites[name]))
    return parts


def _prior(site: Site, parents: Mapping[str, list[str]]) -> Prior:
    fn, refused = site["fn"], {}
    parts = [*replaceable(fn), WIDTH]
    if site.get("_control_flow_done"):
        return Prior(family_of(fn), [], dict.fromkeys(parts, "it is inside a scan or a cond"))
    for part in parts:
        if others := [name for name in parents[part] if name != site["name"]]:
            what = part if part != WIDTH else scale_of(fn) or "density"
            refused[part] = f"its {what} depends on the latent site '{others[0]}'"
    if not is_latent(site):
        refused[WIDTH] = "it is discrete, so it has no width"
    elif not scale_of(fn) and _is_level(site):
        refused[WIDTH] = "it is flat, so it has no width"
    usable = [part for part in parts if part not in refused]
    is_top_level = is_latent(site) and set(parents[_WHOLE]) <= {site["name"]}
    is_data = site["name"].endswith("_unobserved")
    return Prior(family_of(fn), usable, refused, not scale_of(fn), is_top_level and not is_data)


def _is_level(site: Site) -> bool:
    fn, rng = site["fn"], np.random.default_rng(0)
    points = rng.uniform(-2, 2, (_POINTS, *site["unconstrained"].shape))
    logs = [np.asarray(fn.log_prob(biject_to(fn.support)(jnp.asarray(x)))) for x in points]
    return bool(np.all(np.ptp(logs, axis=0) < _LEVEL))


def check_prior_names(target: Target, sites: Mapping[str, Site], psi: np.ndarray) -> None:
    priors = priors_of(target, sites, psi)
    for name in target.prior_names:
        site, _, part = name.rpartition(".")
        if site not in priors:
            raise InputError(f"hyperparameters.{name}: {_no_prior(site, sites, priors)}")
        prior = priors[site]
        if part in prior.usable:
            continue
        usable = [f"{site}.{own}" for own in prior.usable]
        if part not in prior.refused:
            fault, hint = f"it has no '{part}' to vary", suggest(name, usable)
        else:
            fault, hint = prior.refused[part], f"Vary {' or '.join(usable)} instead."
        if not usable:
            hint = "Make the constant that you want to vary an argument of the model."
        raise InputError(
            f"hyperparameters.{name}: the prior of '{site}' is {prior.family}, and {fault}. {hint}"
        )


def _no_prior(name: str, sites: Mapping[str, Site], priors: Mapping[str, Prior]) -> str:
    if name not in sites:
        return f"the model has no latent site '{name}'. {suggest(name, priors)}"
    if sites[name]["type"] == "sample":
        return f"site '{name}' is observed, so it has no prior. To weigh its data, use temper"
    made = [site for site in priors if site.startswith(f"{name}_")]  # as reparam names them
    return f"site '{name}' is deterministic, so it has no prior. {suggest(name, made or priors)}"
