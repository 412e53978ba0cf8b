"""Splits a training step's batch across devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# From (constants, psi, noise, each row's share of the loss) to (gradient, values by row).
Gradient = Callable[[Any, Array, Array, Array | None], tuple[Any, Any]]


def replicated(devices: Sequence[Any]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), "rows"), PartitionSpec())


def sharded(gradient_of: Gradient, devices: Sequence[Any]) -> Gradient:
    """The same gradient, summed over devices. Rows that only fill a device have no share."""
    whole, split = PartitionSpec(), PartitionSpec("rows")

    def on_one_device(*arguments: Any) -> tuple[Any, Any]:
        gradient, by_row = gradient_of(*arguments)
        return jax.lax.psum(gradient, "rows"), by_row

    everywhere = jax.shard_map(
        on_one_device,
        mesh=replicated(devices).mesh,
        in_specs=(whole, split, split, split),
        out_specs=(whole, split),
        check_vma=False,
    )

    def gradient(constants: Any, psi: Array, noise: Array, _: Array | None) -> tuple[Any, Any]:
        count = len(noise)
        slots = np.arange(-(-count // len(devices)) * len(devices))
        rows, shares = slots % count, (slots < count) / count
        total, by_row = everywhere(constants, psi[rows], noise[rows], shares)
        return total, jax.tree.map(lambda values: values[:count], by_row)

    return gradient
