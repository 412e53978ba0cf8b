"""A posterior with no local sites, and so with no second stage."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from vmp_ray.inference.local.interface import Given, LocalSites, Weigh


@dataclass(frozen=True)
class NoLocalSites(LocalSites):
    def draws(self, given: Given, noise: Array) -> Array:
        return given.shared[:, :0]

    def imputed_draws(self, given: Given, noise: Array) -> Array:
        return given.shared[:, :0]

    def groups_to_check(
        self, weigh: Weigh, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray, most: int
    ) -> None:
        return None
