"""Recognises an improper posterior by the way in which its Gaussian fit runs off."""

from collections.abc import Callable

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.preconditioner.newton import Gaussians

_TRIED = 8  # directions, the widest first
_SHIFTS = np.array([[1, 2], [-1, -2]])  # sds, which cost a Gaussian posterior 0.5 and 2 nats
_LEVEL = 0.01  # nats
_ROUNDING = 0.01  # of a conditional sd. Draws that are rounded more coarsely cannot follow a ridge.


def require_proper(
    target: Target,
    fit: Gaussians,
    mean_density: Callable[[np.ndarray], float],
    resolution: float,
) -> None:
    """`mean_density` is that of the one Gaussian's draws, once they are shifted by a vector.

    Only flat priors are suspected. Their fit widens until the density is level, or until rounding
    hides the rest of a ridge.
    """
    owners = np.repeat(list(target.shared.shapes), target.shared.sizes)
    flat = np.flatnonzero([target.outline[name].is_flat for name in owners])
    if not flat.size:
        return
    (marginal,), (conditional,), (blocks,) = fit.marginal_sd, fit.conditional_sd, fit.factor
    is_rounded = resolution * marginal > _ROUNDING * conditional
    centre = mean_density(0 * marginal)
    for index in flat[np.argsort(-conditional[flat])[:_TRIED]]:
        block, within = divmod(index, blocks.shape[-1])
        column = np.zeros(blocks.shape[:2])
        column[block] = blocks[block, :, within]
        direction = column.ravel()
        moves = np.abs(direction) > marginal / 2
        shifted = np.array([[mean_density(sds * direction) for sds in side] for side in _SHIFTS])
        is_level = np.all(np.abs(shifted - centre) < _LEVEL, axis=1).any()
        if np.any(moves & is_rounded) or is_level:
            names = dict.fromkeys([owners[index], *owners[moves[: len(owners)]]])
            raise FitError(
                f"{', '.join(names)} can grow without bound at no cost in density, so the "
                "posterior is improper. Replace the flat priors with proper ones"
            )
