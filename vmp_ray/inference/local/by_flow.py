"""Local sites that are fitted by flows: one for each stage."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.local.interface import Given, LocalSites, Weigh, WeightedGroups
from vmp_ray.inference.numerics.budget import ROW


@dataclass(frozen=True)
class FlowSites(LocalSites):
    """At the cut nothing is imputed, so that not even a NaN can reach the shared sites."""

    is_trained: ClassVar[bool] = True
    proposals: ClassVar[int] = 8  # as many as stage one has

    def impute(self, given: Given, noise: Array) -> tuple[Array, Array]:
        cut = self.target.is_cut(given.psi)
        imputed, log_q = given.blocks["imputed"].push(noise, jnp.where(cut, 0, given.standardised))
        return jnp.where(cut, 0, imputed), jnp.where(cut, 0, log_q)

    def imputed_log_density(self, given: Given, imputed: Array) -> Array:
        cut = self.target.is_cut(given.psi)
        log_q = given.blocks["imputed"].log_density(imputed, jnp.where(cut, 0, given.standardised))
        return jnp.where(cut, 0, log_q)

    def stage_one(self, given: Given, imputed: Array, noise: Array) -> Array:
        unconstrained = given.blocks["imputed"].preconditioner.forward(imputed, given.standardised)
        return super().stage_one(given, unconstrained, noise)

    def draws(self, given: Given, noise: Array) -> Array:
        block = given.blocks["local"]
        standardised, _ = block.push(noise, given.standardised)
        return block.preconditioner.forward(standardised, given.standardised)

    def imputed_draws(self, given: Given, noise: Array) -> Array:
        standardised, _ = self.impute(given, noise)
        return given.blocks["imputed"].preconditioner.forward(standardised, given.standardised)

    def weighted_draws(self, given: Given, noise: Array) -> tuple[Array, Array]:
        block = given.blocks["local"]
        standardised, log_q = block.push(noise, given.standardised)
        local = block.preconditioner.forward(standardised, given.standardised)
        return local, self.stage_two(given, local) - log_q

    def groups_to_check(
        self, weigh: Weigh, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray, most: int
    ) -> WeightedGroups:
        groups = math.gcd(len(noise) // ROW, most)
        each = len(noise) // groups
        local, log_weights = weigh(np.repeat(shared[:groups], each, axis=0), noise)
        return WeightedGroups(
            local.reshape(groups, 1, each, -1), log_weights.reshape(groups, 1, -1)
        )
