"""Matches a column's cells to the labels that a sweep lists under `levels`."""

import json
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from vmp_ray.errors import InputError, suggest
from vmp_ray.readers import numerals
from vmp_ray.readers.names import trimmed

_SUGGESTED = 200  # levels; comparing a cell with more would be slow, and listing them no help
_LISTED = 12  # labels in a message


def levels_entry(name: str, cells: Sequence[object]) -> str:
    """The sweep's entry that makes these cells labels, for a message."""
    labels = [json.dumps(str(cell)[:60], ensure_ascii=False) for cell in cells[:_LISTED]]
    more = ", ..." if len(cells) > _LISTED else ""
    return f"levels: {{{name}: [{', '.join(labels)}{more}]}}"


def level_codes(
    distinct: Sequence[Any], levels: Sequence[str], error: Callable[[int, str], InputError]
) -> np.ndarray:
    """The place of each distinct cell among the levels, or -1 for a gap."""
    places = {level: place for place, level in enumerate(levels)}
    by_value: dict[float | None, list[int]] = {}
    for place, level in enumerate(levels):
        by_value.setdefault(numerals.parse(level), []).append(place)
    codes = np.full(len(distinct), -1)
    for index, cell in enumerate(distinct):
        text = str(cell)
        # pandas writes the whole numbers of a column with gaps as 3.0, and a day has a midnight.
        forms = (text, trimmed(text), re.sub(r"^(-?\d+)\.0$| 00:00:00$", r"\1", text))
        found = [places[form] for form in forms if form in places][:1]
        if isinstance(cell, Real | Decimal | np.bool_):  # it has a value, and no spelling
            found = found or by_value.get(numerals.parse(text) or float(cell), [])
        elif isinstance(value := numerals.parse(text), bool):  # TRUE, True or true
            found = found or [n for n in by_value.get(value, []) if levels[n].isalpha()]
        if len(found) == 1:
            codes[index] = found[0]
        elif not numerals.is_gap(text):
            hint = suggest(text, levels[:_SUGGESTED])
            raise error(index, f"{text[:60]!r} is not among the column's levels. {hint}")
    return codes
