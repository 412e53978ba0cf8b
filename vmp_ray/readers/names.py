"""Matches the names in a file to the names that are wanted, whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from vmp_ray.errors import InputError


def trimmed(text: str) -> str:
    return re.sub("[\u200b\ufeff]", "", text).strip()


def simplified(name: str) -> str:
    return re.sub(r"[\s._-]+", "_", unicodedata.normalize("NFKC", trimmed(name)).casefold())


def match(found: Collection[str], wanted: Iterable[str], where: object) -> dict[str, str]:
    """The wanted name that each found name stands for. An exact match comes first."""
    wanted = list(wanted)
    matches = {name: name for name in wanted if name in found}
    spare = [name for name in found if name not in matches]
    for name in (name for name in wanted if name not in found):
        alike = [other for other in spare if simplified(other) == simplified(name)]
        if len(alike) > 1:
            raise InputError(f"{where}: both '{alike[0]}' and '{alike[1]}' could be '{name}'")
        if alike and matches.setdefault(alike[0], name) != name:
            raise InputError(f"{where}: '{alike[0]}' could be '{matches[alike[0]]}' or '{name}'")
    return matches
