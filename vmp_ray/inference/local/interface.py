"""What the rest of the core may ask of the local sites.

"Imputed" is stage one's copy of the local sites, and "local" is stage two's.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.flows.block import Block
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import DrawBudget
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter

# `LocalSites.weighted_draws`, compiled: from rows of shared draws and of noise.
Weigh = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Given(NamedTuple):
    """What the local sites are conditioned on: one psi, and a batch of shared draws."""

    psi: Array
    standardised: Array
    shared: Array  # unconstrained
    blocks: Mapping[str, Block]
    budget: DrawBudget


class WeightedGroups(NamedTuple):
    """Stage two's draws, in groups that each have their own unknown normaliser."""

    draws: np.ndarray  # (shared draws, independent elements, n, values)
    log_weights: np.ndarray  # (shared draws, independent elements, n)


class Jumps(Protocol):
    """Metropolis moves that cross between the modes of the local sites, as NUTS cannot."""

    def jump(self, shared: Array, imputed: Array, psi: Array, key: Array) -> Array:
        """One move in stage one."""

    def chain(self, shared: Array, psi: Array, steps: Array, key: Array) -> tuple[Array, Array]:
        """A chain in stage two: its state halfway, and at its end."""


@dataclass(frozen=True)
class LocalSites:
    """A way to treat the local sites. Noise has a row for each shared draw."""

    target: Target

    is_trained: ClassVar[bool] = False  # whether the blocks "imputed" and "local" exist
    is_smooth: ClassVar[bool] = True  # whether a draw has a gradient in psi
    is_light: ClassVar[bool] = True  # whether a draw needs no evaluation of the model
    proposals: ClassVar[int] = 1  # among which resampling picks each draw
    remedy: ClassVar[str] = ""  # for a doubtful stage two, if more training would not help

    @property
    def fitted_size(self) -> int:
        """The local values that stage one fits along with the shared ones."""
        return self.target.local.size

    @property
    def description(self) -> str:
        """Anything that `check` should add to the name of the flow."""
        return ""

    @property
    def cells_per_axis(self) -> int | None:
        """The finest detail that `atoms` can show, if it has a limit."""
        return None

    @property
    def coarse(self) -> "LocalSites":
        """A quicker version, which is good enough for averages."""
        return self

    @property
    def jumps(self) -> Jumps | None:
        return None

    def budget(self, flow_operations: float) -> DrawBudget:
        """Given what the flows take."""
        target = self.target
        sizes = target.shared.size, target.local.size, target.psi_size
        cost = model_cost(target, target.stage_one, *sizes)
        return DrawBudget(flow_operations + cost.operations, flow_operations, cost.elements)

    def gaussian_fitter(self) -> GaussianFitter:
        return GaussianFitter(self.target, self.target.stage_one_padded, self.fitted_size)

    def impute(self, given: Given, noise: Array) -> tuple[Array, Array | float]:
        """Standardised imputed draws, and their log density. Only flows impute any."""
        return noise[:, :0], 0.0

    def imputed_log_density(self, given: Given, imputed: Array) -> Array | float:
        return 0.0

    def stage_one(self, given: Given, imputed: Array, noise: Array) -> Array:
        """The target's log density at each shared and imputed draw."""
        density = given.budget.map_model(lambda x, y: self.target.stage_one(x, y, given.psi))
        return density(given.shared, imputed)

    def stage_two(self, given: Given, local: Array) -> Array:
        density = given.budget.map_model(lambda x, y: self.target.stage_two(x, y, given.psi))
        return density(given.shared, local)

    def draws(self, given: Given, noise: Array) -> Array:
        """Unconstrained draws of stage two."""
        raise NotImplementedError

    def imputed_draws(self, given: Given, noise: Array) -> Array:
        """Unconstrained draws of stage one's copy. At the cut they mean nothing."""
        raise NotImplementedError

    def weighted_draws(self, given: Given, noise: Array) -> tuple[Array, Array]:
        """Stage two's draws, with the log weights that resampling should give them."""
        return self.draws(given, noise), jnp.zeros(len(noise))

    def groups_to_check(
        self, weigh: Weigh, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray, most: int
    ) -> WeightedGroups | None:
        """With exact weights, at up to `most` of the shared draws, from rows of the whole noise."""
        raise NotImplementedError

    def atoms(self, site: str, given: Given) -> tuple[Array, Array] | None:
        """A site as (draws, atoms, rows, values), with weights, if less noisy than its draws."""
        return None

    def scored_width(self, site: str) -> int | None:
        """The values in each of a site's rows, if `log_densities` can score them."""
        return None

    def log_densities(self, shared: Array, psi: Array, rows: np.ndarray, values: Array) -> Array:
        """Stage two's normalised density of each of these rows, at its unconstrained values."""
        raise NotImplementedError

    def repeated_draws(self, psi: Any, shared: Array, noise: Array) -> Array:
        """At one shared draw, for each row of local noise. Only local sites with jumps have it."""
        raise NotImplementedError
