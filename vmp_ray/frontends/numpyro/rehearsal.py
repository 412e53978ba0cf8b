"""Tries a model as it was written, on data that may not suit it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import call
from vmp_ray.frontends.numpyro.handler import ROLE, Assign, Site
from vmp_ray.frontends.numpyro.model import model_of
from vmp_ray.frontends.numpyro.sites import log_density, pointwise_log_density, running_alone
from vmp_ray.frontends.numpyro.upstream import REPLACED
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.upstream import Upstream


def as_written(target: Target, data: Mapping[str, Any], upstream: Upstream | None) -> Target:
    """With these data, and with no prior changed."""
    model = replace(model_of(target), data=data, is_as_written=True, idle={}, upstream=upstream)
    return replace(target, model=model)


def progress(target: Target, *, with_densities: bool) -> tuple[float, Exception | None]:
    """How many statements can be traced, or infinity if all can, and the error that ends it."""
    counted = _Count(model_of(target).function)
    model = replace(model_of(target), function=counted)

    def run(psi: jax.Array) -> None:
        for site in model.sites({}, psi).values():
            if with_densities and site["type"] == "sample":
                log_density(site)
                counted.statements += 1

    try:
        jax.eval_shape(run, np.zeros(target.psi_size))
    except Exception as error:
        return counted.statements, error
    return math.inf, None


def outputs_at(target: Target, draw: Mapping[str, Any], psi: Any) -> dict[str, Any]:
    """Each site's terms, or its value if it is deterministic, at constrained latents."""
    with running_alone(), handlers.trace() as trace, _Constrained(draw, 0.0):
        call(*model_of(target).call_at(psi))
    outputs = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            outputs[name] = pointwise_log_density(site)
        elif site["type"] == "deterministic" and REPLACED not in site:
            outputs[name] = jnp.asarray(site["value"], float)
    return outputs


class _Count(Messenger):
    statements = 0

    def postprocess_message(self, msg: Any) -> None:
        self.statements += 1


class _Constrained(Assign):
    """Takes the latents' own values, since a simplex's unconstrained ones cannot be swapped."""

    def _value(self, site: Site, given: Any, *, is_inside: bool = False) -> Any:
        site["infer"] = site["infer"] | {ROLE: "drawn"}
        return jnp.zeros(site["fn"].shape()) if given is None else marks.unreported(site, given)
