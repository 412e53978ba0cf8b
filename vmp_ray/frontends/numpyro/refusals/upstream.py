"""Refuses upstream draws that the model cannot take, and settings that would have to move them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError, doubt, note
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.handler import RANDOM_KEY, Site
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.refusals.dependence import inputs_of
from vmp_ray.frontends.numpyro.sites import log_density
from vmp_ray.frontends.numpyro.upstream import REPLACED
from vmp_ray.inference.model.reading import reads
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.upstream import Upstream, would_move


def check_upstream(target: Target, sites: Mapping[str, Site], psi: np.ndarray) -> None:
    model = model_of(target)
    assert model.upstream
    for name, site in sites.items():
        if REPLACED in site:
            _check_support(name, site, model.upstream.values[name])
    _check_traceable(model, model.upstream, psi)
    _check_settings(target, inputs_of(sites), psi)


def sites_named(target: Target, psi: np.ndarray) -> tuple[list[str], list[str]]:
    """The latent sites that upstream replaces, and the model's other sites."""
    model, replaced, others = (
        replace(model_of(target), is_as_written=True),
        list[str](),
        list[str](),
    )
    assert model.upstream
    for name, site in model.statements({}, jnp.asarray(psi)).items():
        (replaced if REPLACED in site else others).append(name)
        given = model.upstream.unplaced.get(name)
        if given is not None and site["type"] == "deterministic" and REPLACED not in site:
            _doubt_deterministic(name, np.asarray(site["value"]), given[0])
    return replaced, others


def _doubt_deterministic(name: str, computed: np.ndarray, given: np.ndarray) -> None:
    if computed.shape != given.shape or not np.allclose(computed, given, rtol=1e-3):
        doubt(
            f"upstream has '{name}', but the model computes that site itself, so those draws of it "
            "are not used. To use them, make it an argument or a latent site. Otherwise rename it"
        )


def _check_support(name: str, site: Site, values: np.ndarray) -> None:
    if marks.mark(site, marks.OFFSET) is not None:
        return
    is_inside = np.asarray(site[REPLACED].support(values)).reshape(len(values), -1).all(axis=1)
    if not is_inside.all():
        raise InputError(
            f"upstream: row {is_inside.argmin()} of '{name}' is outside the support of that site, "
            f"{site[REPLACED].support}. Give the draws on the site's own scale"
        )


def _check_traceable(model: NumPyroModel, upstream: Upstream, psi: np.ndarray) -> None:
    def run(only: Upstream) -> None:
        def densities(row: Any) -> list[Any]:
            sites = replace(model, upstream=only).at_row(row).statements({}, jnp.asarray(psi))
            return [log_density(site) for site in sites.values() if site["type"] == "sample"]

        jax.eval_shape(densities, 0)

    try:
        run(upstream)
    except Exception as error:
        names = [x.variable for x in upstream.places if _fails(run, _only(upstream, x.variable))]
        raise InputError(
            f"upstream: the model uses {', '.join(map(repr, names)) or 'its draws'} as plain "
            "numbers, which cannot differ from one draw to the next. Take each as an argument of "
            f"its own, and use jax.numpy on it ({function_failure('it', model.function, error)})"
        ) from None


def _only(upstream: Upstream, variable: str) -> Upstream:
    return replace(upstream, places=[x for x in upstream.places if x.variable == variable])


def _fails(run: Any, upstream: Upstream) -> bool:
    try:
        run(upstream)
    except Exception:
        return True
    return False


def _check_settings(target: Target, given: Mapping[str, Any], psi: np.ndarray) -> None:
    """A term that reads no downstream latent is the same throughout a row, and so has no effect."""
    model = model_of(target)
    latents, axes = given.keys() - {RANDOM_KEY}, [f"({x})" for x in model.hyperparameters.amortised]

    def outputs(inputs: dict[str, Any], _: Any) -> dict[tuple[str, str], Any]:
        found = {}
        for name, site in model.statements(inputs, [inputs[axis] for axis in axes]).items():
            if REPLACED in site:
                found["dropped", name] = site[REPLACED].log_prob(site["value"])
            elif site["type"] == "sample":
                found["term", name] = log_density(site)
            elif site["type"] == "deterministic":
                found["value", name] = jnp.asarray(site["value"])
        return found

    found = reads(outputs, {**given, **dict(zip(axes, psi, strict=True))}, 0.0)
    acting = {
        name: inputs
        for (kind, name), inputs in found.items()
        if kind == "value" or (kind == "term" and inputs & latents)
    }
    for rate, tempered in target.weights.temper.items():
        if all(("term", site) in found and site not in acting for site in tempered):
            raise would_move(f"the sites under {rate} read no downstream latent, so that rate")
    read, effective = (set[str]().union(*each.values()) for each in (found, acting))
    for name, axis in zip(model.hyperparameters.amortised, axes, strict=True):
        if axis in read - effective:
            raise would_move(f"{name} changes only what upstream has fitted, so a range for it")
    for (kind, name), inputs in found.items():
        if kind == "dropped" and (above := ", ".join(sorted(inputs & latents))):
            note(f"Note: the prior of '{name}' is dropped, and says nothing of {above}.")
