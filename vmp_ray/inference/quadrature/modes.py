"""Looks for an element of the local sites whose conditional has more than one mode."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.numerics.compiling import fast_jit
from vmp_ray.inference.quadrature.grid import Grid
from vmp_ray.inference.quadrature.plate import Plate

_SPREADS = (0.3, 1.0, 2.0) * 3  # of the random shared values at which it looks
_VALLEY = 0.05  # nats: any real dip counts, since quadrature is safe with one mode too
_CELLS = {1: 256, 2: 32}  # along each axis, by an element's width: at most 1,024 in all
_PATH_POINTS = 5  # on the line between two peaks
_ROUNDING = 1e-5  # of a log density in float32. Far out in a tail, that alone makes valleys.


def has_several_modes(plate: Plate, psi: np.ndarray) -> bool:
    """At any of a few random shared values, for each row of psi. Finding none proves nothing."""
    grid = Grid(plate, _CELLS[plate.width], splits=0)
    depth, rng = fast_jit(partial(_valley_depths, grid)), np.random.default_rng(0)
    return any(
        np.any(np.asarray(depth(rng.normal(0, spread, plate.target.shared.size), at)) > _VALLEY)
        for at in psi
        for spread in _SPREADS
    )


def _valley_depths(grid: Grid, shared: Array, psi: Array) -> Array:
    """Between each element's two highest peaks. A narrow ridge has false peaks, but no valley."""
    cells, each = grid.cells(shared, psi, tempered=False), jnp.arange(grid.plate.count)
    values, log_jacobian = cells.cube.values(cells.low + cells.side / 2)
    heights = cells.log_mass - log_jacobian
    peaks = jnp.where(heights >= grid.neighbours(heights)[0], heights, -jnp.inf)
    first, second = jnp.argsort(-peaks, axis=0)[:2]
    shares = jnp.linspace(0, 1, _PATH_POINTS)[:, None, None]
    path = shares * values[first, each] + (1 - shares) * values[second, each]
    along = grid.plate.log_density(shared, path, psi, tempered=False)
    depth = along[0] - along.min(axis=0) - _ROUNDING * jnp.abs(along[0])
    return jnp.where(peaks[second, each] > -jnp.inf, depth, 0.0)
