"""Correlates a large block's values with unit triangular matrices, at a cost linear in its size."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

_MAX_WHOLE_AXIS = 128  # a longer axis is mixed within overlapping windows
_WINDOW = 64  # half of that, so that two sets of windows cost no more for each value
_MAX_ROW = 16  # values that a row's own matrix joins
_PACE = 4.0  # how fast these weights learn, relative to the others
_MAX_FADING = 0.3  # for each lag; over half a window it stays within float32's precision

Sites = list[Array]  # each with draws along its first axis


class TriangularMaps(nn.Module):
    """First within each row of a plate, across its sites. Then along each axis of each site."""

    shapes: tuple[tuple[int, ...], ...]

    @nn.compact
    def __call__(self, value: Array, context: Array, *, inverse: bool) -> Array:
        """It keeps volume, so it has no log-determinant."""
        steps: list[Callable[[Sites], Sites]] = []
        for number, members in enumerate(_plates(self.shapes)):
            rows = self.shapes[members[0][0]][members[0][1]]
            width = sum(math.prod(self.shapes[site]) for site, _ in members) // rows
            matrices = self._matrices(f"rows_{number}", rows, width)
            steps.append(partial(_mix_rows, matrices, members, inverse))
        for site, shape in enumerate(self.shapes):
            for axis, length in enumerate(shape):
                if length <= 1:
                    continue
                is_whole = length <= _MAX_WHOLE_AXIS
                window = length if is_whole else _WINDOW
                # How fast correlation fades along a series often depends on psi.
                fading = 0.0 if is_whole else _MAX_FADING * jnp.tanh(nn.Dense(1)(context))
                offsets = (0,) if is_whole else (0, _WINDOW // 2)
                for offset in offsets:
                    count = -(-(length + offset) // window)
                    matrices = self._matrices(f"axis_{site}_{axis}_{offset}", count, window)
                    steps.append(partial(_mix_axis, matrices, fading, site, axis, offset, inverse))
        parts = jnp.split(value, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], -1)
        sites = [x.reshape(len(x), *shape) for x, shape in zip(parts, self.shapes, strict=True)]
        for step in steps[::-1] if inverse else steps:
            sites = step(sites)
        return jnp.concatenate([site.reshape(len(value), -1) for site in sites], axis=-1)

    @nn.nowrap
    def _matrices(self, name: str, count: int, size: int) -> Array:
        weights = self.param(name, nn.initializers.zeros, (count, size, size), jnp.float32)
        return _PACE / math.sqrt(size) * jnp.tril(weights, -1)


def _plates(shapes: tuple[tuple[int, ...], ...]) -> list[list[tuple[int, int]]]:
    """Groups of (site, axis) whose longest axes have one length, and whose rows are short."""
    groups: dict[int, list[tuple[int, int]]] = {}
    widths: dict[int, int] = {}
    for site, shape in enumerate(shapes):
        rows = max(shape, default=1)
        if rows > 1 and (width := widths.get(rows, 0) + math.prod(shape) // rows) <= _MAX_ROW:
            groups.setdefault(rows, []).append((site, shape.index(rows)))
            widths[rows] = width
    return [members for rows, members in groups.items() if widths[rows] > 1]


def _triangular(lower: Array, columns: Array, inverse: bool) -> Array:
    """Multiply (count, n, m) columns by the identity plus `lower`, or divide by it."""
    if inverse:
        return solve_triangular(lower, columns, lower=True, unit_diagonal=True)
    return columns + lower @ columns


def _mix_rows(lower: Array, members: list[tuple[int, int]], inverse: bool, sites: Sites) -> Sites:
    moved = [jnp.moveaxis(sites[site], (axis + 1, 0), (0, -1)) for site, axis in members]
    columns = [part.reshape(len(lower), -1, part.shape[-1]) for part in moved]
    mixed = _triangular(lower, jnp.concatenate(columns, axis=1), inverse)
    parts = jnp.split(mixed, np.cumsum([part.shape[1] for part in columns])[:-1], axis=1)
    sites = list(sites)
    for (site, axis), part, before in zip(members, parts, moved, strict=True):
        sites[site] = jnp.moveaxis(part.reshape(before.shape), (0, -1), (axis + 1, 0))
    return sites


def _mix_axis(
    lower: Array, fading: Any, site: int, axis: int, offset: int, inverse: bool, sites: Sites
) -> Sites:
    moved = jnp.moveaxis(sites[site], axis + 1, 0)
    (count, window, _), length = lower.shape, len(moved)
    padding = [(offset, count * window - length - offset), (0, 0)]
    windows = jnp.pad(moved.reshape(length, -1), padding).reshape(count, window, -1)
    # Scaling before and after multiplies each entry by exp(-fading * lag), in no new matrix.
    ramp = jnp.exp(fading * (np.arange(window, dtype=np.float32)[:, None] - window / 2))
    mixed = (_triangular(lower, windows * ramp, inverse) / ramp).reshape(count * window, -1)
    kept = jax.lax.slice_in_dim(mixed, offset, offset + length).reshape(moved.shape)
    return [*sites[:site], jnp.moveaxis(kept, 0, axis + 1), *sites[site + 1 :]]
