"""Adaptive quadrature, which integrates and draws each element of the local sites on a grid.

An element's values are mapped to the unit cube, which is cut into cells. Rounds of splitting then
cut the cells that may hold most mass into thirds. The density is taken as constant in each cell.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logit, logsumexp, ndtr

from vmp_ray.inference.quadrature.plate import Plate

SPLIT_CELLS = 8  # of each element, in each round
_COARSE = 0.6  # integrals need fewer cells along each axis than draws do
_GRADIENT_CELLS = 8  # stratified by mass, so that few give a steady gradient
_STEEP = 4.0  # nats of fall. A flatter cell gains less from a split.
_OPTIMISM = 0.25  # a peak may lie above its cell's centre by this share of the fall around it
_FLAT = 1e-3  # of a steep cell's priority, so that flat cells are still ranked by their mass
_LEVELS = 1e-7, 1 - 1e-6  # as near to 0 and 1 as float32's sums can be trusted


class Cube(NamedTuple):
    """Maps the unit cube onto unconstrained values: evenly if bounded, else with Cauchy tails."""

    is_bounded: np.ndarray  # (width,)
    centre: Array  # (elements or 1, width)
    scale: Array

    def values(self, point: Array) -> tuple[Array, Array]:
        """The values, and the log Jacobian of each element's."""
        edge = jnp.finfo(point.dtype).eps
        point = jnp.clip(point, edge, 1 - edge)
        tangent = jnp.tan(math.pi * (point - 0.5))
        values = jnp.where(self.is_bounded, logit(point), self.centre + self.scale * tangent)
        slope = jnp.where(
            self.is_bounded, 1 / (point * (1 - point)), math.pi * self.scale * (1 + tangent**2)
        )
        return values, jnp.log(slope).sum(axis=-1)

    def point(self, values: Array) -> Array:
        angle = jnp.arctan((values - self.centre) / self.scale)
        return jnp.where(self.is_bounded, jax.nn.sigmoid(values), 0.5 + angle / math.pi)


class Cells(NamedTuple):
    """A partition of each element's cube. A cell that has been split has no mass."""

    cube: Cube
    low: Array  # (cells, elements, width)
    side: Array  # (cells, elements, 1)
    log_mass: Array  # (cells, elements), not normalised

    @property
    def mass(self) -> Array:
        return jax.nn.softmax(self.log_mass, axis=0)

    @property
    def centres(self) -> Array:
        return self.cube.values(self.low + self.side / 2)[0]

    def pick(self, share: Array) -> tuple[Array, Array]:
        """The cell at each element's quantile `share`, and how far through its mass that lies."""
        mass = self.mass
        above = jnp.cumsum(mass, axis=0)
        level = jnp.clip(share, *_LEVELS) * above[-1]
        index = jnp.argmax((above >= level) & (mass > 0), axis=0)
        return index, jnp.clip(1 - (_at(above, index) - level) / _at(mass, index), 0, 1)

    def draw(self, noise: Array) -> Array:
        """(elements, width) values from standard normal noise of that shape."""
        shares = ndtr(noise.astype(self.low.dtype))
        index, through = self.pick(shares[:, 0])
        point = _at(self.low, index) + _at(self.side, index) * shares.at[:, 0].set(through)
        return self.cube.values(point)[0]

    def log_density(self, values: Array) -> Array:
        """Of each element's values, under `draw`."""
        point = self.cube.point(values)
        outside = jnp.abs(point - self.low - self.side / 2).max(axis=-1) / self.side[..., 0]
        index = jnp.argmin(jnp.where(self.log_mass > -jnp.inf, outside, jnp.inf), axis=0)
        log_share = _at(jax.nn.log_softmax(self.log_mass, axis=0), index)
        log_volume = point.shape[-1] * jnp.log(_at(self.side, index)[:, 0])
        return log_share - log_volume - self.cube.values(point)[1]


def _at(array: Array, index: Array) -> Array:
    """Each element's entry for its own cell."""
    return array[index, jnp.arange(array.shape[1])]


@dataclass(frozen=True)
class Grid:
    plate: Plate
    size: int  # cells along each axis, before any is split
    splits: int  # rounds

    @property
    def coarse(self) -> "Grid":
        return self if self.splits else replace(self, size=math.ceil(_COARSE * self.size))

    def cells(
        self, shared: Array, psi: Array, *, tempered: bool, offset: Array | float = 0.5
    ) -> Cells:
        """The conditional of the local sites, in stage one if tempered and else in stage two."""
        plate, width = self.plate, self.plate.width
        spread = jnp.zeros((1, width)), jnp.ones((1, width))
        if not all(plate.is_bounded):
            spread = plate.prior_spread(shared, psi)
        cube = Cube(np.array(plate.is_bounded), *spread)

        def weigh(low: Array, side: Array) -> Cells:
            values, log_jacobian = cube.values(low + offset * side)
            log_mass = plate.log_density(shared, values, psi, tempered=tempered)
            log_mass += log_jacobian + width * jnp.log(side[..., 0])
            shape = log_mass.shape
            low, side = jnp.broadcast_to(low, (*shape, width)), jnp.broadcast_to(side, (*shape, 1))
            return Cells(cube, low, side, log_mass)

        corners = jnp.asarray(_corners(self.size, width))[:, None]
        first = weigh(corners, jnp.full((1, 1, 1), 1 / self.size, corners.dtype))
        if not self.splits:
            return first
        thirds, each = _corners(3, width)[:, None, None], jnp.arange(plate.count)
        added = SPLIT_CELLS * len(thirds)

        def split(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            low, side, log_mass, promise = carry
            ranked = (promise - log_mass.max(axis=0)).astype(jnp.float32)
            chosen = jax.lax.top_k(ranked.T, SPLIT_CELLS)[1].T
            parent_side = side[chosen, each]
            corners = (low[chosen, each] + thirds * parent_side).reshape(added, -1, width)
            new = weigh(corners, jnp.tile(parent_side / 3, (len(thirds), 1, 1)))
            siblings = new.log_mass.reshape(len(thirds), SPLIT_CELLS, -1)
            # With too few cells left to split, a spent one is picked. It must stay spent.
            siblings = jnp.where(log_mass[chosen, each] > -jnp.inf, siblings, -jnp.inf)
            hopes = _promise(siblings, siblings.max(axis=0), siblings.min(axis=0))
            spent = (x.at[chosen, each].set(-jnp.inf) for x in (log_mass, promise))
            parts = new.low, new.side, siblings.reshape(added, -1), hopes.reshape(added, -1)
            return tuple(
                jax.lax.dynamic_update_slice_in_dim(old, part, len(first.low) + index * added, 0)
                for old, part in zip((low, side, *spent), parts, strict=True)
            )

        def padded(array: Array, value: float) -> Array:
            room = jnp.full((self.splits * added, *array.shape[1:]), value, array.dtype)
            return jnp.concatenate([array, room])

        promise = _promise(first.log_mass, *self.neighbours(first.log_mass))
        start = map(
            padded, (first.low, first.side, first.log_mass, promise), (0.0, 1.0, -jnp.inf, -jnp.inf)
        )
        low, side, log_mass, _ = jax.lax.fori_loop(0, self.splits, split, tuple(start))
        return Cells(cube, low, side, log_mass)

    def neighbours(self, values: Array) -> tuple[Array, Array]:
        """The largest and smallest of (cells, elements) values around each unsplit cell."""
        width = self.plate.width
        square = values.reshape(*[self.size] * width, -1)
        padded = jnp.pad(square, [(1, 1)] * width + [(0, 0)], mode="edge")
        windows = itertools.product([slice(n, n + self.size) for n in range(3)], repeat=width)
        around = jnp.stack([padded[window].reshape(values.shape) for window in windows])
        return around.max(axis=0), around.min(axis=0)

    def stage_one(self, shared: Array, psi: Array, noise: Array) -> Array:
        """The power posterior of the shared sites alone. The noise moves where cells are read."""
        plate, target = self.plate, self.plate.target
        cut, shares = target.is_cut(psi), ndtr(noise[: plate.width].astype(shared.dtype))
        # At the cut, not even a NaN may pass from the suspect data into the gradient.
        inputs = [jnp.where(cut, stop_gradient(x), x) for x in (shared, psi)]
        if not self.splits:
            cells = self.coarse.cells(*inputs, tempered=True, offset=shares)
            log_integral = logsumexp(cells.log_mass, axis=0)
        else:
            # Far cells may overflow, so the gradient is taken at cells picked by their mass.
            cells = self.cells(*stop_gradient(inputs), tempered=True)
            levels = (jnp.arange(_GRADIENT_CELLS)[:, None] + shares[0]) / _GRADIENT_CELLS
            picked = jax.vmap(lambda level: _at(cells.centres, cells.pick(level)[0]))(levels)
            typical = plate.log_density(inputs[0], picked, inputs[1], tempered=True).mean(axis=0)
            log_integral = logsumexp(cells.log_mass, axis=0) + (typical - stop_gradient(typical))
        return target.trusted(shared, psi) + jnp.where(cut, 0.0, log_integral.sum())

    def draw(self, shared: Array, psi: Array, noise: Array, *, tempered: bool = False) -> Array:
        """Stage two's local vector, or stage one's, from a noise vector of its size."""
        cells = self.cells(shared, psi, tempered=tempered)
        return self.plate.as_vector(cells.draw(noise.reshape(self.plate.count, -1)))

    def log_weights(
        self, cells: Cells, shared: Array, values: Array, psi: Array, *, tempered: bool
    ) -> Array:
        """Each element's exact log density over the grid's."""
        (exact,) = self.plate.log_density(shared, values[None], psi, tempered=tempered)
        return exact - cells.log_density(values)


def _corners(size: int, width: int) -> np.ndarray:
    return np.array(list(np.ndindex(*[size] * width))) / size


def _promise(log_mass: Array, highest: Array, lowest: Array) -> Array:
    """A cell's priority for splitting. A peak narrower than its cell hides most of its mass."""
    fall = jnp.nan_to_num(log_mass - lowest, posinf=1e30)
    hoped = log_mass + _OPTIMISM * fall
    # Beside a steep wall the fall says nothing, so only a peak may rise above its neighbours.
    hoped = jnp.where(log_mass >= highest, hoped, jnp.minimum(hoped, highest))
    return hoped + jnp.log(jnp.clip(fall / _STEEP, _FLAT, 1))
