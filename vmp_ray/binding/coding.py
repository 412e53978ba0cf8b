"""Data as the numbers that a run stores, with what it takes to give them to the model."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.model.left_out import Grouping
from vmp_ray.inference.model.upstream import Upstream
from vmp_ray.readers.data import Entry

Spelling = Literal["text", "category"]


@dataclass(frozen=True)
class Coding:
    """The columns of a table that the model takes whole are named `ARGUMENT/COLUMN`."""

    labels: dict[str, list[str]] = field(default_factory=dict)  # behind the codes of each text
    spelled: dict[str, Spelling] = field(default_factory=dict)  # which the model gets as words
    table: str | None = None  # the argument that takes the whole table
    is_frame: bool = False  # or else it is a dict


@dataclass(frozen=True)
class Data:
    values: Mapping[str, Any]
    coding: Coding = field(default_factory=Coding)
    index: Any = None  # of a frame that was given in memory
    matrices: Mapping[str, list[str]] = field(default_factory=dict)  # the columns of each
    # By column, the labels behind the 0 and 1 of a text in a matrix of numbers.
    binary: Mapping[str, list[str]] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()  # about how the files were read
    settled: frozenset[str] = frozenset()  # the text whose labels have a known order
    groups: Grouping | None = None  # by the column under leave_out
    unread: tuple[Entry, ...] = ()  # the other columns, which only a fit in Python keeps
    upstream: Upstream | None = None  # whose first row is among the values

    @property
    def coded(self) -> list[str]:
        """The text that the model gets as codes."""
        return [name for name in self.coding.labels if name not in self.coding.spelled]

    def sharing_labels(self) -> list[list[str]]:
        """Those columns, with any that have the same codes together."""
        groups = defaultdict(list)
        for name in self.coded:
            groups[tuple(self.coding.labels[name])].append(name)
        return list(groups.values())

    def column_name(self, name: str) -> str:
        return name.removeprefix(f"{self.coding.table}/")

    def arguments(self) -> dict[str, Any]:
        coding, prefix = self.coding, f"{self.coding.table}/"
        values = {name: self._spelled(name) for name in self.values}
        if not coding.table:
            return values
        in_table = [name for name in values if name.startswith(prefix)]
        table: Any = {name.removeprefix(prefix): values.pop(name) for name in in_table}
        if coding.is_frame:
            table = pd.DataFrame(table, index=self.index)
        return values | {coding.table: table}

    def category(self, name: str) -> pd.Categorical:
        codes = np.nan_to_num(self.values[name], nan=-1).astype(int).ravel()
        return pd.Categorical.from_codes(codes, self.coding.labels[name])

    def _spelled(self, name: str) -> Any:
        if not (spelling := self.coding.spelled.get(name)):
            return self.values[name]
        labels = self.category(name)
        if spelling == "category":
            return labels
        words = np.asarray(labels, dtype=object if labels.isna().any() else str)
        return words.reshape(self.values[name].shape)

    def having(self, name: str, value: Any, spelling: Spelling | None = None) -> "Data":
        """A pandas category becomes its codes, with NaN for a gap."""
        coding = self.coding
        if isinstance(value, pd.Categorical):
            coding = replace(
                coding, labels=coding.labels | {name: list(map(str, value.categories))}
            )
            value = codes_of(value)
        changed = replace(self, values={**self.values, name: value}, coding=coding)
        return changed.spelling(name, spelling)

    def relabelled(self, name: str, labels: Sequence[str]) -> "Data":
        """With codes that follow these labels, which include all that it has."""
        codes = codes_of(self.category(name).set_categories(labels))
        coding = replace(self.coding, labels=self.coding.labels | {name: list(labels)})
        values = {**self.values, name: codes.reshape(np.shape(self.values[name]))}
        return replace(self, values=values, coding=coding)

    def settling(self, names: Iterable[str]) -> "Data":
        return replace(self, settled=self.settled.union(names))

    def dated(self, name: str, dates: np.ndarray) -> "Data":
        """With a date in place of each label."""
        values = np.append(dates, np.datetime64("NaT"))[self.category(name).codes]
        labels = {key: words for key, words in self.coding.labels.items() if key != name}
        changed = replace(self, coding=replace(self.coding, labels=labels))
        return changed.having(name, values.reshape(np.shape(self.values[name])))

    def spelling(self, name: str, spelling: Spelling | None) -> "Data":
        spelled = {key: x for key, x in (self.coding.spelled | {name: spelling}).items() if x}
        return replace(self, coding=replace(self.coding, spelled=spelled))


def codes_of(labels: pd.Categorical) -> np.ndarray:
    codes = labels.codes.astype(np.int64)
    return np.where(codes < 0, np.nan, codes) if np.any(codes < 0) else codes


def respelled(words: pd.Categorical, labels: Sequence[str]) -> pd.Categorical:
    """Unicode has two ways to write an accent, which look alike and are one label.

    Each is written as it is among the labels, or else as its first category is.
    """
    usual: dict[str, str] = {}
    for word in (*labels, *words.categories):
        usual.setdefault(normalize("NFC", word), word)
    known = set(labels)
    kept = pd.Index([x if x in known else usual[normalize("NFC", x)] for x in words.categories])
    if kept.equals(words.categories):
        return words
    codes, categories = pd.factorize(kept)
    return pd.Categorical.from_codes(np.append(codes, -1)[words.codes], categories, words.ordered)


def recoded(words: pd.Categorical, labels: list[str], name: str, remedy: str = "") -> np.ndarray:
    """With the codes that these labels had in a fit."""
    words = respelled(words, labels).remove_unused_categories()
    unseen = words.categories.difference(labels)
    if len(unseen):
        word = unseen[0]
        raise InputError(
            f"'{name}' has the label {word[:60]!r}, which the fit never saw. "
            + suggest(word, labels[:200])
            + remedy
        )
    return codes_of(words.set_categories(labels))
