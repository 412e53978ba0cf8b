"""Draws as a file for other programs."""

import io
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError, note
from vmp_ray.inference.draws.scalars import Draws, Labels, as_matrix, names_of
from vmp_ray.inference.model.data_columns import columns_of
from vmp_ray.inference.problem import Problem
from vmp_ray.store.files import atomic, write_table
from vmp_ray.store.masked_points import without_masked_points


class Exported(NamedTuple):
    groups: dict[str, Draws]  # ArviZ's, by the sites' own names
    kept: Draws  # for each observed site and factor, which values no mask hides
    completed_by: dict[str, tuple[str, ...]]  # the terms that hold the rest of a site's likelihood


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
        axes = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[name] = (["chain", "draw", *axes], values[None])
        labelled |= {axes[axis]: list(words) for axis, words in labels.get(site, {}).items()}
    dataset = xarray.Dataset(variables, attrs=dict(attributes))
    numbered = {name: range(size) for name, size in dataset.sizes.items()}
    dataset = dataset.assign_coords(numbered | labelled)
    write_tree(path, xarray.DataTree.from_dict({group: dataset}))


def as_tree(exported: Exported, problem: Problem, attributes: Mapping[str, Any]) -> Any:
    """ArviZ's groups as an xarray tree, in which each plate is a dimension."""
    import xarray

    def array(group: str, site: str, values: Any) -> Any:
        leading = [] if group == "observed_data" else ["chain", "draw"]
        values = values[None] if leading else values
        dimensions = _dimensions(problem, site, values.shape[len(leading) :])
        coordinates = {name: range(n) for name, n in zip(leading, values.shape, strict=False)}
        coordinates |= dimensions
        return xarray.DataArray(values, coordinates, list(coordinates))

    def shown(site: str) -> str:
        return _plain(problem.target.outline[site].shown_name)

    outline = problem.target.outline
    groups = {
        group: {shown(site): array(group, site, found[site]) for site in outline if site in found}
        for group, found in exported.groups.items()
    }
    kept = {shown(site): _kept(exported, problem, site) for site in exported.kept}
    logs = groups["log_likelihood"]
    for site, terms in exported.completed_by.items():
        name, others = shown(site), [*map(shown, terms)]
        is_by_point = terms and all(logs[other].shape == logs[name].shape for other in others)
        if is_by_point and not kept[name].all():
            whole = "_and_".join([name, *others])
            logs[whole] = logs[name] + sum(logs[other].values for other in others)
            kept[whole] = logs[whole].values.any(axis=(0, 1))
            note(
                f"Note: for LOO, '{whole}' has the whole log likelihood of each point of '{name}'."
            )
    facts = dict(attributes) | {"inference_library": "vmp-ray"}
    datasets = {
        group: xarray.Dataset(arrays, attrs=dict(facts))
        for group, arrays in without_masked_points(groups, kept).items()
        if arrays
    }
    return xarray.DataTree.from_dict(datasets)


def _kept(exported: Exported, problem: Problem, site: str) -> np.ndarray:
    """With an axis for each of its values'. A factor may mask its rows by giving them 0."""
    logs, mask = exported.groups["log_likelihood"][site], exported.kept[site]
    if not problem.target.outline[site].is_factor:
        axes = max(logs.ndim - 1, exported.groups["observed_data"][site].ndim)
        return mask.reshape((1,) * (axes - mask.ndim) + mask.shape)
    counts = np.asarray(logs.any(axis=0))
    lengths = {len(column) for column in columns_of(problem.target.model.data).values()}
    is_by_row = counts.any() and not lengths.isdisjoint(counts.shape)
    return counts if is_by_row or not mask.all() else np.ones_like(counts)


def _plain(name: str) -> str:
    return name.replace("/", ".")  # NetCDF reads a slash as a group


def _dimensions(problem: Problem, site: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """With their labels. A plate that has the name of a site, or two sizes, gives way."""
    outline, stem = problem.target.outline, _plain(problem.target.outline[site].shown_name)
    found: list[tuple[str, Any]] = [
        (f"{stem}_dim_{n}", range(size)) for n, size in enumerate(shape)
    ]
    for plate in outline[site].plates:
        places = [
            (s, p) for s, entry in outline.items() for p in entry.plates if p.name == plate.name
        ]
        if shape[plate.axis : plate.axis + 1] == (plate.size,) == (*{p.size for _, p in places},):
            labels = (problem.labels.get(s, {}).get(p.axis) for s, p in places)
            name = _plain(plate.name)
            if plate.name in (*outline, "chain", "draw"):
                name += "_dim"
            found[plate.axis] = name, list(next(filter(None, labels), range(plate.size)))
    return dict(found)


def write_tree(path: Path, tree: Any) -> None:
    """By way of memory, since HDF5 crashes the process if one of its own writes fails."""
    tree.to_netcdf(image := io.BytesIO(), engine="h5netcdf")
    with atomic(path) as partial:
        partial.write_bytes(image.getbuffer())


def for_arviz(tree: Any) -> Any:
    """In the form that the installed ArviZ takes."""
    with suppress(metadata.PackageNotFoundError):
        if metadata.version("arviz").startswith("0."):
            import arviz

            return arviz.InferenceData(**{name: group.to_dataset() for name, group in tree.items()})
    return tree
