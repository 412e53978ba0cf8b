"""Tells whether a model that accepts any keyword makes use of a given one."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from vmp_ray.frontends.numpyro.sites import log_density, run_model


def reads_keyword(
    model: Callable[..., Any],
    arguments_at: Callable[[Any], Mapping[str, Any]],
    psi_size: int,
    name: str,
) -> bool:
    """If it cannot be traced with a tracer there, that keyword is presumably the cause."""

    def outputs(value: Any, psi: Any) -> list[Any]:
        sites = run_model(model, {**arguments_at(psi), name: value}, {}).values()
        densities = [log_density(site) for site in sites if site["type"] == "sample"]
        return densities + [site["value"] for site in sites if site["type"] == "deterministic"]

    psi = np.zeros(psi_size)
    try:
        program = jax.make_jaxpr(outputs)(np.zeros(np.shape(arguments_at(psi)[name])), psi)
    except Exception as error:
        return "unexpected keyword" not in str(error)  # from a function that it passes them on to
    return dce_jaxpr(program.jaxpr, True)[1][0]
