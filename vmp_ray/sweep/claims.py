"""Splits a claim such as `a[north] > 0` into its terms. The text is parsed, never evaluated."""

import re
from typing import NamedTuple

from vmp_ray.errors import InputError

_LONGEST = 1000  # letters
_TERM = r"([^<>=\[\]]+?(?:\[.*?\])?)"  # a label, in brackets, may hold any letter
_SIGN = r"([<>]=?)"
_CLAIM = re.compile(rf"{_TERM} ?{_SIGN} ?{_TERM}(?: ?{_SIGN} ?{_TERM})?", re.DOTALL)
# A comment follows a whole claim or list, and is not inside an element's brackets.
_COMMENTED = re.compile(r"(\[.*\]|[^\[].*?[<>≥≤].*?)\s+#\s(?![^\[]*\]).*")
_FUNCTION = re.compile(r"[^\[\]]+:[\w.]+")


class Parsed(NamedTuple):
    terms: tuple[str, ...]  # two, or three as in `-1 < slope < 1`
    signs: tuple[str, ...]

    @property
    def references(self) -> list[str]:
        """The terms that may be file.py:function."""
        return [term for term in self.terms if _FUNCTION.fullmatch(term)]


def parse_claim(text: str) -> Parsed:
    tidy = re.sub(r"\s*([<>]=?)\s*(?![^\[]*\])", r" \1 ", text.strip()[: _LONGEST + 1])
    found = None
    if len(text) <= _LONGEST:
        found = _CLAIM.fullmatch(tidy.replace("≥", ">=").replace("≤", "<="))
    if not found:
        raise InputError(
            f"{text[:80]!r} is not a comparison with < or >. Write one such as slope > 0, "
            "a[north] > a[west] or -1 < slope < 1"
        )
    parts = [part.strip() for part in found.groups() if part]
    return Parsed(tuple(parts[::2]), tuple(parts[1::2]))


def bare_claims(text: str) -> str | list[str] | None:
    """An override's claim, or its list of them in brackets. None if it should be read as YAML.

    YAML would want quotes around each claim that names an element.
    """
    text = text.strip()
    if not re.search("[<>≥≤]", text) or re.match(r"""\[?\s*['"]|- """, text):
        return None
    if commented := _COMMENTED.fullmatch(text):
        text = commented[1]
    if not (text.startswith("[") and text.endswith("]")):
        return text
    return [part.strip() for part in re.split(r",(?![^\[]*\])", text[1:-1])]
