"""Traces the model as training will, to see what each site reads."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.handler import RANDOM_KEY, Site
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.sites import is_latent, log_density
from vmp_ray.inference.model.cuts import doubt_chained_cuts
from vmp_ray.inference.model.target import Target

Reads = dict[str, set[str]]  # by site, the names of the inputs that it reads


def inputs_of(sites: Mapping[str, Site]) -> dict[str, Any]:
    """All that `NumPyroModel.statements` can be given, as one of its runs had it."""
    given = {name: site["unconstrained"] for name, site in sites.items() if is_latent(site)}
    for name, site in sites.items():
        if site.get("role") == "discrete" or site.get("is_unfitted"):
            given[name] = site["value"]
    return given | {RANDOM_KEY: np.zeros(2, np.uint32)}


def outputs_of(
    model: NumPyroModel, given: Mapping[str, Any], psi: Any
) -> dict[str, dict[str, Any]]:
    sites = model.statements(given, psi)
    sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
    reported = (n for n, s in sites.items() if is_latent(s) or s["type"] == "deterministic")
    return {
        "density": {name: log_density(site) for name, site in sampled.items()},
        "value": {name: jnp.asarray(sites[name]["value"]) for name in reported},
    }


def what_reads(
    model: NumPyroModel,
    given: Mapping[str, Any],
    psi: np.ndarray,
    outputs: Callable[..., dict[str, dict[str, Any]]] = outputs_of,
) -> dict[str, Reads]:
    """The inputs that each output reads. By default these are the sites' densities and values."""
    try:
        trace = jax.make_jaxpr(lambda *inputs: outputs(model, *inputs), return_shape=True)
        program, shapes = trace(dict(given), jnp.asarray(psi))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{function_failure('the model', model.function, error).rstrip('.')}. Latents, and "
            "hyperparameters that have a range, are JAX tracers: use jax.numpy on them, and "
            "jnp.where in place of if"
        ) from None
    names = [path[0].key for path, _ in jax.tree.leaves_with_path(dict(given))]
    paths = [path for path, _ in jax.tree.leaves_with_path(shapes)]
    reads: dict[str, Reads] = defaultdict(dict)
    for output in paths:
        _, used = dce_jaxpr(program.jaxpr, [path == output for path in paths])
        reads[output[0].key][output[1].key] = {
            n for n, is_read in zip(names, used, strict=False) if is_read
        }
    return reads


def reads_local_site(target: Target, site: str, psi: np.ndarray) -> bool:
    """Whether the site's density reads a local site."""
    given = {name: np.zeros(shape) for name, shape in target.local.shapes.items()}

    def density(model: NumPyroModel, given: Mapping[str, Any], psi: Any) -> dict[str, Any]:
        return {"density": {site: log_density(model.sites(given, psi)[site])}}

    return bool(what_reads(model_of(target), given, psi, density)["density"][site])


def local_values(target: Target, psi: np.ndarray) -> list[str]:
    """The local sites, and the deterministic ones that read them."""
    outline, local = target.outline, set(target.local_sites)
    given = {name: np.zeros(outline[name].inner_shape) for name in outline.latents}
    given |= {name: np.zeros(outline[name].shape, int) for name in outline.discrete}
    reads = what_reads(model_of(target), given, psi)["value"]
    return [name for name in outline.reported if local & {name, *reads.get(name, ())}]


def check_dependence(target: Target, sites: Mapping[str, Site], reads: dict[str, Reads]) -> None:
    for name, site in sites.items():
        is_read = any(name in parents for by_site in reads.values() for parents in by_site.values())
        if site.get("is_unfitted") and (is_read or site.get("_control_flow_done")):
            raise InputError(_unfitted(name))
    for name, parents in (*reads["density"].items(), *reads["value"].items()):
        if RANDOM_KEY in parents:
            raise InputError(
                f"site '{name}' depends on a random number that no latent site holds, from "
                "numpyro.prng_key or from a sample statement that handlers.block hides. Draw it "
                "with a numpyro.sample that is not blocked"
            )
    discrete = {name for name, site in sites.items() if site.get("role") == "discrete"}
    for name, parents in reads["value"].items():
        if is_latent(sites[name]) and parents & discrete:
            parent = min(parents & discrete)
            raise InputError(
                f"the support of site '{name}' depends on the discrete latent '{parent}', which "
                "cannot then be summed out. Sample it on a fixed support, and transform it"
            )
    if target.local_sites:
        for name, parents in reads["density"].items():
            _check_modules(target, name, sites[name]["role"] == "observed", parents, discrete)
    doubt_chained_cuts(target, reads["density"])


def _check_modules(
    target: Target, name: str, is_observed: bool, parents: set[str], discrete: set[str]
) -> None:
    local = set(target.local_sites)
    if name not in target.suspect_sites:
        if parents & local:
            parent = min(parents & local)
            kind, section = ("trusted", "temper") if is_observed else ("shared", "local")
            raise InputError(
                f"local: the {kind} site '{name}' depends on the local site '{parent}'. "
                f"Remove '{parent}' from local, or add '{name}' to {section}"
            )
        return
    if shared_discrete := parents & (discrete - local):
        parent = min(shared_discrete)
        raise InputError(
            f"local: site '{name}' is fitted again in stage two, and depends on the discrete "
            f"latent '{parent}', which is shared. Add '{parent}' to local, or remove local"
        )


def _unfitted(name: str) -> str:
    if name.endswith("_centered"):
        remedy = "LocScaleReparam() makes it: write LocScaleReparam(centered=0)"
    elif "$" in name:
        remedy = "Give the whole network a prior, with random_flax_module or its like"
    else:
        remedy = (
            "Give it a prior with numpyro.sample, or make it an argument of the model and list it "
            "under hyperparameters"
        )
    return f"site '{name}' is a numpyro.param, which would never be fitted. {remedy}"
