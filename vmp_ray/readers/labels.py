"""Notices cells that a column of text would pass off as labels: errors and amounts."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError, doubt
from vmp_ray.readers import numerals
from vmp_ray.readers.levels import levels_entry

# As Excel writes them in any language, as LibreOffice does, and a column too narrow for its number.
_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0 _.]+[!?]|Err:\d{3}|#{3,}")
_CURRENCY = r"[A-Z]{0,2}[$¢-¥\u20a0-\u20c0]"
_BEFORE = rf"[-(]?(?:{_CURRENCY}|[A-Z]{{3}} |[<>≤≥~]=?)?\s?-?"
_AFTER = rf"\s?(?:{_CURRENCY}|[-%*?†)])*| [^\W\d]{{1,3}}"  # accounts write -5 as (5) or 5-
_AMOUNT = re.compile(rf"{_BEFORE}\d[\d.,]*(?: \d[\d.,]*)*(?:{_AFTER})")
_FEW = 12  # labels; more amounts than this are seldom meant as groups


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def error_problem(cell: str) -> str:
    return f"{cell!r} is a spreadsheet's error, not a value. Mend its formula, or empty the cell"


def check_label_cells(
    labels: pd.Categorical, name: str, place: Callable[[int], str], *, is_category: bool = False
) -> None:
    """`place` says where a row of this column is. A pandas category says that it holds labels."""
    uses = np.bincount(labels.codes + 1, minlength=len(labels.categories) + 1)[1:]
    counts = {word: n for word, n in zip(labels.categories.tolist(), uses, strict=True) if n}

    def where(word: str) -> str:
        return place(int(np.argmax(labels == word)))

    if error := next(filter(is_error, counts), None):
        raise InputError(f"{where(error)}: {error_problem(error)}")
    if is_category or not (words := [word for word in counts if not numerals.is_number(word)]):
        return
    remedy = f"If they are labels, write {levels_entry(name, list(counts))}"
    amounts = [word for word in words if _AMOUNT.fullmatch(word)]
    if 2 * len(amounts) > len(words) and len(counts) > _FEW:
        doubt(
            f"{where(amounts[0])}: {amounts[0][:60]!r} is not a plain number, so the column is "
            f"read as {len(counts):,} labels. Write only digits, a decimal mark and a leading "
            f"minus. {remedy}"
        )
    elif 2 * sum(counts[word] for word in words) < uses.sum():
        doubt(
            f"{where(words[0])}: {words[0][:60]!r} is not a number, so the column is read as "
            f"labels, though most of its cells are numbers. Mend or empty such cells. {remedy}"
        )
