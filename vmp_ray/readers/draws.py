"""Reads posterior draws: ArviZ's NetCDF, Stan's CSV, and tables or arrays with a row for each."""

import io
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmp_ray import limits
from vmp_ray.errors import InputError
from vmp_ray.readers.data import Entry, entries_of

IN_MEMORY = "the upstream draws"
_COUNTERS = re.compile(r"\.?(chain|draw|iteration)|Unnamed: \d+|.*__|")
_WEIGHTS = ".log_weight", "log_weight"
_IMPUTATION = ".imp", "_imputation_", "_mi_m"  # of mice, SAS and Stata
_ELEMENT = re.compile(r"([^\[]+)\[(.+)\]|(.+?)\.(\d+(?:\.\d+)*)", re.DOTALL)
_STAN_SETTING = re.compile(r"^#\s*(\w+) ?= ?(\w+)", re.MULTILINE)


class ReadDraws(NamedTuple):
    source: str
    values: dict[str, np.ndarray]  # with the rows along the first axis
    labels: dict[str, dict[int, list[str]]]  # by variable, and by axis of one draw
    unusable: dict[str, str]  # why, of each other variable


def read_draws(sources: Sequence[Any]) -> ReadDraws:
    """Several sources are chains of one fit."""
    first, *others = parts = list(map(_one, sources))
    unusable = {name: why for part in parts for name, why in part.unusable.items()}
    for part in others:
        for name in sorted((first.values.keys() | part.values.keys()) - unusable.keys()):
            if _form(first, name) != _form(part, name):
                raise InputError(
                    f"upstream: {first.source} and {part.source} differ in '{name}', which each "
                    "needs with the same shape and labels"
                )
    names = [name for name in first.values if name not in unusable]
    values = {name: np.concatenate([part.values[name] for part in parts]) for name in names}
    return ReadDraws(", ".join(part.source for part in parts), values, first.labels, unusable)


def labelled_draws(source: str, draws: Mapping[str, Any], labels: Mapping[str, Any]) -> ReadDraws:
    found = _of_entries(source, [Entry(source, name, x) for name, x in draws.items()])
    known = {name: {n: list(words) for n, words in axes.items()} for name, axes in labels.items()}
    return found._replace(labels=found.labels | known)


def _form(draws: ReadDraws, name: str) -> Any:
    return name in draws.values and (draws.values[name].shape[1:], draws.labels.get(name))


def _one(source: Any) -> ReadDraws:
    if isinstance(source, ReadDraws):
        return source
    if isinstance(source, str | os.PathLike):
        return _of_file(Path(source).expanduser())
    if type(source).__module__.startswith(("xarray", "arviz")):
        return _of_tree(IN_MEMORY, source)
    if not isinstance(source, Mapping | pd.DataFrame):
        raise InputError(
            "upstream must be a file, a run, ArviZ's draws, a frame or a mapping of arrays, not "
            + type(source).__name__
        )
    return _of_entries(IN_MEMORY, [Entry(IN_MEMORY, str(n), x) for n, x in source.items()])


def _of_file(path: Path) -> ReadDraws:
    if not path.is_file():
        raise InputError(f"upstream: there is no file or run {path}")
    if path.suffix.lower() == ".nc":
        import xarray  # slow to import, and seldom needed

        try:
            with xarray.open_datatree(path, engine="h5netcdf") as tree:
                return _of_tree(str(path), tree)
        except OSError as error:
            raise InputError(f"upstream: {path} is not a readable NetCDF file ({error})") from None
    with path.open("rb") as file:
        is_stan = re.match(rb"#.*(stan|Stan)", file.readline(200))
    return _of_entries(str(path), _stan_columns(path) if is_stan else entries_of(path, ()))


def _of_tree(source: str, tree: Any) -> ReadDraws:
    group = tree.posterior if "posterior" in tree else tree
    found = ReadDraws(source, {}, {}, {})
    for name, array in getattr(group, "data_vars", {}).items():
        if leading := [x for x in ("chain", "draw", "sample") if x in array.dims]:
            limits.check_reading(Path(source), array.nbytes)
            array = array.transpose(*leading, ...)
            values = array.values.reshape(-1, *array.shape[len(leading) :])
            _add(found, Entry(source, str(name), values))
            axes = [[str(x) for x in array[axis].values] for axis in array.dims[len(leading) :]]
            _label(found, str(name), axes)
    if not (found.values or found.unusable):
        raise InputError(f"upstream: {source} has no posterior group with a dimension 'draw'")
    return found


def _stan_columns(path: Path) -> list[Entry]:
    """Without the warm-up's draws, or the mean that begins a variational fit's."""
    limits.check_reading(path, 4 * path.stat().st_size)
    text = path.read_text(errors="replace")
    settings = dict(reversed(_STAN_SETTING.findall(text)))
    try:
        table = pd.read_csv(io.StringIO(text), comment="#")
    except ValueError as error:
        raise InputError(f"upstream: {path} is not a whole Stan CSV file ({error})") from None
    skipped = int(settings.get("method") == "variational")
    if settings.get("save_warmup") in ("1", "true"):
        warm_up = settings.get("num_warmup") or settings.get("warmup") or 0
        skipped = -(-int(warm_up) // int(settings.get("thin", 1)))
    return [Entry(str(path), str(name), x.to_numpy()[skipped:]) for name, x in table.items()]


def _of_entries(source: str, entries: Sequence[Entry]) -> ReadDraws:
    """Columns such as `a[1]`, `a[north]` and `a.1` are the elements of one variable."""
    found, elements = ReadDraws(source, {}, {}, {}), defaultdict[str, dict[Any, Entry]](dict)
    if index := next((x for x in entries if x.name.lower() in _IMPUTATION), None):
        return _of_stacked(source, index, entries)
    for entry in entries:
        if entry.name in _WEIGHTS:
            raise InputError(f"upstream: {entry.label} weights the rows. Resample them first")
        if parts := _ELEMENT.fullmatch(entry.name):
            words = parts[2].split(",") if parts[1] else parts[4].split(".")
            name, place = parts[1] or parts[3], tuple(word.strip() for word in words)
        else:
            name, place = entry.name, ()
        if not _COUNTERS.fullmatch(name) and elements[name].setdefault(place, entry) is not entry:
            raise InputError(f"upstream: {entry.label} is given twice")
    for name, by_place in elements.items():
        if list(by_place) == [()]:
            _add(found, by_place[()])
        else:
            _add_elements(found, name, by_place)
    return found


def _of_stacked(source: str, index: Entry, entries: Sequence[Entry]) -> ReadDraws:
    """Imputed tables, one under another. Number 0 is the original, which has the gaps."""
    numbers, found = np.asarray(index.numbers()), ReadDraws(source, {}, {}, {})
    rows = [np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers != 0])]
    if len(set(map(len, rows))) != 1:
        raise InputError(f"upstream: the tables of {index.label} must have equally many rows")
    for entry in entries:
        cells = np.asarray(entry.values(gaps=True))[np.array(rows)]
        if entry is not index and np.any((cells != cells[0]) & ~pd.isna(cells)):
            _add(found, entry._replace(content=cells))
    return found


def _numbers(found: ReadDraws, name: str, entry: Entry) -> np.ndarray | None:
    try:
        values = np.asarray(entry.numbers(gaps=True))
    except InputError as error:
        found.unusable[name] = str(error)
        return None
    if not values.ndim:
        found.unusable[name] = f"{entry.label} is one number, and not a row for each draw"
    elif not (is_finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
        found.unusable[name] = f"{entry.label} has a gap or an infinity in row {is_finite.argmin()}"
    return None if name in found.unusable else values


def _add(found: ReadDraws, entry: Entry) -> None:
    if (values := _numbers(found, entry.name, entry)) is not None:
        found.values[entry.name] = values


def _add_elements(found: ReadDraws, name: str, by_place: Mapping[tuple[str, ...], Entry]) -> None:
    if len(set(map(len, by_place))) > 1:
        found.unusable[name] = f"{found.source}: the columns of '{name}' differ in their indices"
        return
    axes = [_axis(words) for words in zip(*by_place, strict=True)]
    columns = []
    for place in itertools.product(*axes):
        if place not in by_place:
            found.unusable[name] = f"{found.source} has no column {name}[{','.join(place)}]"
            return
        if (column := _numbers(found, name, by_place[place])) is None:
            return
        columns.append(column)
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        found.unusable[name] = f"{found.source}: the columns of '{name}' differ in length"
        return
    found.values[name] = np.column_stack(columns).reshape(-1, *map(len, axes))
    _label(found, name, axes)


def _axis(words: Iterable[str]) -> list[str]:
    """Numbers that start at 0 or 1 are positions, so none may be skipped."""
    distinct = list(dict.fromkeys(words))
    if not all(map(str.isdecimal, distinct)):
        return distinct
    numbers = sorted(map(int, distinct))
    if numbers[0] > 1 or numbers[-1] > 2 * len(numbers) + 1:
        return sorted(distinct, key=int)
    return list(map(str, range(numbers[0], numbers[-1] + 1)))


def _label(found: ReadDraws, name: str, axes: Sequence[list[str]]) -> None:
    def is_counted(words: list[str]) -> bool:
        return any(words == list(map(str, range(first, first + len(words)))) for first in (0, 1))

    if labels := {axis: words for axis, words in enumerate(axes) if not is_counted(words)}:
        found.labels[name] = labels
