"""Independence Metropolis-Hastings, with each element's grid as its proposal.

These jumps correct the error of taking the density as constant in each cell.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from vmp_ray.inference.quadrature.grid import Cells, Grid


@dataclass(frozen=True)
class GridJumps:
    grid: Grid

    def jump(self, shared: Array, imputed: Array, psi: Array, key: Array) -> Array:
        plate, cells = self.grid.plate, self.grid.cells(shared, psi, tempered=True)
        values = self._step(cells, shared, plate.from_vector(imputed), psi, key, tempered=True)
        return plate.as_vector(values)

    def chain(self, shared: Array, psi: Array, steps: Array, key: Array) -> tuple[Array, Array]:
        plate, cells = self.grid.plate, self.grid.cells(shared, psi, tempered=False)

        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step_key = jax.random.fold_in(key, index)
            values = self._step(cells, shared, carry[1], psi, step_key, tempered=False)
            return jnp.where(index < steps // 2, values, carry[0]), values

        noise = jax.random.normal(jax.random.fold_in(key, steps), (plate.count, plate.width))
        halfway, final = jax.lax.fori_loop(0, steps, step, (cells.draw(noise),) * 2)
        return plate.as_vector(halfway), plate.as_vector(final)

    def _step(
        self, cells: Cells, shared: Array, values: Array, psi: Array, key: Array, *, tempered: bool
    ) -> Array:
        noise_key, accept_key = jax.random.split(key)
        proposed = cells.draw(jax.random.normal(noise_key, values.shape))
        new, old = (
            self.grid.log_weights(cells, shared, x, psi, tempered=tempered)
            for x in (proposed, values)
        )
        accepted = old - new < jax.random.exponential(accept_key, new.shape)
        return jnp.where(accepted[:, None], proposed, values)
