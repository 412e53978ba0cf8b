"""Rows of tidy tables, as units store them."""

from collections.abc import Mapping
from typing import Any

from vmp_ray.inference.psi.domain import describe

Rows = list[dict[str, Any]]


def at_psi(values: Mapping[str, float], row: Mapping[str, Any]) -> dict[str, Any]:
    """The row after its psi, which is given as one label and as a column for each value."""
    columns = {f"psi.{n}" if n in row or n == "point" else n: x for n, x in values.items()}
    return {"point": describe(values), **columns, **row}
