"""The Bayes, power and semi-modular log densities of one model.

Stage one is the power posterior of the shared and local sites. Stage two, which exists only
with local sites, is their untempered posterior given the shared ones. All densities are of
unconstrained vectors, at one vector psi of the amortised hyperparameters. Discrete latents are
summed out of every density, after the weighting.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.model.contract import Model, Run, SiteWeights
from vmp_ray.inference.model.outline import Layout, Outline
from vmp_ray.inference.model.weights import Weights, weighted_call, weighted_sum

_MOST_READ = 512  # values of a deterministic site. A larger one has a value for each row of data.

Density = Callable[[Array, Array, Array], Array]  # of the shared values, the local ones and psi


@dataclass(frozen=True, eq=False)
class Target:
    model: Model
    weights: Weights = field(default_factory=Weights)
    local_sites: tuple[str, ...] = ()

    @property
    def outline(self) -> Outline:
        return self.model.outline

    @cached_property
    def shared(self) -> Layout:
        return self.outline.layout(n for n in self.outline.latents if n not in self.local_sites)

    @cached_property
    def local(self) -> Layout:
        return self.outline.layout(n for n in self.outline.latents if n in self.local_sites)

    @property
    def psi_size(self) -> int:
        """The hyperparameters, and then any coordinates that choose priors or points."""
        size = len(self.model.hyperparameters.amortised) + self.model.has_alternatives
        if self.weights.left_out:
            size += self.weights.left_out.slots
        return size + 1 if self.weights.folds else size

    @property
    def has_two_stages(self) -> bool:
        return bool(self.local.size)

    @property
    def suspect_sites(self) -> tuple[str, ...]:
        """The local sites and the tempered ones: all that stage two reads."""
        tempered = (name for names in self.weights.temper.values() for name in names)
        return (*self.local_sites, *tempered)

    def at_row(self, row: Any) -> "Target":
        """The posterior given one row of the upstream draws."""
        return replace(self, model=self.model.at_row(row))

    def of_draw(self, draw: Array) -> tuple["Target", Array]:
        """Its target and its values. With upstream draws, it ends with its row."""
        if not self.model.upstream:
            return self, draw
        return self.at_row(draw[-1].astype(int)), draw[:-1]

    def powers(self, psi: Any) -> dict[str, Any]:
        """The learning rate of each tempered site."""
        return self.weights.powers(self.model.hyperparameters.at(psi))

    def is_cut(self, psi: Array) -> Array:
        """Whether every learning rate is 0, so that the local sites integrate out of stage one."""
        values = self.model.hyperparameters.at(psi)
        return jnp.all(jnp.array([values[rate] == 0 for rate in self.weights.temper], dtype=bool))

    def run(self, shared: Array, local: Array, psi: Array, entropy: Array | None = None) -> Run:
        """With `entropy`, which seeds them, the discrete latents are drawn given the others."""
        latents = self._split(shared, local)
        if entropy is not None and self.outline.discrete:
            # A local one sees its data untempered, as in stage two.
            weights = self.weights.at(psi, {} if self.local_sites else self.powers(psi))
            latents |= self.model.draw_discrete(latents, psi, weights, _key_from(entropy))
        return self.model.run(latents, psi)

    def constrain(
        self, shared: Array, local: Array, psi: Array, entropy: Array | None = None
    ) -> dict[str, Array]:
        """A whole draw. Its discrete latents are seeded by `entropy`, or else by the others."""
        if entropy is None:
            entropy = jnp.append(shared, local)
        run = self.run(shared, local, psi, entropy)
        return {name: run.value(name) for name in self.outline.reported}

    def readable(self, shared: Array, local: Array | None, psi: Array) -> Array:
        """The values that users read, as a vector: stage two's if it is given, or stage one's."""
        is_last = local is not None or not self.has_two_stages
        names = [*(self.shared if local is None else self.local).shapes]
        if is_last and not self.outline.discrete:
            names += [
                name
                for name, site in self.outline.items()
                if site.role == "deterministic" and math.prod(site.shape) <= _MOST_READ
            ]
        run = self.run(shared, jnp.zeros(self.local.size) if local is None else local, psi)
        return jnp.concatenate([jnp.ravel(run.value(name)) for name in names]).astype(float)

    def trusted(self, shared: Array, psi: Array) -> Array:
        """The shared sites' prior and the untempered data, neither of which reads a local site."""
        run = self.run(shared, jnp.zeros(self.local.size), psi)
        return self.total(run, self._trusted_sites, psi)

    @cached_property
    def stage_one(self) -> Density:
        """The power posterior. At the cut it is the density of the shared sites alone."""
        return jax.jit(self._stage_one)  # so that all programs share one trace of the model

    def stage_one_padded(self, joint: Array, psi: Array) -> Array:
        """Stage one of a joint vector, whose local part is standard normal at the cut."""
        shared, local = jnp.split(joint, [self.shared.size])
        padding = jnp.where(self.is_cut(psi), -0.5 * jnp.sum(local**2), 0.0)
        return self.stage_one(shared, local, psi) + padding

    @cached_property
    def stage_two(self) -> Density:
        """The local sites' prior and the untempered suspect data."""
        return jax.jit(self._stage_two)

    def _split(self, shared: Array, local: Array) -> dict[str, Array]:
        return self.shared.split(shared) | self.local.split(local)

    @property
    def _trusted_sites(self) -> list[str]:
        return [name for name in self.outline.sampled if name not in self.suspect_sites]

    def _stage_one(self, shared: Array, local: Array, psi: Array) -> Array:
        values = self.model.hyperparameters.at(psi)
        powers = {sites: values[rate] for rate, sites in self.weights.temper.items()}
        if self.has_two_stages:
            imputed = tuple(name for name in self.local_sites if name not in self.outline.discrete)
            powers[imputed] = jnp.where(self.is_cut(psi), 0.0, 1.0)
        if self.outline.discrete:
            by_site = {site: power for sites, power in powers.items() for site in sites}
            return self._summed(shared, local, psi, by_site)

        def run_once(shared: Array, local: Array, psi: Array) -> list[Array]:
            run = self.run(shared, local, psi)
            return [self.total(run, sites, psi) for sites in (self._trusted_sites, *powers)]

        # Each power needs a path of its own for gradients. It keeps only its own sites' terms.
        totals = jax.jit(run_once, inline=True)
        total = totals(shared, jnp.zeros_like(local), psi)[0]
        for number, power in enumerate(powers.values(), 1):
            total += weighted_call(lambda *x, n=number: totals(*x)[n], (shared, local, psi), power)
        return total

    def _stage_two(self, shared: Array, local: Array, psi: Array) -> Array:
        if self.outline.discrete:  # a shared one's prior then sums to 1
            others = self.outline.keys() - {*self.suspect_sites, *self.outline.discrete}
            return self._summed(shared, local, psi, dict.fromkeys(others, 0.0))
        return self.total(self.run(shared, local, psi), self.suspect_sites, psi)

    def total(self, run: Run, sites: Iterable[str], psi: Array) -> Array:
        """Of these sites, untempered, in the density of the unconstrained latents."""
        weights, total = self.weights.at(psi, {}), jnp.zeros(())
        for site in sites:
            weight = weights.get(site)
            is_by_element = np.ndim(weights.get(site, 1)) > len(self.outline[site].inner_shape)
            terms = run.elements(site) if is_by_element else run.terms(site)
            total += weighted_sum(terms, weight) + run.log_jacobian(site)
        return total

    def _summed(self, shared: Array, local: Array, psi: Array, powers: SiteWeights) -> Array:
        run = self.run(shared, local, psi)
        jacobians = sum(powers.get(n, 1.0) * run.log_jacobian(n) for n in self.outline.latents)
        weights = self.weights.at(psi, powers)
        return self.model.summed(self._split(shared, local), psi, weights) + jacobians


def _key_from(entropy: Array) -> Array:
    """A random key that is a hash of these values, which are themselves random."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(entropy).astype("float32"), "uint32")
    odd = 2 * jnp.arange(len(bits), dtype="uint32") + 1
    return jax.random.wrap_key_data(
        jnp.stack([jnp.sum(x, dtype="uint32") for x in (bits, bits * odd)])
    )
