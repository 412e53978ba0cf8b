"""Notices draws of an angle that end at pi, where its circle is cut and a mode may be split."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmp_ray.inference.model.target import Target

# The density is continuous across pi, so strips this narrow beside it hold about equal mass.
_STRIP = 0.25  # circular sds
_LEAST_IN_STRIP, _LEAST_SHARE, _MOST_UNEVEN = 20, 0.01, 20


def one_sided_angles(target: Target, draws: Mapping[str, Any]) -> list[str]:
    """Those whose draws run up to one end of their range, and do not go on at the other."""
    fitted = [name for name in target.outline.angles if name in target.outline.latents]
    return [name for name in fitted if name in draws and _is_one_sided(draws[name])]


def _is_one_sided(values: np.ndarray) -> bool:
    if not values.size or not 1 < np.abs(values).max() <= np.pi:
        return False
    length = np.hypot(np.cos(values).mean(axis=0), np.sin(values).mean(axis=0))
    edge = np.pi - _STRIP * np.sqrt(2 * np.maximum(1 - length, 0))
    fewer, more = np.sort([np.sum(side * values > edge, axis=0) for side in (-1, 1)], axis=0)
    least = max(_LEAST_IN_STRIP, _LEAST_SHARE * len(values))
    return bool(np.any((more >= least) & (more > _MOST_UNEVEN * fewer)))
