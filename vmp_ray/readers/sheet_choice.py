"""Chooses the sheet of a workbook that holds the data, and says what that leaves out."""

import itertools
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vmp_ray.errors import doubt, note
from vmp_ray.readers import numerals
from vmp_ray.readers.header import header_index, top_rows
from vmp_ray.readers.names import simplified
from vmp_ray.readers.rows import Batch
from vmp_ray.readers.workbook import Sheet, sheets

_NAMED_ROWS = 5  # in a message


class _Candidate(NamedTuple):
    sheet: Sheet
    header_row: int
    columns: dict[str, list[str]]  # the first cells under each name

    @property
    def numeric(self) -> set[str]:
        return {name for name, cells in self.columns.items() if any(map(numerals.is_number, cells))}

    @property
    def has_rows(self) -> bool:
        return any(self.columns.values())

    def describes(self, other: "_Candidate") -> bool:
        """A codebook lists the other's names down a column, once each."""
        counts = (Counter(map(simplified, [name, *cells])) for name, cells in self.columns.items())
        described = max((sum(c[name] == 1 for name in other.columns) for c in counts), default=0)
        return described > max(len(other.columns) / 2, 1) and other.numeric != set()


def data_sheet(path: Path, names: set[str]) -> list[Batch]:
    """The first of those that have most of the names. A hidden sheet is the last resort."""
    every = sheets(path)
    candidates = [found for sheet in every if (found := _candidate(sheet, names))]
    if not candidates:
        return []

    def fitness(one: _Candidate) -> tuple[bool, ...] | tuple[int, ...]:
        shared = names & set(one.columns)
        is_data = one.has_rows and not any(one.describes(x) for x in candidates if x is not one)
        has_numbers = bool(shared & one.numeric)
        return bool(shared), has_numbers or is_data, len(shared), has_numbers, is_data

    visible = [one for one in candidates if not one.sheet.is_hidden]
    chosen, best = max(visible or candidates, key=fitness), max(candidates, key=fitness)
    if fitness(best) > fitness(chosen) and not _is_like(chosen, best, names):
        chosen = best
    if chosen.sheet.is_hidden:
        doubt(
            f"{path}: the table is read from the hidden sheet '{chosen.sheet.title}', since no "
            "other has its columns. Unhide the sheet if it holds the data"
        )
    elif chosen.sheet is not every[0]:
        note(f"{path}: the table is read from the sheet '{chosen.sheet.title}'")
    _name_other_sheets(path, chosen, [one for one in candidates if one is not chosen], names)
    _doubt_hidden_rows(path, chosen)
    return chosen.sheet.batches


def _candidate(sheet: Sheet, names: set[str]) -> _Candidate | None:
    if not (top := top_rows(sheet.batches)):
        return None
    (number, header), *body = top[header_index(top, names) :]
    columns = itertools.zip_longest(header, *(cells for _, cells in body), fillvalue="")
    return _Candidate(sheet, number, {simplified(name): cells for name, *cells in columns if name})


def _is_like(one: _Candidate, table: _Candidate, names: set[str]) -> bool:
    """Whether it has rows under most of the columns that the table is read for."""
    wanted = names & set(table.columns) or set(table.columns)
    has_numbers = bool(wanted & one.numeric) or not wanted & table.numeric
    return one.has_rows and has_numbers and 2 * len(wanted & set(one.columns)) > len(wanted)


def _name_other_sheets(
    path: Path, chosen: _Candidate, others: list[_Candidate], names: set[str]
) -> None:
    alike = [one.sheet for one in others if _is_like(one, chosen, names)]
    if titles := [repr(sheet.title) for sheet in alike if not sheet.is_hidden]:
        doubt(
            f"{path}: only the sheet '{chosen.sheet.title}' is read, but its columns are also on "
            f"{', '.join(titles)}. Put all the rows on one sheet, and hide or delete the others"
        )
    for sheet in (sheet for sheet in alike if sheet.is_hidden):
        note(f"{path}: the hidden sheet '{sheet.title}' has the same columns, and is not read")
    for one in others:
        if lost := sorted(names & one.numeric - set(chosen.columns)):
            note(
                f"{path}: '{lost[0]}' is on the sheet '{one.sheet.title}', but only one sheet is "
                "read. Save that one as a file, and list both files under data"
            )


def _doubt_hidden_rows(path: Path, chosen: _Candidate) -> None:
    filled = np.concatenate(
        [batch.below(chosen.header_row).numbers for batch in chosen.sheet.batches]
    )
    if rows := np.intersect1d(filled, chosen.sheet.hidden_rows).astype(int).tolist():
        shown = ", ".join(map(str, rows[:_NAMED_ROWS]))
        if len(rows) > _NAMED_ROWS:
            shown += f" and {len(rows) - _NAMED_ROWS:,} more"
        doubt(
            f"{path}: rows that are hidden or filtered out are read like the others ({shown}). "
            "Delete them to leave them out, or show them to keep them"
        )
