"""Gives each of the model's arguments its column, or its matrix of columns."""

import copy
import itertools
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.config.coding import Data, codes_of, recoded
from vmp_ray.errors import InputError, note, suggest
from vmp_ray.readers.data import Entry, as_labels, by_name, columns_of, entries_of
from vmp_ray.readers.table import Gap

IN_MEMORY = "the data"
_LISTED = 12  # names or labels in a note, which then fits in a few lines


def listed(names: Iterable[Any], most: int = _LISTED) -> str:
    """Quoted, so that no name can pass for our own words or move the terminal's cursor."""
    words = [repr(str(name)) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def given_entries(data: Any, expected: Collection[str] = ()) -> list[Entry]:
    """Of data from Python: a mapping, a pandas frame or a file's path."""
    if isinstance(data, str | os.PathLike):
        return entries_of(Path(data).expanduser(), expected)
    if not (data is None or hasattr(data, "items")):
        raise InputError(f"data must be a mapping or a pandas frame, not {type(data).__name__}")
    given = (
        columns_of(data)
        if isinstance(data, pd.DataFrame)
        else ({} if data is None else data).items()
    )
    return [Entry(IN_MEMORY, str(name), content) for name, content in given]


def named_columns(renamed: Mapping[str, Any]) -> list[str]:
    return [name for own in renamed.values() for name in ([own] if isinstance(own, str) else own)]


class Columns:
    """The entries of all the data, and a record of which have been read."""

    def __init__(
        self,
        entries: Sequence[Entry],
        missing: Sequence[str],
        renamed: Mapping[str, Any],
        fitted: Data | None = None,
    ) -> None:
        """If they are new rows, the `fitted` data give the codes."""
        self._fitted = fitted
        self.entries, self._renamed, self._read = entries, renamed, set[str]()
        self.where = ", ".join(dict.fromkeys(entry.source for entry in entries))
        self._with_gaps = {
            entry.name
            for name in missing
            for entry in (
                self._sources(name) if name in renamed else self._matching(name, "missing")
            )
        }

    @property
    def unread(self) -> list[str]:
        return [entry.name for entry in self.entries if entry.name not in self._read]

    def mark_read(self, names: Iterable[str]) -> None:
        self._read.update(names)

    def allows_gaps(self, entry: Entry) -> bool:
        return entry.name in self._with_gaps

    def data(self, wanted: Collection[str], *, and_others: bool) -> Data:
        """For the renamed arguments, and the wanted ones that have a column of their name."""
        data = Data({})
        for argument, sources in self._renamed.items():
            entries = self._sources(argument)
            if isinstance(sources, str) and not self._is_pattern(sources):
                data = self._with_column(data, argument, entries[0])
            else:
                data = self._with_matrix(data, argument, entries)
        names = [name for name in wanted if name not in self._renamed]
        entries = [e for e in self.entries if e.name in names or e.name not in self._read]
        if self.where == IN_MEMORY:  # names in code are exact
            chosen = {e.name: e for e in entries if and_others or e.name in names}
        else:
            chosen = by_name(entries, names, and_others=and_others)
        for name, entry in chosen.items():
            data = data if name in self._renamed else self._with_column(data, name, entry)
        return _coded_together(data)

    def values(self, entry: Entry) -> Any:
        self._read.add(entry.name)
        try:
            return entry.values(gaps=self.allows_gaps(entry))
        except Gap as error:
            raise Gap(
                f"{error}. If the model expects gaps, let them through as NaN with "
                f"missing: [{entry.name}]. Otherwise remove the row"
            ) from None

    def _with_column(self, data: Data, name: str, entry: Entry) -> Data:
        content = entry.content
        if entry.source != IN_MEMORY or isinstance(content, list | pd.Series | pd.Categorical):
            return data.having(name, self.values(entry))
        self._read.add(entry.name)
        if (labels := as_labels(content)) is not None:  # it is tried as it is, and then as codes
            return data.having(name, labels, "text")
        # Copied: the caller may change their array, and JAX remembers one's first precision.
        return data.having(name, copy.copy(content))

    def _with_matrix(self, data: Data, name: str, entries: list[Entry]) -> Data:
        entries = self._in_fitted_order(name, entries)
        columns = list(map(self.values, entries))
        data = replace(data, matrices={**data.matrices, name: [entry.name for entry in entries]})
        if len({np.shape(column) for column in columns}) > 1 or np.ndim(columns[0]) != 1:
            raise InputError(
                f"columns.{name}: {listed(e.name for e in entries)} are not columns of one length"
            )
        if not self._fitted:
            note(f"Note: the columns of '{name}' are {listed(entry.name for entry in entries)}.")
        texts = [column for column in columns if isinstance(column, pd.Categorical)]
        if len(texts) == len(columns):
            labels = _union([list(column.categories) for column in texts])
            codes = np.column_stack([codes_of(column.set_categories(labels)) for column in texts])
            coding = replace(data.coding, labels=data.coding.labels | {name: labels})
            return replace(data, coding=coding).having(name, codes)
        for index, (entry, column) in enumerate(zip(entries, columns, strict=True)):
            if isinstance(column, pd.Categorical) and self._fitted:
                if entry.name not in self._fitted.binary:
                    raise InputError(
                        f"the fit has no labels for '{entry.name}'. Give it as numbers"
                    )
                columns[index] = recoded(column, self._fitted.binary[entry.name], entry.name)
            elif isinstance(column, pd.Categorical):
                if len(column.categories) > 2:
                    raise InputError(
                        f"columns.{name}: '{entry.name}' is text with more than two labels, whose "
                        "codes would pass for a quantity. Give each label a column of 0 and 1"
                    )
                note(f"Note: in '{name}', '{entry.name}' is 1 for {listed(column.categories[1:])}.")
                columns[index] = codes_of(column)
                data = replace(data, binary={**data.binary, entry.name: list(column.categories)})
        return data.having(name, np.column_stack(columns))

    def _in_fitted_order(self, name: str, entries: list[Entry]) -> list[Entry]:
        """A pattern takes its columns in a file's order, and another file may have another."""
        names = self._fitted.matrices.get(name, ()) if self._fitted else ()
        return [self._matching(own, f"columns.{name}")[0] for own in names] or entries

    def _sources(self, argument: str) -> list[Entry]:
        sources = self._renamed[argument]
        names = [sources] if isinstance(sources, str) else sources
        return [entry for name in names for entry in self._matching(name, f"columns.{argument}")]

    def _is_pattern(self, name: str) -> bool:
        return "*" in name and all(entry.name != name for entry in self.entries)

    def _matching(self, name: str, key: str) -> list[Entry]:
        if self._is_pattern(name):
            pattern = re.compile(".*".join(map(re.escape, name.split("*"))), re.DOTALL)
            found = [entry for entry in self.entries if pattern.fullmatch(entry.name)]
        else:
            found = list(by_name(self.entries, [name]).values())
        if not found:
            hint = suggest(name, [entry.name for entry in self.entries])
            raise InputError(
                f"{key}: no column in {self.where or IN_MEMORY} matches '{name}'. {hint}"
            )
        return found


def _union(lists: Sequence[list[str]]) -> list[str]:
    return lists[0] if all(own == lists[0] for own in lists) else sorted(set().union(*lists))


def _coded_together(data: Data) -> Data:
    """Columns such as `home` and `away` name the same things, though either may lack a few."""
    names = [name for name in data.coding.labels if name not in data.coding.spelled]
    for pair in 2 * list(itertools.combinations(names, 2)):  # twice, for three such columns
        first, second = (data.coding.labels[name] for name in pair)
        union, common = _union([first, second]), set(first) & set(second)
        codes = [{label: code for code, label in enumerate(own)} for own in (first, second)]
        if 2 * len(common) > len(union) and any(codes[0][x] != codes[1][x] for x in common):
            note(f"Note: {listed(pair)} have most labels in common, so they share their codes.")
            for name in pair:
                shape, words = data.values[name].shape, data.category(name).set_categories(union)
                data = data.having(name, words)
                data = data.having(name, data.values[name].reshape(shape))
    return data
