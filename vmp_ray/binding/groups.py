"""Makes the codes of a column follow a table that has one row for each of its labels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import listed, row_labels
from vmp_ray.errors import InputError, note, suggest
from vmp_ray.readers.data import Entry, as_labels


class _Key(NamedTuple):
    """The labels of a table's rows."""

    name: str
    labels: list[str]


def following_tables(
    data: Data, entries: Sequence[Entry], rehearsal: Rehearsal, *, is_one_table: bool
) -> Data:
    """Where the model treats the labels alike, their codes stay as they are."""
    lengths = {size for value in data.values.values() for size in np.shape(value)}
    for names in data.sharing_labels():
        labels = data.coding.labels[names[0]]
        keys = [key for key in _keys(data, entries, labels) if len(key.labels) in lengths]
        if not is_one_table:
            keys = _of_other_tables(keys, data, names)
        if keys and rehearsal.symmetry(data).axes_following(names) is None:
            data = _following(data, names, keys, rehearsal)
    return data


def _keys(data: Data, entries: Sequence[Entry], labels: list[str]) -> Iterator[_Key]:
    """Those that have most of these labels."""
    keys = [_Key(f"the columns of '{name}'", heads) for name, heads in data.matrices.items()]
    for entry in entries:
        index = entry.content.index if isinstance(entry.content, pd.Series) else None
        if index is not None and index.is_unique and as_labels(index) is not None:
            keys.append(_Key(f"the index of {entry.label}", list(index)))
        if (found := row_labels(entry, labels)) is not None:
            keys.append(_Key(entry.label, found))
    return (key for key in keys if 2 * len({*labels} & {*key.labels}) > len(labels))


def _of_other_tables(keys: list[_Key], data: Data, names: list[str]) -> list[_Key]:
    """A column that never repeats is a key itself, which says nothing of another table's order."""
    columns = [data.category(name) for name in names]
    if not all(column.value_counts().max() == 1 for column in columns):
        return keys
    others = list(keys)
    for column in columns:
        if same := [key for key in others if key.labels == list(column)]:
            others.remove(same[0])
    return others


def _following(data: Data, names: list[str], keys: list[_Key], rehearsal: Rehearsal) -> Data:
    used = {label for name in names for label in data.category(name).dropna().unique()}
    is_given = bool(data.settled & {*names})
    if not (whole := [key for key in keys if used <= set(key.labels)]):
        if not is_given and any(rehearsal.is_index(data, name) for name in names):
            raise _no_row(names, min(used - set(keys[0].labels)), keys[0])
        return data
    key, followed = whole[0], data
    for name in names:
        followed = followed.relabelled(name, key.labels)
    # Otherwise the order matters in itself too, and the table's may not be the one that is meant.
    is_explained = rehearsal.symmetry(followed).axes_following(names, with_rows=True) is not None
    looks_up = any(
        len(data.values[name]) != len(key.labels) and rehearsal.is_index(followed, name)
        for name in names
    )
    if not is_explained and (is_given or not looks_up):
        return data
    rivals = [_Key("its levels or its category", data.coding.labels[names[0]])] if is_given else []
    for other in (*rivals, *whole):
        if other.labels != key.labels[: len(other.labels)]:
            raise InputError(
                f"the labels of {listed(names)} have one order in {key.name} and another in "
                f"{other.name}, and the model matches them by position. Give them one order"
            )
    note(f"Note: the codes of {listed(names)} follow the order of {key.name}.")
    return followed.settling(names) if is_explained else followed


def _no_row(names: list[str], label: str, key: _Key) -> InputError:
    return InputError(
        f"{listed(names)} has the label {label[:60]!r}, which is not in {key.name}, so the model "
        f"has no row of that table for it. {suggest(label, key.labels[:200])}"
    )
