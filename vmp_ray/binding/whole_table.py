"""Gives the whole table to a model that takes one: as a pandas frame, or as a dict of arrays."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import IN_MEMORY, Columns
from vmp_ray.errors import InputError, collected_doubts
from vmp_ray.readers.data import Entry
from vmp_ray.readers.dates import as_dates
from vmp_ray.readers.table import Column, Gap

_PROBED = 100  # columns; each takes one trace of the model, so in a wider table all count as read


def with_whole_table(
    data: Data, argument: str, columns: Columns, rehearsal: Rehearsal
) -> Data | Exception | None:
    """None unless the model reads its columns by name. The error, if one that it names is absent.

    A model that wants one array would take a frame without complaint, and fit the wrong data.
    """
    is_frame = all(isinstance(entry.content, Column | pd.Series) for entry in columns.entries)
    if is_frame:
        is_frame = len({len(_cells(entry)) for entry in columns.entries}) == 1
    first = columns.entries[0].content
    index = first.index if is_frame and columns.where == IN_MEMORY else None
    data = replace(
        data, coding=replace(data.coding, table=argument, is_frame=is_frame), index=index
    )
    for entry in columns.entries:
        is_category = isinstance(getattr(entry.content, "dtype", None), pd.CategoricalDtype)
        value = _leniently(columns, entry)
        if columns.has_known_order(entry):
            is_category = True
            data = data.settling([f"{argument}/{entry.name}"])
        spelling: Any = None
        if isinstance(value, pd.Categorical):
            spelling = "category" if is_category else "text"
        if value is not None:
            data = data.having(f"{argument}/{entry.name}", value, spelling)
    data = rehearsal.adapted(data)
    usual = rehearsal.attempt(data)
    if isinstance(usual.error, KeyError):
        return usual.error

    def reads(entries: list[Entry]) -> bool:
        attempt = rehearsal.attempt(_renamed(data, {f"{argument}/{e.name}" for e in entries}))
        is_lookup = isinstance(attempt.error, KeyError | AttributeError)
        return attempt.statements < usual.statements or (
            is_lookup and str(attempt.error) != str(usual.error)
        )

    if not reads(list(columns.entries)):
        return None
    for entry in columns.entries:
        is_sound = _is_sound(columns, entry)
        if (is_sound and len(columns.entries) > _PROBED) or reads([entry]):
            columns.mark_read([entry.name])
            if not is_sound or isinstance(entry.content, Column):
                columns.values(entry)  # for its error or its doubts
    return data


def _cells(entry: Entry) -> Any:
    return entry.content.cells if isinstance(entry.content, Column) else entry.content


def _is_sound(columns: Columns, entry: Entry) -> bool:
    """A column that is neither numbers nor labels, such as dates, is left to pandas."""
    try:
        with collected_doubts():
            columns.parsed(entry, gaps=columns.allows_gaps(entry))
    except InputError as error:
        return not (isinstance(entry.content, Column) or isinstance(error, Gap))
    return True


def _leniently(columns: Columns, entry: Entry) -> Any:
    """Whatever is wrong with a column matters only if the model reads it."""
    for gaps in (columns.allows_gaps(entry), True):
        with suppress(InputError), collected_doubts():
            return columns.parsed(entry, gaps=gaps)
    if entry.source == IN_MEMORY:
        return entry.content
    if isinstance(entry.content, Column):
        return np.full(len(entry.content.cells), np.nan)
    return as_dates(entry.content)


def _renamed(data: Data, names: set[str]) -> Data:
    def moved(entries: Any) -> dict[str, Any]:
        return {f"{name} (renamed)" if name in names else name: x for name, x in entries.items()}

    coding = replace(
        data.coding, labels=moved(data.coding.labels), spelled=moved(data.coding.spelled)
    )
    return replace(data, values=moved(data.values), coding=coding)
