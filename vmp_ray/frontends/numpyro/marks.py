"""What a model that was translated from another language can say of its sites, in their `infer`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpyro.distributions as dist

DIMENSIONS = "vmp_ray_dimensions"  # a name, or None, for each axis of its value
PARAMETERS = "vmp_ray_parameters"  # a `Parameter` for each name that its author could have written
OFFSET = "vmp_ray_offset"  # which is added to its value wherever that is reported
SCALED_BY = "vmp_ray_scaled_by"  # the site that scales it, if it is a hierarchy's noise


class Parameter(NamedTuple):
    reads: tuple[str, ...]  # the NumPyro parameters that it is made from
    changes: Callable[[Mapping[str, Any], Any], Mapping[str, Any]]  # from those and its new value


def mark(site: Mapping[str, Any], name: str) -> Any:
    return site.get("infer", {}).get(name)


def reported(site: Mapping[str, Any]) -> Any:
    offset = mark(site, OFFSET)
    return site["value"] if offset is None else site["value"] + offset


def unreported(site: Mapping[str, Any], value: Any) -> Any:
    """The site's own value, from one that was reported."""
    offset = mark(site, OFFSET)
    return value if offset is None or value is None else value - offset


class Restricted(dist.Distribution):
    """A density on part of its support, such as the ordered vectors. It is not normalised again."""

    def __init__(self, base_dist: Any, within: Any) -> None:
        self.base_dist, self.within = base_dist, within
        super().__init__(base_dist.batch_shape, base_dist.event_shape)

    @property
    def support(self) -> Any:
        return self.within

    def log_prob(self, value: Any, *_: Any) -> Any:
        return self.base_dist.log_prob(value)
