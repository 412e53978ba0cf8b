"""The sweep key `matrix`: the keys that it crosses, and its cells."""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import yaml

from vmp_ray import limits
from vmp_ray.errors import InputError

MATRIX = "matrix"
_SHARED_SECTIONS = ("resources", "wandb", MATRIX)
_NAME_LETTERS = 48  # of a cell's values, in the name of its folder


def value_text(value: Any) -> str:
    """As a sweep would have it."""
    if isinstance(value, str):
        return value
    text = yaml.safe_dump([value], default_flow_style=True, width=math.inf, sort_keys=False)
    return text.strip()[1:-1]


@dataclass(frozen=True, eq=False)
class Cell:
    values: Mapping[str, Any]  # by dotted key

    @cached_property
    def label(self) -> str:
        return ", ".join(f"{key}={value_text(value)}" for key, value in self.values.items())

    def part(self, keys: Iterable[str]) -> "Cell":
        return Cell({key: self.values[key] for key in keys})

    @cached_property
    def name(self) -> str:
        """Of its folder. It is the same whatever else the matrix holds."""
        pairs = sorted(self.values.items())
        words = "_".join(f"{key.rpartition('.')[2]}-{value_text(x)}" for key, x in pairs)
        readable = re.sub(r"[^a-z0-9._]+", "-", words.lower())[:_NAME_LETTERS].strip("-._")
        return f"{readable}-{sha256(json.dumps(pairs).encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Crossing:
    values: Mapping[str, list[Any]]  # by dotted key

    def __bool__(self) -> bool:
        return bool(self.values)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.values.values()))

    def cells(self) -> Iterator[Cell]:
        """The last key changes fastest."""
        for values in itertools.product(*self.values.values()):
            yield Cell(dict(zip(self.values, values, strict=True)))

    def line(self, key: str) -> list[Cell]:
        """The cells along one key, with the first value of each other."""
        first = next(self.cells()).values
        return [Cell({**first, key: value}) for value in self.values[key]]

    def describe(self, cells: Sequence[Cell]) -> str:
        """Some of its cells: by what they have in common, if no other has that."""
        if len(cells) == 1:
            return f"the cell {cells[0].label}"
        fixed = [key for key in self.values if len({x.part([key]).label for x in cells}) == 1]
        fixed = [key for key in fixed if len(self.values[key]) > 1]
        if len(cells) * math.prod(len(self.values[key]) for key in fixed) < self.count:
            return f"{len(cells):,} cells, such as {cells[0].label}"
        return f"every cell with {cells[0].part(fixed).label}" if fixed else "every cell"

    def column(self, key: str) -> list[Any]:
        """A key's values as a table holds them: as text, unless all are numbers or all booleans."""
        kinds = set(map(type, values := self.values[key]))
        if kinds <= {int, float} or kinds == {bool}:
            return values
        return list(map(value_text, values))

    def row(self, cell: Cell) -> dict[str, Any]:
        return {key: self._columns[key][json.dumps(x)] for key, x in cell.values.items()}

    @cached_property
    def _columns(self) -> dict[str, dict[str, Any]]:
        return {
            key: dict(zip(map(json.dumps, values), self.column(key), strict=True))
            for key, values in self.values.items()
        }


def dotted(section: Any, prefix: str = "") -> dict[str, Any]:
    """`flow: {width: [8, 48]}` is the same as `flow.width: [8, 48]`."""
    if not isinstance(section, Mapping) or (prefix and not section):
        if not prefix:
            raise InputError("matrix gives each key a list, as in matrix.flow.width=[8,48]")
        return {prefix: section}
    flat: dict[str, Any] = {}
    for key, value in section.items():
        inner = dotted(value, f"{prefix}.{key}" if prefix else str(key))
        if twice := flat.keys() & inner.keys():
            raise InputError(f"matrix.{min(twice)} is given twice")
        flat |= inner
    return flat


def is_within(key: str, section: str) -> bool:
    return f"{key}.".startswith(f"{section}.")


def parse_crossing(section: Mapping[str, Any]) -> Crossing:
    """From dotted keys. Whether a sweep has such a key shows once a cell is read."""
    crossing = Crossing({key: _listed(key, values) for key, values in section.items()})
    for key, other in itertools.permutations(section, 2):
        if is_within(key, other):
            raise InputError(f"matrix crosses {other} and {key}, which is part of it. Remove one")
    if crossing.count > limits.CELLS:
        raise InputError(f"matrix has {crossing.count:,} cells, and the limit is {limits.CELLS:,}")
    return crossing


def _listed(key: str, given: Any) -> list[Any]:
    if key.partition(".")[0] in _SHARED_SECTIONS:
        raise InputError(f"matrix.{key} cannot be crossed, since all the cells share it")
    if given is None or (isinstance(given, Mapping | list | tuple) and not given):
        raise InputError(f"matrix.{key} is empty. List its values, or remove it")
    try:
        values = json.loads(json.dumps(given, default=_plain))
    except TypeError as error:
        raise InputError(f"matrix.{key}: {error}") from None
    values = _rejoined(values) if isinstance(values, list) else [values]
    for text, count in Counter(map(_identity, values)).items():
        if count > 1:
            raise InputError(f"matrix.{key} lists {text} more than once")
    return values


def _identity(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return value_text(int(value) if is_whole else value)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    if hasattr(value, "__fspath__"):
        return str(value)
    raise TypeError(f"give numbers, text, and lists and mappings of them, not {value!r:.60}")


def _rejoined(values: list[Any]) -> list[Any]:
    """In YAML's brackets, the comma of Uniform(0, 1) splits it in two."""
    whole: list[Any] = []
    for value in values:
        if whole and isinstance(last := whole[-1], str) and last.count("(") > last.count(")"):
            whole[-1] = f"{last}, {value}"
        else:
            whole.append(value)
    return whole
