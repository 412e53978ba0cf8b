"""Runs a model forwards from true values, or with other values at its observed sites."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import call
from vmp_ray.frontends.numpyro.handler import ROLE, Assign, Site
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.replay import key_of
from vmp_ray.frontends.numpyro.sites import running_alone

_SPREAD = 0.5  # of arbitrary unconstrained values


def forwards(
    model: NumPyroModel, psi: Any, truth: Mapping[str, Any], key: Array, *, arbitrary: bool = False
) -> dict[str, Site]:
    """Its sites. A latent that `truth` lacks or has as NaN is from its prior, or arbitrary."""
    with running_alone(), numpyro.validation_enabled(False), handlers.trace() as trace:  # noqa: SIM117
        with _Truth(truth, key, arbitrary):
            call(*model.call_at(psi))
    return {n: site for n, site in trace.items() if site["type"] in ("sample", "deterministic")}


def is_drawn(site: Site) -> bool:
    return site["type"] == "sample" and site["role"] == "drawn"


class _Truth(Assign):
    def __init__(self, truth: Mapping[str, Any], key: Array, is_arbitrary: bool) -> None:
        super().__init__(truth, 0.0)
        self._fresh, self._is_arbitrary = key, is_arbitrary

    def _value(self, site: Site, given: Any, *, is_inside: bool = False) -> Any:
        site["infer"], fn = site["infer"] | {ROLE: "drawn"}, site["fn"]
        step = site["infer"].get("_scan_current_index", 0) if is_inside else 0
        key = jax.random.fold_in(key_of(self._fresh, site["name"]), step)
        sample_shape = site["kwargs"].get("sample_shape", ())
        if self._is_arbitrary and not fn.support.is_discrete:
            onto_support = biject_to(fn.support)
            free = jax.random.normal(key, onto_support.inverse_shape(fn.shape(sample_shape)))
            drawn = onto_support(_SPREAD * free)
        else:
            try:
                drawn = fn.sample(key, sample_shape)
            except NotImplementedError:  # the refusals make sure that it is given
                drawn = jnp.full(fn.shape(sample_shape), np.nan)
        if given is None:
            return drawn
        return jnp.where(jnp.isnan(given), drawn, marks.unreported(site, given)).astype(drawn.dtype)


class Observe(Messenger):
    """Gives these observed sites other values."""

    def __init__(self, model: Callable[..., Any], values: Mapping[str, Any]) -> None:
        self._values = values
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self._values:
            msg["value"] = self._values[msg["name"]]
