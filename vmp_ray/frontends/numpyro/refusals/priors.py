"""Finds the names by which each prior can be varied, and refuses the others with a reason."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import AffineTransform, LowerCholeskyAffine

from vmp_ray.errors import InputError, note, suggest
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.parameters import family_of, parameters_of, replaceable, scale_of
from vmp_ray.frontends.numpyro.priors import widening
from vmp_ray.frontends.numpyro.refusals.dependence import inputs_of, what_reads
from vmp_ray.frontends.numpyro.sites import is_latent, log_density
from vmp_ray.frontends.numpyro.widths import innermost, is_powered, transforms_of
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.model.contract import FILLS
from vmp_ray.inference.model.priors import FLAT, Prior
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import quick_jit
from vmp_ray.inference.psi.hyperparameters import WIDTH

_POINTS = 3  # at which a flat prior must be level
_LEVEL = 1e-4  # nats
_TRIAL_WIDTH = np.array(2.0)
_WHOLE, _STRETCH = "(whole)", "(stretch)"  # no parameter has these names
_REPARAMETERISED = re.compile("_(decentered|base)$")


def priors_of(model: NumPyroModel, sites: Mapping[str, Site], psi: np.ndarray) -> dict[str, Prior]:
    """The prior of every latent site, from one run of the model as it was written."""
    latents = {n: site for n, site in sites.items() if site.get("role") in ("latent", "discrete")}
    written = replace(model, is_as_written=True)
    outside = [name for name, site in latents.items() if not site.get("_control_flow_done")]
    reads, priors = what_reads(written, inputs_of(sites), psi, partial(_parts, outside)), {}
    for name, site in latents.items():
        parents = {part: sorted(x & latents.keys() - {name}) for part, x in reads[name].items()}
        priors[name] = _prior(site, parents, model.conventions)
    return priors


def _parts(
    names: list[str], model: NumPyroModel, given: Mapping[str, Any], psi: Any
) -> dict[str, Any]:
    """Each prior's parameters, and what its width acts on."""
    sites, parts = model.statements(given, psi), {}
    for name in names:
        site, stem = sites[name], _REPARAMETERISED.sub("", name)
        parts[name] = {key: jnp.asarray(x) for key, x in parameters_of(site["fn"]).items()}
        parts[name] |= {WIDTH: _spread(site), _WHOLE: log_density(site), _STRETCH: _stretch(site)}
        # What `reparam` leaves depends on no latent, but the site that it stands for may.
        if is_latent(site) and sites.get(stem, {}).get("type") == "deterministic":
            stand_in = partial(_value_of, model, given, psi, stem, name)
            value, slope = jax.jvp(stand_in, [given[name]], [given[name]])
            parts[name][_WHOLE] += value
            parts[name][_STRETCH] += slope
    return parts


def _spread(site: Site) -> Array:
    """A number that reads all that a width acts on."""
    total = jnp.zeros(())
    for inner in innermost(site["fn"]):
        if not (scale := scale_of(inner)):
            return log_density(site)
        total += jnp.sum(parameters_of(inner)[scale])
    return total


def _stretch(site: Site) -> Array:
    """A number that reads all that its transforms multiply it by."""
    total = jnp.zeros(())
    for transform in transforms_of(site["fn"]):
        if isinstance(transform, AffineTransform):
            total += jnp.sum(transform.scale)
        elif isinstance(transform, LowerCholeskyAffine):
            total += jnp.sum(transform.scale_tril)
    return total


def _value_of(
    model: NumPyroModel, given: Mapping[str, Any], psi: Any, site: str, latent: str, free: Array
) -> Array:
    return jnp.sum(model.statements({**given, latent: free}, psi)[site]["value"])


def _prior(site: Site, parents: Mapping[str, list[str]], conventions: Conventions) -> Prior:
    fn, refused = site["fn"], {}
    parts = replaceable(fn)
    if (names := marks.mark(site, marks.PARAMETERS)) is not None:
        written = {name: x.reads for name, x in names.items() if set(x.reads) <= set(parts)}
        parents = {
            **parents,
            **{n: [p for x in reads for p in parents[x]] for n, reads in written.items()},
        }
        parts = list(written)
    parts.append(WIDTH)
    if site.get("_control_flow_done"):
        return Prior(family_of(fn), [], dict.fromkeys(parts, "it is inside a scan or a cond"))
    for part in parts:
        if parents[part]:
            what = part if part != WIDTH else scale_of(fn) or "density"
            refused[part] = f"its {what} depends on the latent site '{parents[part][0]}'"
    is_powered_now = is_idle = False
    if not is_latent(site):
        refused[WIDTH] = "it is discrete, so it has no width"
    elif not scale_of(fn) and _is_level(site, fn.log_prob):
        refused[WIDTH] = FLAT
    elif WIDTH not in refused:
        wider = widening(conventions)(fn, _TRIAL_WIDTH)
        is_powered_now = is_powered(wider)
        is_idle = not scale_of(fn) and _is_level(site, lambda x: wider.log_prob(x) - fn.log_prob(x))
        if is_idle:
            refused[WIDTH] = FLAT if is_powered_now else "none of its components has a width"
    is_data = site["name"].endswith("_unobserved")
    return Prior(
        family_of(fn),
        [part for part in parts if part not in refused],
        refused,
        is_powered=is_powered_now,
        is_top_level=is_latent(site) and not parents[_WHOLE] and not is_data,
        scaled_by=next(iter(parents[_STRETCH]), ""),
        is_width_idle=is_idle,
    )


def _is_level(site: Site, log_density: Callable[[Array], Any]) -> bool:
    onto_support, rng = biject_to(site["fn"].support), np.random.default_rng(0)
    points = rng.uniform(-2, 2, (_POINTS, *site["unconstrained"].shape))
    compiled = quick_jit(lambda free: log_density(onto_support(free)))
    logs = [np.asarray(compiled(free)) for free in points]
    return bool(np.all(np.ptp(logs, axis=0) < _LEVEL))


def changed_widths(target: Target, names: Sequence[str], psi: np.ndarray) -> list[str]:
    """The widths whose meaning differs between the model's conventions and the usual ones."""
    model = model_of(target)
    sites = replace(model, is_as_written=True).statements({}, jnp.asarray(psi), FILLS[0])

    def is_changed(site: Site) -> bool:
        old, new = (
            widening(x)(site["fn"], _TRIAL_WIDTH) for x in (model.conventions, Conventions())
        )
        return not _is_level(site, lambda x: new.log_prob(x) - old.log_prob(x))

    return [name for name in names if is_changed(sites[name.rpartition(".")[0]])]


def check_prior_names(model: NumPyroModel, sites: Mapping[str, Site], psi: np.ndarray) -> None:
    priors = priors_of(model, sites, psi)
    for name in model.prior_names:
        site, _, part = name.rpartition(".")
        if site not in priors:
            raise InputError(f"hyperparameters.{name}: {no_prior(site, sites, priors)}")
        prior = priors[site]
        if part in prior.usable:
            continue
        if part == WIDTH and prior.is_width_idle:
            note(f"Note: {name} changes nothing: for {prior.family}, {prior.refused[WIDTH]}.")
            continue
        usable = [f"{site}.{parameter}" for parameter in prior.usable]
        if part not in prior.refused:
            fault, hint = f"it has no '{part}' to vary", suggest(name, usable)
        else:
            fault, hint = prior.refused[part], f"Vary {' or '.join(usable)} instead."
        if not usable:
            hint = "Make the constant that you want to vary an argument of the model."
        raise InputError(
            f"hyperparameters.{name}: the prior of '{site}' is {prior.family}, and {fault}. {hint}"
        )


def no_prior(name: str, sites: Mapping[str, Site], priors: Collection[str]) -> str:
    if name not in sites:
        return f"the model has no latent site '{name}'. {suggest(name, priors)}"
    if sites[name]["type"] == "sample":
        return f"site '{name}' is observed, so it has no prior. To weigh its data, use temper"
    made = [site for site in priors if site.startswith(f"{name}_")]  # as reparam names them
    return f"site '{name}' is deterministic, so it has no prior. {suggest(name, made or priors)}"
