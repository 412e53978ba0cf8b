"""Gives the model the dates or the words of a text column, where it reads what they say.

It may run on their codes all the same: pandas takes a code for a nanosecond of 1970.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.errors import InputError, doubt, note
from vmp_ray.readers import dates


def with_contents(data: Data, rehearsal: Rehearsal) -> Data:
    for names in data.sharing_labels():
        for name in names:
            if found := dates.readings(data.coding.labels[name]):
                data = _of_dates(data, name, names, found, rehearsal)
            else:
                data = _of_words(data, name, rehearsal)
    return data


def doubt_unused_levels(
    data: Data, levels: Mapping[str, Sequence[str]], rehearsal: Rehearsal
) -> None:
    """A model that gets the words may sort them itself."""
    for name in data.coding.spelled:
        labels = data.coding.labels[name]
        if tuple(labels) not in levels.values() or labels == sorted(labels):
            continue
        if rehearsal.symmetry(data).is_same_with(data.relabelled(name, sorted(labels))):
            doubt(
                f"the order under levels has no effect on '{data.column_name(name)}', since the "
                "model reads its words and makes any codes itself. Let it take the column as an "
                "argument and use the codes, or if its own order is right, sort those levels"
            )


def _of_words(data: Data, name: str, rehearsal: Rehearsal) -> Data:
    """Only if the codes tell the model nothing, as when it compares each with "yes"."""
    words, symmetry = data.spelling(name, "text"), rehearsal.symmetry(data)
    if rehearsal.attempt(words).error:
        return data
    is_lost = not symmetry.is_defined or symmetry.axes_following([name]) == set()
    if is_lost and rehearsal.symmetry(words).is_defined and not symmetry.is_same_with(words):
        return words
    return data


def _of_dates(
    data: Data, name: str, sharing: list[str], found: list[dates.Dates], rehearsal: Rehearsal
) -> Data:
    labels, dated = data.coding.labels[name], data.dated(name, found[0].values)
    symmetry, takes_dates = rehearsal.symmetry(data), not rehearsal.attempt(dated).error
    axes = symmetry.axes_following([other for other in sharing if other in data.coded])
    if axes:  # they name groups
        return data
    readings = (data.dated(name, each.values) for each in found)
    if axes is not None and takes_dates and all(map(symmetry.is_same_with, readings)):
        return data  # they name rows
    if takes_dates:
        if len(found) > 1:
            raise InputError(dates.ambiguity(name, labels, found))
        first, last = found[0].values.min(), found[0].values.max()
        note(f"Note: '{name}' is read as dates, from {first} to {last}.")
        return dated
    if axes is not None or name in data.settled:
        return _of_words(data, name, rehearsal)
    orders = [[labels[code] for code in np.argsort(each.values, kind="stable")] for each in found]
    if rehearsal.is_index(data, name):
        if orders[0] != orders[-1]:
            return data
        return data.relabelled(name, orders[0]).settling([name])
    if labels not in orders or labels[0][0].isdigit():
        raise InputError(
            f"'{name}' holds dates, and the model uses it as a number. Count the days in the "
            f"model, as in ({name} - np.datetime64('{found[0].values.min()}')) / "
            "np.timedelta64(1, 'D'), or in the table"
        )
    return data
