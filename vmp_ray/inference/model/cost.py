"""The counted cost of a function of one model."""

from collections.abc import Callable
from typing import Any

from vmp_ray.frontends.numpyro.priors import FIRST_WIDTH_RULE
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.operations import Cost, cost_of


def model_cost(target: Target, function: Callable[..., Any], *sizes: int) -> Cost:
    """A run's keys and draws rest on its count, so one of format 7 or earlier keeps its own.

    Those are the runs with the first rule for widths.
    """
    return cost_of(function, *sizes, is_whole=target.width_rule != FIRST_WIDTH_RULE)
