"""New manuscripts for `infer`: reads their forms, and shows where they were placed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.binding.columns import IN_MEMORY, given_entries, listed
from vmp_ray.errors import InputError, note, suggest
from vmp_ray.models.atlas import figures
from vmp_ray.models.atlas.places import REGION_MASS, Marginals, SiteMap, smoothed_marginals
from vmp_ray.readers.data import Entry, by_name
from vmp_ray.readers.table import Column
from vmp_ray.reporting.html.page import write_other_page
from vmp_ray.reporting.terminal.results import plain_table

_COLUMNS = ("item", "form", "profile")
_UNNAMED, _EMPTY_SUFFIX = "new", "-"
CELLS = 48  # along each side of the map
_TEMPLATE = Path(__file__).with_name("manuscripts.html.jinja")


def read_manuscripts(data: Any, forms: Sequence[Sequence[str]]) -> tuple[list[str], np.ndarray]:
    """The profiles in the order that they first come, and which of the fit's forms each shows."""
    entries = given_entries(data, _COLUMNS)
    found = {name: _words(entry) for name, entry in by_name(entries, _COLUMNS).items()}
    where = entries[0].source if entries else IN_MEMORY
    for name in (name for name in _COLUMNS[:2] if name not in found):
        hint = suggest(name, [entry.name for entry in entries])
        raise InputError(f"a manuscript's forms need the column '{name}' in {where}. {hint}")
    profiles = found.get("profile", [_UNNAMED] * len(found["item"]))
    if len({len(profiles), *map(len, found.values())}) > 1 or not profiles or "" in profiles:
        raise InputError(f"each row of {where} needs its {', '.join(found)}")
    columns = {(item, form): column for column, (item, form) in enumerate(forms)}
    columns = {
        (item, _EMPTY_SUFFIX): n for (item, form), n in columns.items() if not form
    } | columns
    rows = {profile: row for row, profile in enumerate(dict.fromkeys(profiles))}
    shown, unknown = np.zeros((len(rows), len(forms)), dtype=np.int8), dict[str, None]()
    for profile, item, form in zip(profiles, found["item"], found["form"], strict=True):
        if (item, form) in columns:
            shown[rows[profile], columns[item, form]] = 1
        else:
            unknown[f"{item}: {form}"] = None
    for profile in (profile for profile, row in rows.items() if not shown[row].any()):
        raise InputError(
            f"the fit has none of the forms of the profile {profile!r}, so nothing places it. Its "
            f"forms include {listed((f'{item}: {form}' for item, form in forms), 3)}"
        )
    if unknown:
        note(f"Note: the fit lacks these forms, which are left out: {listed(unknown)}.")
    return list(rows), shown


def _words(entry: Entry) -> list[str]:
    if isinstance(entry.content, Column):
        return list(entry.content.cells.to_pylist())
    return ["" if pd.isna(word) else str(word).strip() for word in np.ravel(entry.content)]


def shown_places(
    site_map: SiteMap, profiles: Sequence[str], draws: np.ndarray, out: Path | None
) -> list[str]:
    """A table of the places, and a map of them beside the file of draws."""
    found = smoothed_marginals(draws, site_map.extent, CELLS)
    table = _places(site_map, profiles, found)
    if not out:
        return [plain_table(table, ": ")]
    figure, path = figures.placed(site_map, profiles, found), out.with_name(f"{out.stem}-map.html")
    write_other_page(path, _TEMPLATE, figure=figure, places=table, mapped=figures.MAX_PANELS)
    return [plain_table(table, ": "), f"Map: {path.absolute()}"]


def _places(site_map: SiteMap, profiles: Sequence[str], found: Marginals) -> pd.DataFrame:
    means, sds = site_map.in_km(found.mean), site_map.scale * found.sd
    areas, rows = site_map.scale**2 * found.areas(site_map.extent), []
    for profile, mean, sd, area, levels in zip(
        profiles, means, sds, areas, found.levels, strict=True
    ):
        cells = np.argwhere(levels <= max(REGION_MASS, levels.min()))
        corners = np.array([cells.min(axis=0), cells.max(axis=0) + 1]) / CELLS
        low, high = site_map.in_km(corners * site_map.extent)
        rows.append(
            {
                "profile": profile if profile.isprintable() else repr(profile),
                "easting (km)": f"{mean[0]:.0f} ± {sd[0]:.0f}",
                "northing (km)": f"{mean[1]:.0f} ± {sd[1]:.0f}",
                "90% region: area (km²)": f"{area:,.0f}",
                "90% region: eastings": f"{low[0]:.0f} to {high[0]:.0f}",
                "90% region: northings": f"{low[1]:.0f} to {high[1]:.0f}",
            }
        )
    return pd.DataFrame(rows)
