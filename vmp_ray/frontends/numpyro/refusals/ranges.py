"""Finds values at which the model is defined: a point for its latents, and each range's ends."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.refusals.indexing import one_based_hint
from vmp_ray.frontends.numpyro.sites import is_factor, log_density, pointwise_log_density
from vmp_ray.inference.model.contract import FILLS
from vmp_ray.inference.numerics.compiling import quick_jit
from vmp_ray.inference.psi.domain import TRIMMED_MASS, Axis
from vmp_ray.inference.psi.rho import Rho


class Undefined(Exception):
    """Why the model has no finite density at some psi."""


class Trials:
    """Runs the model uncompiled, so that NumPyro's checks of its arguments can raise."""

    def __init__(self, model: NumPyroModel) -> None:
        self._model, self.fill = model, FILLS[0]

    def defined_at(self, psi: np.ndarray) -> dict[str, Site]:
        """The model's statements, at the first fill that gives a finite density."""
        reasons = []
        for fill in dict.fromkeys((self.fill, *FILLS)):
            try:
                with numpyro.validation_enabled():
                    sites = self._model.statements({}, jnp.asarray(psi), fill)
                    reason = self._objection(sites, psi, fill)
            except InputError:
                raise
            except Exception as error:
                reason = function_failure("the model", self._model.function, error)
                reason += one_based_hint(self._model, error)
            if not reason:
                self.fill = fill
                return sites
            reasons.append(reason)
        raise Undefined(reasons[0])

    def _objection(self, sites: dict[str, Site], psi: np.ndarray, fill: float) -> str | None:
        with suppress(Exception):  # a model that cannot be traced is refused later, and by name
            if self._is_finite(psi, fill):
                return None
        sampled = [site for site in sites.values() if site["type"] == "sample"]
        infinite = [site for site in sampled if not np.isfinite(log_density(site))]
        if infinite and any(site["role"] == "discrete" for site in sampled):
            # One value of the discrete latents may be impossible, so long as another is not.
            outline = self._model.outline
            latents = {name: np.full(outline[name].fitted_shape, fill) for name in outline.latents}
            if np.isfinite(self._summed(latents, psi)):
                return None
        return _why_infinite(infinite[0]) if infinite else None

    @cached_property
    def _is_finite(self) -> Any:
        """One program, where running the densities uncompiled would compile dozens."""

        def is_finite(psi: Any, fill: Any) -> Any:
            sites = self._model.statements({}, psi, fill).values()
            terms = [log_density(site) for site in sites if site["type"] == "sample"]
            return jnp.isfinite(jnp.array(terms)).all()

        return quick_jit(is_finite)

    @cached_property
    def _summed(self) -> Any:
        return quick_jit(partial(self._model.summed, weights={}))

    def axis(self, name: str, rho: Rho, median: np.ndarray) -> Axis:
        """Rho's own ends where the model is defined on them; otherwise quantiles just inside."""

        def objection(value: float) -> str | None:
            psi = np.array(median, dtype=float)
            psi[self._model.hyperparameters.amortised.index(name)] = value
            try:
                self.defined_at(psi)
            except Undefined as reason:
                return str(reason)
            return None

        ends = []
        inner_ends = rho.quantile([TRIMMED_MASS, 1 - TRIMMED_MASS])
        for end, inner in zip(rho.support, inner_ends, strict=True):
            if np.isfinite(end) and objection(end) is None:
                ends.append(end)
            elif reason := objection(inner):
                raise InputError(
                    f"hyperparameters.{name}: {rho} reaches {name}={inner:.3g}, where {reason}. "
                    f"Choose a distribution that stays within the values that {name} may take"
                )
            else:
                ends.append(float(inner))
        return Axis(name, rho, *ends)


def _why_infinite(site: Site) -> str:
    opening = f"the log density of site '{site['name']}' is not finite"
    values, support = np.asarray(site["value"]), site["fn"].support
    if site["role"] != "observed" or is_factor(site):
        return opening
    if np.isnan(values).any() and np.isnan(pointwise_log_density(site)).any() | ~np.all(
        support(values)
    ):
        return f"{opening}, because its data have gaps. Mask them with obs_mask or handlers.mask"
    if np.all(support(values)):
        return f"{opening}. Check that its parameters have no gaps, and leave its data possible"
    span = f"from {values.min():g} to {values.max():g}"
    reason = f"{opening}, because its data, {span}, leave its support"
    if support.is_discrete and values.min() >= 1 and np.all(support(values - 1)):
        reason += ". They look 1-based, and categories start at 0: subtract 1"
    return reason
