"""The Bayes, power and semi-modular log densities of one NumPyro model.

Stage one is the power posterior of the shared and local sites. Stage two, which exists only
with local sites, is their untempered posterior given the shared ones. All densities are of
unconstrained vectors, at one vector psi of the amortised hyperparameters.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.model.sites import (
    Layout,
    Site,
    SiteOutline,
    log_density,
    outline_of,
    run_model,
)
from vmp_ray.inference.psi.rho import Rho


@dataclass(frozen=True, eq=False)
class Target:
    model: Callable[..., Any]
    data: Mapping[str, Any]
    amortised: tuple[str, ...]
    fixed: Mapping[str, float]
    temper: Mapping[str, tuple[str, ...]]
    local_sites: tuple[str, ...]
    folds: Folds | None = None  # if set, psi ends with the fold to leave out

    @classmethod
    def of(
        cls,
        model: Callable[..., Any],
        data: Mapping[str, Any],
        hyperparameters: Mapping[str, Rho | float],
        temper: Mapping[str, Iterable[str]],
        local: Iterable[str],
    ) -> "Target":
        """From a sweep's sections. A site that is listed twice counts once."""
        fixed = {name: x for name, x in hyperparameters.items() if not isinstance(x, Rho)}
        amortised = tuple(name for name in hyperparameters if name not in fixed)
        rates = {rate: tuple(dict.fromkeys(sites)) for rate, sites in temper.items()}
        return cls(model, data, amortised, fixed, rates, tuple(dict.fromkeys(local)))

    @property
    def psi_size(self) -> int:
        return len(self.amortised) + bool(self.folds)

    def hyperparameters(self, psi: Any) -> dict[str, Any]:
        return {**self.fixed, **{name: psi[index] for index, name in enumerate(self.amortised)}}

    def run(self, latents: Mapping[str, Array], psi: Any, fill: float = 0.0) -> dict[str, Site]:
        """Run the model. It receives a learning rate only if it has an argument of that name."""
        named = inspect.signature(self.model).parameters
        passed = {
            name: value
            for name, value in self.hyperparameters(psi).items()
            if name in named or name not in self.temper
        }
        sites = run_model(self.model, {**self.data, **passed}, latents, fill)
        if self.folds:
            sites[self.folds.site]["kept"] = psi[-1] != self.folds.of_point
        return sites

    @cached_property
    def outline(self) -> dict[str, SiteOutline]:
        """Every sample and deterministic site, in the model's order."""
        outline = {}

        def record(psi: Array) -> None:
            outline.update({name: outline_of(site) for name, site in self.run({}, psi).items()})

        jax.eval_shape(record, jax.ShapeDtypeStruct((self.psi_size,), jnp.result_type(float)))
        return outline

    def _layout(self, *, local: bool) -> Layout:
        latents = {name: s.inner_shape for name, s in self.outline.items() if s.role == "latent"}
        return Layout(
            {n: shape for n, shape in latents.items() if (n in self.local_sites) == local}
        )

    @cached_property
    def shared(self) -> Layout:
        return self._layout(local=False)

    @cached_property
    def local(self) -> Layout:
        return self._layout(local=True)

    @property
    def latents(self) -> list[str]:
        return [name for name, site in self.outline.items() if site.role == "latent"]

    @property
    def reported(self) -> list[str]:
        """The sites that a draw holds: the latent and the deterministic ones."""
        return [name for name, site in self.outline.items() if site.role != "observed"]

    @property
    def has_two_stages(self) -> bool:
        return bool(self.local_sites)

    @property
    def suspect_sites(self) -> tuple[str, ...]:
        """The local sites and the tempered ones: all that stage two reads."""
        return (*self.local_sites, *(name for names in self.temper.values() for name in names))

    def sites(self, shared: Array, local: Array, psi: Array) -> dict[str, Site]:
        return self.run({**self.shared.split(shared), **self.local.split(local)}, psi)

    def constrain(self, shared: Array, local: Array, psi: Array) -> dict[str, Array]:
        sites = self.sites(shared, local, psi)
        return {name: jnp.asarray(sites[name]["value"]) for name in self.reported}

    def is_cut(self, psi: Array) -> Array:
        """Whether every learning rate is 0, so that the local sites integrate out of stage one."""
        values = self.hyperparameters(psi)
        return jnp.all(jnp.array([values[rate] == 0 for rate in self.temper], dtype=bool))

    def trusted(self, shared: Array, psi: Array) -> Array:
        """The shared sites' prior and the untempered data, neither of which reads a local site."""
        sites = self.sites(shared, jnp.zeros(self.local.size), psi)
        return _sum(site for name, site in sites.items() if name not in self.suspect_sites)

    def stage_one(self, shared: Array, local: Array, psi: Array) -> Array:
        """The power posterior. At the cut it is the density of the shared sites alone."""
        values = self.hyperparameters(psi)
        weighted = [(sites, values[rate]) for rate, sites in self.temper.items()]
        if self.has_two_stages:
            weighted.append((self.local_sites, jnp.where(self.is_cut(psi), 0.0, 1.0)))
        total = self.trusted(shared, psi)
        for names, weight in weighted:
            total += self._weighted(names, weight, (shared, local, psi))
        return total

    def stage_one_padded(self, joint: Array, psi: Array) -> Array:
        """Stage one of a joint vector, whose local part is standard normal at the cut."""
        shared, local = jnp.split(joint, [self.shared.size])
        padding = jnp.where(self.is_cut(psi), -0.5 * jnp.sum(local**2), 0.0)
        return self.stage_one(shared, local, psi) + padding

    def stage_two(self, shared: Array, local: Array, psi: Array) -> Array:
        """The local sites' prior and the untempered suspect data."""
        sites = self.sites(shared, local, psi)
        return _sum(sites[name] for name in self.suspect_sites)

    def _weighted(self, names: Iterable[str], weight: Any, inputs: tuple[Array, ...]) -> Array:
        # A likelihood may overflow where its weight is 0, and 0 * inf is NaN. Selecting on both
        # the inputs and the output keeps that out of the value and of the gradient.
        counts = weight != 0
        sites = self.sites(*(jnp.where(counts, x, jax.lax.stop_gradient(x)) for x in inputs))
        return weight * jnp.where(counts, _sum(sites[name] for name in names), 0.0)


def _sum(sites: Iterable[Site]) -> Array:
    return sum((log_density(site) for site in sites if site["type"] == "sample"), jnp.zeros(()))
