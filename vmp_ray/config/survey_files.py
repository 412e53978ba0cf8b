"""Reads a dialect survey from a folder, in the LALME authors' layout or in the tidy one."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vmp_ray.config.data import TABLE_SUFFIXES, Text, number_of, read_cells, read_rows
from vmp_ray.config.text import read_text
from vmp_ray.errors import InputError
from vmp_ray.models.dialect_data import Profile, Survey

_MATRIX, _ITEMS, _PLACES = (f"coarsen_all_items_{end}" for end in ("m.csv", "items.txt", "loc.csv"))
_FLOATING = "floating_profiles_id.txt"
_PAPERS_REGION = (350.0, 275.0, 548.0, 452.0)  # on the British national grid, in km


def read_survey(paths: Sequence[Path]) -> Survey:
    folder = paths[0]
    if len(paths) > 1 or not folder.is_dir():
        raise InputError(f"{folder}: the model dialect reads one folder, and this is not one")
    if (folder / _MATRIX).exists():
        return _authors_layout(folder)
    profiles, forms = (
        [path for suffix in TABLE_SUFFIXES if (path := folder / f"{name}{suffix}").exists()]
        for name in ("profiles", "forms")
    )
    if len(profiles) != 1 or len(forms) != 1:
        raise InputError(
            f"{folder} must hold one profiles.csv and one forms.csv (or .tsv or .xlsx), "
            f"or else {_MATRIX} and the other files of the LALME study"
        )
    return _tidy_layout(profiles[0], forms[0])


def _word(cell: Text) -> str:
    if not cell.text.strip():
        raise InputError(f"{cell.place}: the value is missing")
    return cell.text.strip()


def _rows_by_profile(cells: Sequence[Text]) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if rows.setdefault(_word(cell), row) != row:
            raise InputError(f"{cell.place}: the profile '{_word(cell)}' is given twice")
    return rows


def _row_of(cell: Text, rows: dict[str, int], listing: Path) -> int:
    if _word(cell) not in rows:
        raise InputError(f"{cell.place}: the profile '{_word(cell)}' is not in {listing.name}")
    return rows[_word(cell)]


def _flag(cell: Text) -> bool:
    if (value := number_of(*cell)) not in (0, 1):
        raise InputError(f"{cell.place}: it must be 0 or 1, not '{cell.text}'")
    return bool(value)


def _places(east: list[Text], north: list[Text], may_lack: np.ndarray) -> np.ndarray:
    places = np.array([[number_of(*cell) for cell in column] for column in (east, north)], float).T
    is_blank = np.isnan(places).all(axis=1, keepdims=True)
    for row, column in np.argwhere(~np.isfinite(places) & ~(is_blank & may_lack[:, None])):
        raise InputError(f"{(east, north)[column][row].place}: the coordinate is missing")
    return places


def _tidy_layout(profiles_path: Path, forms_path: Path) -> Survey:
    profiles = read_cells(profiles_path, ("profile", "easting", "northing"), ("floating",))
    rows = _rows_by_profile(profiles["profile"])
    is_marked = "floating" in profiles
    may_lack = np.array([*map(_flag, profiles["floating"])] if is_marked else [True] * len(rows))
    places = _places(profiles["easting"], profiles["northing"], may_lack)
    uses = read_cells(forms_path, ("profile", "item", "form"))
    forms = list(zip(map(_word, uses["item"]), map(_word, uses["form"]), strict=True))
    columns = {form: column for column, form in enumerate(sorted(set(forms)))}
    shown = np.zeros((len(rows), len(columns)), dtype=bool)
    for cell, form in zip(uses["profile"], forms, strict=True):
        shown[_row_of(cell, rows, profiles_path), columns[form]] = True
    is_floating = may_lack if is_marked else np.isnan(places[:, 0])
    return Survey(list[Profile](rows), [item for item, _ in columns], shown, places, is_floating)


def _entries(path: Path) -> list[Text]:
    """Of a file that is one comma-separated list."""
    cells = (cell for row in csv.reader(read_text(path).splitlines()) for cell in row)
    return [Text(cell, f"{path}, entry {number}") for number, cell in enumerate(cells, 1)]


def _authors_layout(folder: Path) -> Survey:
    """Forms go by position, since spellings repeat, and one is empty and another is `NA`."""
    path = folder / _MATRIX
    (_, header), *lines = read_rows(path)
    rows = _rows_by_profile([Text(name, f"{path}, header") for name in header[1:]])
    shown = [
        [
            _flag(Text(cell, f"{path}, row {number}, column '{name}'"))
            for name, cell in zip(rows, line[1:], strict=False)
        ]
        for number, line in lines
    ]
    items = list(map(_word, _entries(folder / _ITEMS)))
    if len(items) != len(shown):
        raise InputError(
            f"{folder / _ITEMS} names the items of {len(items)} forms, and {path} has {len(shown)}"
        )
    is_floating = np.zeros(len(rows), dtype=bool)
    is_floating[[_row_of(cell, rows, path) for cell in _entries(folder / _FLOATING)]] = True

    table = read_cells(folder / _PLACES, ("lp", "easting", "northing"))
    _rows_by_profile(table["lp"])
    listed = [_row_of(cell, rows, path) for cell in table["lp"]]
    places = np.full((len(rows), 2), np.nan)
    places[listed] = _places(table["easting"], table["northing"], is_floating[listed])
    for row in np.flatnonzero(np.isnan(places[:, 0]) & ~is_floating):
        raise InputError(f"{folder / _PLACES} has no place for the anchor '{list(rows)[row]}'")
    return Survey(
        list[Profile](rows), items, np.array(shown).T, places, is_floating, _PAPERS_REGION
    )
