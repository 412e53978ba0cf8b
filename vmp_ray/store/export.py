"""Draws as a file for other programs."""

from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from vmp_ray.errors import InputError
from vmp_ray.inference.draws.scalars import Draws, Labels, as_matrix, names_of
from vmp_ray.inference.problem import Problem
from vmp_ray.store.files import atomic, write_table


def check_destination(path: Path, suffixes: tuple[str, ...] = (".csv", ".nc")) -> None:
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"--out {path}: name a file that ends in {' or '.join(suffixes)}")


def draws_table(draws: Draws, labels: Labels | None = None) -> pd.DataFrame:
    return pd.DataFrame(as_matrix(draws, draws), columns=names_of(draws, draws, labels))


def write_draws(
    path: Path,
    draws: Draws,
    labels: Labels,
    attributes: Mapping[str, str | float],
    group: str = "posterior",
) -> None:
    """CSV with a column for each scalar, or NetCDF with a group that ArviZ reads."""
    if path.suffix.lower() == ".csv":
        write_table(path, draws_table(draws, labels))
        return
    import xarray  # slow to import, and seldom needed

    variables, labelled = {}, dict[str, Any]()
    for site, values in draws.items():
        name = _plain(site)
        own = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[name] = (["chain", "draw", *own], values[None])
        labelled |= {own[axis]: list(words) for axis, words in labels.get(site, {}).items()}
    dataset = xarray.Dataset(variables, attrs=dict(attributes))
    numbered = {name: range(size) for name, size in dataset.sizes.items()}
    dataset = dataset.assign_coords(numbered | labelled)
    with atomic(path) as partial:
        dataset.to_netcdf(partial, group=group, engine="h5netcdf")


def as_tree(groups: Mapping[str, Draws], problem: Problem, attributes: Mapping[str, Any]) -> Any:
    """ArviZ's groups as an xarray tree, in which each plate is a dimension."""
    import xarray

    def array(group: str, site: str, values: Any) -> Any:
        leading = [] if group == "observed_data" else ["chain", "draw"]
        values = values[None] if leading else values
        own = _dimensions(problem, site, values.shape[len(leading) :])
        coordinates = {name: range(n) for name, n in zip(leading, values.shape, strict=False)} | own
        return xarray.DataArray(values, coordinates, list(coordinates))

    target = problem.target
    datasets = {
        group: xarray.Dataset(
            {
                _plain(target.shown_name(site)): array(group, site, found[site])
                for site in target.outline
                if site in found
            },
            attrs=dict(attributes) | {"inference_library": "vmp-ray"},
        )
        for group, found in groups.items()
        if found
    }
    return xarray.DataTree.from_dict(datasets)


def _plain(name: str) -> str:
    return name.replace("/", ".")  # NetCDF reads a slash as a group


def _dimensions(problem: Problem, site: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """With their labels. A plate that has the name of a site, or two sizes, gives way."""
    outline, stem = problem.target.outline, _plain(problem.target.shown_name(site))
    found: list[tuple[str, Any]] = [
        (f"{stem}_dim_{n}", range(size)) for n, size in enumerate(shape)
    ]
    for plate in outline[site].plates:
        places = [(s, p) for s, own in outline.items() for p in own.plates if p.name == plate.name]
        if shape[plate.axis : plate.axis + 1] == (plate.size,) == (*{p.size for _, p in places},):
            labels = (problem.labels.get(s, {}).get(p.axis) for s, p in places)
            name = _plain(plate.name) + "_dim" * (plate.name in (*outline, "chain", "draw"))
            found[plate.axis] = name, list(next(filter(None, labels), range(plate.size)))
    return dict(found)


def write_tree(path: Path, tree: Any) -> None:
    with atomic(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def for_arviz(tree: Any) -> Any:
    """In the form that the installed ArviZ takes."""
    with suppress(metadata.PackageNotFoundError):
        if metadata.version("arviz").startswith("0."):
            import arviz

            return arviz.InferenceData(**{name: own.to_dataset() for name, own in tree.items()})
    return tree
