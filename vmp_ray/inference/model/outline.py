"""The names, roles and shapes of a model's sites."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jax import Array

from vmp_ray.inference.model.upstream import ROW


@dataclass(frozen=True)
class Layout:
    """Latent sites and their unconstrained shapes, end to end in one vector."""

    shapes: Mapping[str, tuple[int, ...]]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes.values())

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def split(self, vector: Any) -> dict[str, Array]:
        values, start = {}, 0
        for (name, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            values[name] = vector[start : start + size].reshape(shape)
            start += size
        return values


class PlateAxis(NamedTuple):
    name: str
    axis: int  # of the site's value
    size: int


class SiteOutline(NamedTuple):
    role: Literal["latent", "discrete", "observed", "deterministic", "upstream"]
    shown_name: str  # as the model's text has it
    shape: tuple[int, ...]
    inner_shape: tuple[int, ...] = ()  # of a latent's unconstrained value, or of observed points
    fitted_shape: tuple[int, ...] = (0,)  # of a latent's unconstrained values that are not idle
    plates: tuple[PlateAxis, ...] = ()
    plate_depth: int = 0  # the axes, from the right, that its plates span
    joined_axes: int = 0  # over which each point sums elements that are independent
    constant_elements: Sequence[int] = ()  # flat indices of idle values, or of data in their place
    is_weighted: bool = False  # by the model itself
    is_factor: bool = False
    is_flat: bool = False  # a latent whose prior is improper or masked
    is_powered: bool = False  # a latent whose prior a width raises to a power
    is_bounded: bool = False  # a latent on an interval
    is_angle: bool = False  # a latent on a circle


class Outline(dict[str, SiteOutline]):
    """Every site, in the model's order."""

    @property
    def latents(self) -> list[str]:
        """The continuous ones that have values to fit."""
        return [name for name, site in self.items() if math.prod(site.fitted_shape)]

    @property
    def discrete(self) -> list[str]:
        return [name for name, site in self.items() if site.role == "discrete"]

    @property
    def sampled(self) -> list[str]:
        """Those that have a density."""
        return [
            name for name, site in self.items() if site.role in ("latent", "discrete", "observed")
        ]

    @property
    def drawn(self) -> list[str]:
        """All that the model needs from a draw: every latent, and any upstream row."""
        latents = [name for name, site in self.items() if site.role in ("latent", "discrete")]
        return [*latents, ROW] if self.upstream else latents

    @property
    def upstream(self) -> list[str]:
        return [name for name, site in self.items() if site.role == "upstream"]

    @property
    def reported(self) -> list[str]:
        """The sites that a draw holds: all but the observed ones."""
        return [name for name, site in self.items() if site.role != "observed"]

    @property
    def factors(self) -> list[str]:
        return [name for name, site in self.items() if site.is_factor]

    @property
    def angles(self) -> list[str]:
        return [name for name, site in self.items() if site.is_angle]

    @property
    def constant_elements(self) -> dict[str, Sequence[int]]:
        return {n: site.constant_elements for n, site in self.items() if site.constant_elements}

    def layout(self, latents: Iterable[str]) -> Layout:
        return Layout({name: self[name].fitted_shape for name in latents})
