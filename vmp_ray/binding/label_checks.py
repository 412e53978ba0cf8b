"""Doubts or refuses the codes of a text column, where they may not mean what its labels do."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection

from vmp_ray.binding.columns import listed
from vmp_ray.errors import InputError, doubt

# As in 5%, $1,200, <0.1, 12 kg and USD 0.1
_LIKE_A_NUMBER = re.compile(r"\W*\d|\D*\d+[.,]\d+\D*$")
_NO_AND_YES = (["no", "yes"], ["n", "y"], ["false", "true"])  # whose sorted order is their meaning
# A terminal's colours, a final full stop, and what joins two words
_UNSPOKEN = re.compile(r"\x1b\[[\d;]*m|(?<=\w)\.$|(?<=[^\W\d_])[-_](?=[^\W\d_])")
_SHOWN = 6  # labels in a remedy


def check_spellings(name: str, labels: list[str], declared: Collection[str]) -> None:
    """The labels under `levels` are meant as they are written."""
    for spellings in _by_meaning(labels):
        if len(spellings) > 1 and not set(spellings) <= set(declared):
            doubt(
                f"'{name}' has the labels {listed(spellings)}, which differ only in case, spaces, "
                f"punctuation or accents, and count as different. Spell them alike, or if they "
                f"do differ, list them all, as in {_levels(name, labels)}"
            )
    for mark in _marks(labels):
        if mark not in declared:
            doubt(
                f"'{name}' has the label {mark!r}, which may stand for a missing value. Write a "
                f"gap as NA, or if it is a label, list them all, as in {_levels(name, labels)}"
            )


def check_order(name: str, labels: list[str], *, is_index: bool) -> None:
    """For codes whose order matters to the model, and which nobody has chosen."""
    if [_folded(label) for label in labels] in _NO_AND_YES:
        return
    if not is_index:
        _refuse_as_quantity(name, labels)
    doubt(
        f"the model depends on the order of the labels of '{name}', which was taken to be "
        f"{listed(labels)}, with codes from 0. To confirm or change it, list them in the order "
        f"that the model expects, as in levels: {{{name}: [FIRST, SECOND, ...]}}"
    )


def _refuse_as_quantity(name: str, labels: list[str]) -> None:
    if odd := next(filter(_LIKE_A_NUMBER.match, labels), None):
        raise InputError(
            f"'{name}' holds {odd[:60]!r}, which is not a number, and the model does not use it as "
            "an index, so the codes of its labels would pass for quantities. Write it as plain "
            "numbers. If they are labels, list them in their order under levels"
        )
    opening = f"the model uses the codes of '{name}' as quantities, and it has"
    if marks := _marks(labels):
        raise InputError(
            f"{opening} the label {marks[0]!r}. Remove those rows, or write a gap as NA and list "
            "the column under missing"
        )
    is_yes_or_no = sorted({*map(_folded, labels)}) in _NO_AND_YES
    for spellings in _by_meaning(labels):
        codes = [labels.index(label) for label in spellings]
        if len(codes) > 1 and (is_yes_or_no or max(codes) - min(codes) >= len(codes)):
            raise InputError(
                f"{opening} the labels {listed(spellings)}, which would count as "
                f"{', '.join(map(str, codes))}. Spell them alike"
            )


def _folded(label: str) -> str:
    letters = unicodedata.normalize("NFKD", _UNSPOKEN.sub("", label).casefold())
    return "".join(x for x in letters if unicodedata.category(x) not in ("Mn", "Cf", "Cc", "Zs"))


def _by_meaning(labels: list[str]) -> list[list[str]]:
    spellings = defaultdict(list)
    for label in labels:
        spellings[_folded(label)].append(label)
    return list(spellings.values())


def _marks(labels: list[str]) -> list[str]:
    """Such as "?" or "-" among words. Labels such as "+" and "-" alone are no such thing."""
    marks = [label for label in labels if not any(map(str.isalnum, label))]
    return marks if len(marks) < len(labels) else []


def _levels(name: str, labels: list[str]) -> str:
    rest = ", ..." if len(labels) > _SHOWN else ""
    return f"levels: {{{name}: [{listed(labels[:_SHOWN])}{rest}]}}"
