"""Gives each upstream variable to the argument, column or latent site of its name.

The first row stands among the data, so that it is read as any column is.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import IN_MEMORY, Columns, listed, row_labels
from vmp_ray.errors import InputError, note
from vmp_ray.frontends.numpyro import as_written, sites_named
from vmp_ray.inference.draws.scalars import Labels
from vmp_ray.inference.model.upstream import ORIGIN, ROW, Place, Upstream
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.readers.data import Entry
from vmp_ray.readers.draws import ReadDraws

_CARRIED = 2000  # values of an unread variable. A larger one is taken for a log likelihood.
_ROUNDING = 1e-4  # relative to a column's largest value


def with_first_row(
    entries: Sequence[Entry], draws: ReadDraws, wanted: Collection[str]
) -> list[Entry]:
    _refuse_unusable(draws, wanted if draws.values else draws.unusable)
    if not draws.values.keys() - {ROW}:
        raise InputError(f"upstream: {draws.source} has no variables")
    for entry in entries:
        if entry.name in draws.values and entry.name in wanted:
            _checked_cells(entry, draws.values[entry.name])
    present, source = {x.name for x in entries}, entries[0].source if entries else IN_MEMORY
    added = [Entry(source, name, None) for name in draws.values if name in {*wanted} - present]
    return [
        x._replace(content=draws.values[x.name][0]) if x.name in draws.values else x
        for x in (*entries, *added)
    ]


def placed(data: Data, draws: ReadDraws, columns: Columns) -> Data:
    """So that the model can be tried. Which variables it reads is not known yet."""
    places = list(_places(data, columns))
    _refuse_unusable(draws, [place.variable for place in places])
    values = {name: x for name, x in draws.values.items() if name != ROW}
    if ROW in draws.values:
        values.setdefault(ORIGIN, draws.values[ROW])
    return replace(data, upstream=Upstream(values, [x for x in places if x.variable in values]))


def _places(data: Data, columns: Columns) -> Iterator[Place]:
    for key in data.values:
        name = data.column_name(key)
        path = (key,) if name == key else (data.coding.table, name)
        if key in data.matrices:
            yield from (Place(x, path, n) for n, x in enumerate(data.matrices[key]))
        elif entry := columns.entry(name):
            yield Place(entry.name, path)


def settled(data: Data, draws: ReadDraws, entries: Sequence[Entry], rehearsal: Rehearsal) -> Data:
    """With the variables that are kept, in the order of the data's labels."""
    tried = data.upstream
    assert tried
    if rehearsal.attempt(data, with_densities=False).error:  # the model's checks will say why
        return data
    with precision(rehearsal.x64):
        target = as_written(rehearsal.target, data.arguments(), tried)
        replaced, others = sites_named(target, rehearsal.psi)
        latents = [name for name in target.outline.drawn if name in draws.unusable]
    _refuse_unusable(draws, latents)
    arguments = list(dict.fromkeys(place.variable for place in tried.places))
    count = _count(draws, read := [*arguments, *replaced])
    values, labels = dict(tried.values), dict(draws.labels)
    for name in read:
        values[name], labels[name] = _aligned(name, draws, data, entries, rehearsal)
    for entry in entries:
        if entry.name in arguments:
            _check_known_cells(entry, values[entry.name])
    carried = [
        name
        for name, x in values.items()
        if name not in (*read, *others) and len(x) == count and x[0].size <= _CARRIED
    ]
    _note_uses(draws, arguments, replaced, carried)
    names = {name: f"{name}_upstream" if name in others else name for name in (*read, *carried)}
    columns = dict(data.values)
    for place in tried.places:
        key = "/".join(place.path)
        values[place.variable], columns[key] = _typed(place, values[place.variable], columns[key])
    upstream = Upstream(
        {new: values[name] for name, new in names.items()},
        [place._replace(variable=names[place.variable]) for place in tried.places],
        {new: labels[name] for name, new in names.items() if labels.get(name)},
    )
    orders = [words for name in read for words in labels[name].values()]
    matched = [name for name in data.coded if data.coding.labels[name] in orders]
    return replace(data, values=columns, upstream=upstream).settling(matched)


def _refuse_unusable(draws: ReadDraws, names: Collection[str]) -> None:
    if name := next((name for name in names if name in draws.unusable), None):
        raise InputError(f"upstream: {draws.unusable[name]}")


def _count(draws: ReadDraws, read: Sequence[str]) -> int:
    if not read:
        raise InputError(
            f"upstream: the model reads nothing of {draws.source}, since it has no argument or "
            f"latent site named {listed([*draws.values, *draws.unusable]) or 'in it'}"
        )
    counts = {len(draws.values[name]): name for name in read}
    if len(counts) > 1:
        found = " and ".join(f"'{name}' has {count}" for count, name in counts.items())
        raise InputError(f"upstream: every variable needs a row for each draw, but {found}")
    if (count := min(counts)) < 2:
        raise InputError(f"upstream: '{read[0]}' has only one row. Give that as data")
    return count


def _aligned(
    name: str, draws: ReadDraws, data: Data, entries: Sequence[Entry], rehearsal: Rehearsal
) -> tuple[np.ndarray, dict[int, list[str]]]:
    values, labels = draws.values[name], dict(draws.labels.get(name, {}))
    for axis, words in labels.items():
        orders = _orders(words, data, entries, rehearsal)
        if found := next((x for x in orders if not set(words).isdisjoint(x[1])), None):
            column, labels[axis] = found
            if sorted(words) != sorted(labels[axis]):
                raise _other_labels(name, words, f"'{column}'", labels[axis])
            places = {word: place for place, word in enumerate(words)}
            values = values.take([places[word] for word in labels[axis]], axis + 1)
    return values, labels


def _orders(
    words: list[str], data: Data, entries: Sequence[Entry], rehearsal: Rehearsal
) -> Iterator[tuple[str, list[str]]]:
    """That of the codes of each index, and then that of each column which names its rows."""
    for name in data.coded:
        if rehearsal.is_index(data, name):
            yield data.column_name(name), data.coding.labels[name]
    for entry in entries:
        if labels := row_labels(entry, words):
            yield entry.name, labels


def _other_labels(name: str, words: Sequence[str], owner: str, labels: Sequence[str]) -> InputError:
    differing = sorted({*words} ^ {*labels})
    how = (
        f"only one of them has {listed(differing)}"
        if differing
        else "they differ in order or number"
    )
    return InputError(f"upstream: the labels of '{name}' are not those of {owner}: {how}")


def checked_labels(upstream: Upstream, labels: Labels) -> Labels:
    """The sites' labels, with those that only upstream has."""
    for name, axes in upstream.labels.items():
        for axis, words in axes.items():
            if list(own := labels.get(name, {}).get(axis, words)) != list(words):
                raise _other_labels(name, words, "that site", own)
    return {**labels, **upstream.labels}


def shapes_in_words(upstream: Upstream) -> list[str]:
    """Of its arguments, for a model that fails on them."""
    shapes = {x.variable: upstream.values[x.variable].shape[1:] for x in upstream.places}
    return [f"each upstream draw of '{name}' has the shape {x}" for name, x in shapes.items()]


def _checked_cells(entry: Entry, values: np.ndarray) -> np.ndarray:
    try:
        cells = entry.numbers_with_gaps()
    except InputError:
        raise InputError(f"upstream: {entry.label} is text, but its draws are numbers") from None
    if cells.shape != values.shape[1:]:
        raise InputError(
            f"upstream: each draw of '{entry.name}' has the shape {values.shape[1:]}, but "
            f"{entry.label} has the shape {cells.shape}"
        )
    return cells


def _check_known_cells(entry: Entry, values: np.ndarray) -> None:
    """A cell that no draw changes was observed, so the data must have it too."""
    cells = _checked_cells(entry, values)
    is_known = np.all(values == values[0], axis=0)
    differs = is_known & (np.abs(values[0] - cells) > _ROUNDING * np.abs(values[0] * 1.0).max())
    if differs.any():
        place = tuple(np.argwhere(differs)[0])
        raise InputError(
            f"upstream: {entry.label}{list(map(int, place))} is {cells[place]:g}, but every draw "
            f"has {values[0][place]:g} there. Put the rows of both in the same order"
        )


def _typed(place: Place, values: np.ndarray, column: object) -> tuple[np.ndarray, object]:
    """The draws in the type that the model wanted of the first, and its column with that row."""
    old = np.array(column)
    if place.column is None:
        if old.dtype.kind in "bi" and not np.array_equal(values, values.astype(old.dtype)):
            old = old.astype(float)  # only the first row was whole
        values = values.astype(old.dtype)
        return values, values[0] if old.ndim else values[0].item()
    old = old.astype(np.result_type(old, values))
    old[:, place.column] = values[0]
    return values, old


def _note_uses(
    draws: ReadDraws, arguments: Sequence[str], replaced: Sequence[str], carried: Sequence[str]
) -> None:
    uses = [f"gives the model {listed(arguments)}"] if arguments else []
    uses += [f"replaces the latent {listed(replaced)}"] if replaced else []
    note(f"Note: upstream {', and '.join(uses)}.")
    known = {*arguments, *replaced, ROW, ORIGIN}
    if unread := [name for name in (*draws.values, *draws.unusable) if name not in known]:
        dropped = [name for name in unread if name not in carried]
        fate = f" The draws will not carry {listed(dropped)}." if dropped else ""
        note(f"Note: the model does not read {listed(unread)}, in {draws.source}.{fate}")
