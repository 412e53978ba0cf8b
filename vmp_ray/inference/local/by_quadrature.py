"""Local sites that stage one integrates out by quadrature, and stage two draws from a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from vmp_ray.inference.local.interface import Given, LocalSites, Weigh, WeightedGroups
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.numerics.budget import ROW, DrawBudget
from vmp_ray.inference.numerics.compiling import fast_jit
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.quadrature.grid import Grid
from vmp_ray.inference.quadrature.jumps import GridJumps


@dataclass(frozen=True)
class QuadratureSites(LocalSites):
    """Its draws count as exact, except in `groups_to_check`, which tests that."""

    grid: Grid

    is_smooth: ClassVar[bool] = False  # a draw jumps from cell to cell
    is_light: ClassVar[bool] = False
    remedy: ClassVar[str] = "Raise flow.grid or flow.splits"

    @property
    def fitted_size(self) -> int:
        return 0

    @property
    def description(self) -> str:
        return f"; local sites on a grid of {self.grid.size} cells an axis"

    @property
    def cells_per_axis(self) -> int:
        return self.grid.size

    @property
    def coarse(self) -> "QuadratureSites":
        return replace(self, grid=self.grid.coarse)

    @property
    def jumps(self) -> GridJumps:
        return GridJumps(self.grid)

    def budget(self, flow_operations: float) -> DrawBudget:
        sizes = self.target.shared.size, self.target.psi_size, self.target.local.size
        density = model_cost(self.target, self.grid.stage_one, *sizes).operations
        drawing = model_cost(self.target, self.grid.draw, *sizes).operations
        return DrawBudget(flow_operations + density, flow_operations + drawing, density)

    def gaussian_fitter(self) -> GaussianFitter:
        def at_centres(shared: Array, psi: Array) -> Array:
            return self.grid.stage_one(shared, psi, jnp.zeros(self.grid.plate.width))

        return GaussianFitter(self.target, at_centres, self.fitted_size, is_budgeted=True)

    def stage_one(self, given: Given, imputed: Array, noise: Array) -> Array:
        return given.budget.map(lambda x, z: self.grid.stage_one(x, given.psi, z))(
            given.shared, noise
        )

    def draws(self, given: Given, noise: Array) -> Array:
        return given.budget.map(lambda x, z: self.grid.draw(x, given.psi, z))(given.shared, noise)

    def imputed_draws(self, given: Given, noise: Array) -> Array:
        draw = given.budget.map(lambda x, z: self.grid.draw(x, given.psi, z, tempered=True))
        return draw(given.shared, noise)

    def groups_to_check(
        self, weigh: Weigh, psi: np.ndarray, shared: np.ndarray, noise: np.ndarray, most: int
    ) -> WeightedGroups:
        rows = noise[:, self.target.shared.size :].reshape(-1, ROW, self.target.local.size)
        pairs = zip(shared[:most], rows, strict=False)
        parts = jax.device_get([self._weigh_elements(psi, *pair) for pair in pairs])
        return WeightedGroups(
            *(np.stack(field).swapaxes(1, 2) for field in zip(*parts, strict=True))
        )

    @cached_property
    def _weigh_elements(self) -> Callable[..., Any]:
        grid = self.grid

        def weigh_elements(psi: Array, shared: Array, noise: Array) -> tuple[Array, Array]:
            cells = grid.cells(shared, psi, tempered=False)

            def weighted(row: Array) -> tuple[Array, Array]:
                values = cells.draw(row.reshape(grid.plate.count, -1))
                return values, grid.log_weights(cells, shared, values, psi, tempered=False)

            return jax.lax.map(weighted, noise)

        return fast_jit(weigh_elements)

    def atoms(self, site: str, given: Given) -> tuple[Array, Array] | None:
        target, psi = self.target, given.psi
        if site not in target.local_sites:
            return None

        def weighted(shared: Array) -> tuple[Array, Array]:
            cells = self.grid.cells(shared, psi, tempered=False)
            locals_ = jax.vmap(self.grid.plate.as_vector)(cells.centres)
            values = jax.vmap(lambda local: target.constrain(shared, local, psi)[site])(locals_)
            return values.reshape(*cells.mass.shape, -1), cells.mass

        return given.budget.map(weighted)(given.shared)

    def scored_width(self, site: str) -> int | None:
        shapes, plate = self.target.local.shapes, self.grid.plate
        return plate.width if shapes == {site: self.target.outline[site].shape} else None

    def log_densities(self, shared: Array, psi: Array, rows: np.ndarray, values: Array) -> Array:
        plate, cells = self.grid.plate, self.grid.cells(shared, psi, tempered=False)
        if plate.broadcasts:  # the model then works on these values only
            exact = plate.log_density(shared, values[:, None], psi, tempered=False)
            exact = exact[np.arange(len(rows)), rows]
        else:
            whole = jnp.zeros((1, plate.count, plate.width)).at[0, rows].set(values)
            exact = plate.log_density(shared, whole, psi, tempered=False)[0, rows]
        return exact - logsumexp(cells.log_mass, axis=0)[rows]

    def repeated_draws(self, psi: Any, shared: Array, noise: Array) -> Array:
        plate, cells = self.grid.plate, self.grid.cells(shared, psi, tempered=False)
        return jax.vmap(lambda row: plate.as_vector(cells.draw(row.reshape(plate.count, -1))))(
            noise
        )
