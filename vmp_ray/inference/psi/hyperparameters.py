"""A model's hyperparameters by name: which vary, which are fixed, and their values at psi."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from vmp_ray.inference.psi.rho import Hyperparameter, Rho, flattened

WIDTH = "width"  # as in the name SITE.width


def is_width(name: str) -> bool:
    return name.endswith(f".{WIDTH}")


@dataclass(frozen=True)
class Hyperparameters:
    amortised: tuple[str, ...] = ()  # in the order of psi
    fixed: Mapping[str, float] = field(default_factory=dict)
    vectors: Mapping[str, int] = field(default_factory=dict)  # the lengths of those that have one
    rates: tuple[str, ...] = ()  # the learning rates

    @classmethod
    def of(cls, section: Mapping[str, Hyperparameter], rates: Iterable[str] = ()) -> Self:
        flat = flattened(section)
        fixed = {name: value for name, value in flat.items() if not isinstance(value, Rho)}
        return cls(
            amortised=tuple(name for name in flat if name not in fixed),
            fixed=fixed,
            vectors={name: len(x) for name, x in section.items() if isinstance(x, tuple)},
            rates=tuple(rates),
        )

    def at(self, psi: Any) -> dict[str, Any]:
        """Each element of a vector has an entry."""
        return {**self.fixed, **{name: psi[index] for index, name in enumerate(self.amortised)}}

    def elements(self, name: str) -> list[str]:
        """The names of a vector's elements, or else the name itself."""
        if name in self.vectors:
            return list(flattened({name: [None] * self.vectors[name]}))
        return [name]

    @property
    def names(self) -> list[str]:
        """As the sweep has them: one for each vector."""
        elements = {element for name in self.vectors for element in self.elements(name)}
        return [n for n in (*self.amortised, *self.fixed, *self.vectors) if n not in elements]
