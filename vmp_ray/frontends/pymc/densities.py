"""Compares the translated density with PyMC's own at a few random points, site by site."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
from pymc.pytensorf import compile as compiled
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace

from vmp_ray.errors import InputError, located
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.sites import run_model
from vmp_ray.frontends.pymc.families import family_of
from vmp_ray.frontends.pymc.laws import OfGraph
from vmp_ray.frontends.pymc.translation import COVARIANCE, Translation, is_discrete
from vmp_ray.inference.numerics.compiling import precision, quick_jit

POINTS = 3
_SPREAD, _SAME = 0.5, 1e-5  # PyTensor keeps some constants in single precision


def largest_differences(translation: Translation) -> dict[str, float]:
    """Of each site's log density, relative to its size. One that disagrees is refused."""
    with precision(True), warnings.catch_warnings(action="ignore"):
        points, ours = zip(*map(_ours(translation), range(POINTS)), strict=True)
        theirs = list(map(_theirs(translation), points))
    found = {}
    for name in ours[0]:
        one, other = (
            np.array([x[name] for x in side]).reshape(POINTS, -1) for side in (ours, theirs)
        )
        if one.shape != other.shape:
            one, other = one.sum(axis=1), other.sum(axis=1)
        with np.errstate(invalid="ignore"):
            gaps = one - other
            if family_of(translation.model[name]) == COVARIANCE:  # whose normaliser is in doubt
                gaps -= gaps[0]
            gaps = np.where(np.isfinite(one) & np.isfinite(other), gaps / (1 + np.abs(other)), 0)
        found[name] = float(np.abs(gaps).max(initial=0))
        # Far in a tail, either may underflow. But we must find no density where there is none.
        is_invented = np.isfinite(one) & ~np.isfinite(other) & (one > np.log(np.finfo(float).eps))
        if found[name] > _SAME or is_invented.any():
            raise InputError(
                f"the density of site '{name}' differs from PyMC's own, so its translation is "
                "wrong. Write that site in another way, such as a pm.CustomDist with its logp"
            )
    return found


def _ours(translation: Translation) -> Callable[[int], tuple[dict[str, Any], dict[str, Any]]]:
    """From a seed, to each variable's value and its terms."""
    model, rng = translation.model, np.random.default_rng(0)
    names = [x.name for x in (*translation.variables, *model.potentials)]
    shapes = NumPyroModel(lambda: translation.run({})).outline
    discrete = [x.name for x in model.free_RVs if is_discrete(x)]

    def outputs(given: Mapping[str, Any]) -> Any:
        sites = run_model(lambda: translation.run({}), {}, given)
        values = {name: sites[name]["value"] for name in names}
        values |= {name: marks.reported(sites[name]) for name in discrete}
        for name in (n for n in names if isinstance(sites[n].get("fn"), OfGraph)):
            opaque.append(name)
        return values, {name: _terms(sites, name) for name in names}

    def total(name: str, given: Mapping[str, Any]) -> Any:
        return jnp.sum(outputs(given)[1][name])

    opaque: list[str] = []
    program = quick_jit(outputs)

    def at(seed: int) -> Any:
        given = {n: rng.normal(0, _SPREAD, shapes[n].inner_shape) for n in shapes.latents}
        found = jax.device_get(program(given))
        if not seed:
            for name in dict.fromkeys([*opaque, *(x.name for x in model.potentials)]):
                _check_gradient(name, partial(total, name), given)
        return found

    return at


def _terms(sites: Mapping[str, Any], name: str) -> Any:
    if "fn" in sites[name]:
        return sites[name]["fn"].log_prob(sites[name]["value"])
    sds, factor = sites[f"{name}_stds"], sites[f"{name}_corr_factor"]
    powers = np.arange(len(sds["value"]))
    log_jacobian = jnp.sum(powers * jnp.log(sds["value"]) - jnp.log(jnp.diag(factor["value"])))
    return sum(jnp.sum(x["fn"].log_prob(x["value"])) for x in (sds, factor)) - log_jacobian


def _check_gradient(name: str, density: Callable[[Any], Any], given: Mapping[str, Any]) -> None:
    try:
        jax.eval_shape(jax.grad(density), given)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"site '{name}' has no gradient in JAX ({located(error, ())[1]}). Fix the parameter "
            "that this is about, or use another distribution"
        ) from None


def _theirs(translation: Translation) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    """In Python, which spares a C compiler."""
    model, stand_ins = translation.model, translation.stand_ins
    potentials = clone_replace(model.potentials, stand_ins, rebuild_strict=False)
    outputs = [*translation.log_densities.values(), *potentials]
    names = [x.name for x in (*translation.log_densities, *model.potentials)]
    with pytensor.config.change_flags(cxx=""):
        mode = Mode("py", "stabilize")
        function = compiled(list(stand_ins.values()), outputs, mode=mode, on_unused_input="ignore")

    def at(point: Mapping[str, Any]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            found = function(*(np.asarray(point[x.name], x.dtype) for x in stand_ins))
        return dict(zip(names, found, strict=True))

    return at
