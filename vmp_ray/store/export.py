"""Draws as a file for other programs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from vmp_ray.errors import InputError
from vmp_ray.inference.draws.scalars import Draws, Labels, as_matrix, names_of
from vmp_ray.store.files import atomic, write_table


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".nc") or path.is_dir():
        raise InputError(f"--out {path}: name a file that ends in .csv or .nc")


def draws_table(draws: Draws, labels: Labels | None = None) -> pd.DataFrame:
    return pd.DataFrame(as_matrix(draws, draws), columns=names_of(draws, draws, labels))


def write_draws(
    path: Path, draws: Draws, labels: Labels, attributes: Mapping[str, str | float]
) -> None:
    """CSV with a column for each scalar, or NetCDF with the `posterior` group that ArviZ reads."""
    if path.suffix.lower() == ".csv":
        write_table(path, draws_table(draws, labels))
        return
    import xarray  # slow to import, and seldom needed

    variables, labelled = {}, dict[str, Any]()
    for site, values in draws.items():
        name = site.replace("/", ".")  # NetCDF reads a slash as a group
        own = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[name] = (["chain", "draw", *own], values[None])
        labelled |= {own[axis]: list(words) for axis, words in labels.get(site, {}).items()}
    dataset = xarray.Dataset(variables, attrs=dict(attributes))
    numbered = {name: range(size) for name, size in dataset.sizes.items()}
    dataset = dataset.assign_coords(numbered | labelled)
    with atomic(path) as partial:
        dataset.to_netcdf(partial, group="posterior", engine="h5netcdf")
