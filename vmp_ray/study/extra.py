"""The units that a built-in model adds to a study. The defaults add none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from vmp_ray.binding.extension import Extension
from vmp_ray.store.rows import Tables
from vmp_ray.units.base import Unit


@dataclass(frozen=True)
class ExtraUnits:
    plan: Any

    def counts(self) -> dict[str, int]:
        """How many there will be, by kind."""
        return {}

    def description(self) -> list[str]:
        """Lines for `vmp-ray check`."""
        return []

    def known(self, state: Any) -> Sequence[Unit]:
        """Those whose inputs are stored."""
        return []

    def tables(self, state: Any) -> Tables:
        return {}

    def notes(self, state: Any) -> dict[str, Any]:
        """JSON values, which come back as `Results.extras`."""
        return {}


@singledispatch
def extra_units(extension: Extension, plan: Any) -> ExtraUnits:
    return ExtraUnits(plan)
