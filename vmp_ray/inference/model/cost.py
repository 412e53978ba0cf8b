"""The counted cost of a function of one model."""

from collections.abc import Callable
from typing import Any

from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.operations import Cost, cost_of


def model_cost(target: Target, function: Callable[..., Any], *sizes: int) -> Cost:
    return cost_of(function, *sizes, is_whole=target.model.conventions.counts_linear_algebra)
