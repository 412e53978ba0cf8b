"""Tells a factor that is part of the likelihood from one that is a prior, by what enters it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.refusals.dependence import what_reads
from vmp_ray.frontends.numpyro.sites import Site, is_factor, log_density
from vmp_ray.inference.model.data_columns import ColumnPath, columns_of, with_columns
from vmp_ray.inference.model.priors import Observations

Data = Mapping[str, Any]


def observations_of(
    model: NumPyroModel, sites: Mapping[str, Site], given: Mapping[str, Any], psi: np.ndarray
) -> Observations:
    """A neighbours' list makes a spatial prior, but a list of winners and losers is an outcome.

    So a factor that reads only such things is a prior if some other data inform its latents.
    """
    observed = [name for name, site in sites.items() if site.get("role") == "observed"]
    factors = [name for name in observed if is_factor(sites[name])]
    reads = what_reads(model, given, psi)["density"]
    if len(observed) == 1 or not _numbers(model.data):  # the data are in the model's text
        return Observations(tuple(observed), [], [], reads)

    def values(data: Data) -> dict[str, float]:
        found = replace(model, data=data).statements(given, jnp.asarray(psi))
        return {name: float(log_density(found[name])) for name in factors}

    with np.errstate(all="ignore"):
        by_numbers, by_structure = _entered(values, model.data)
    certain = [name for name in observed if name not in factors or name in by_numbers]
    informed = {latent for name in certain for latent in reads[name]}
    priors, guessed = [], []
    for name in factors:
        if name in certain or (name in by_structure and not reads[name] & informed):
            continue
        priors.append(name)
        needs_prior = any(s.is_flat for n, s in model.outline.items() if n in reads[name])
        if name in by_structure and not needs_prior:
            guessed.append(name)
    if len(priors) == len(observed):  # the data that they read are in the model's text
        priors = []
    return Observations(tuple(n for n in observed if n not in priors), priors, guessed, reads)


def _entered(values: Callable[[Data], dict[str, float]], data: Data) -> tuple[set[str], set[str]]:
    """The factors that an array of numbers enters, and those that an index or a graph does."""
    usual, by_numbers, by_structure = values(data), set[str](), set[str]()

    def changed_by(path: ColumnPath, other: np.ndarray) -> set[str] | None:
        try:
            found = values(with_columns(data, {path: other}))
        except Exception:
            return None
        return {name for name in usual if found[name] != usual[name]}

    for path, array in _numbers(data).items():
        is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
        changes = [found for x in _moved(array) if (found := changed_by(path, x)) is not None]
        if changes:
            (by_structure if is_square else by_numbers).update(*changes)
        elif array.ndim:  # the model needs its whole numbers
            found = changed_by(path, np.roll(array, 1, axis=0))
            by_structure |= set(usual) if found is None else found
    return by_numbers, by_structure


def _moved(array: np.ndarray) -> list[np.ndarray]:
    """A little, and then past any threshold within its range."""
    if array.dtype == bool:
        return [~array]
    reach = 0.5 + 2 * np.max(np.abs(array), where=np.isfinite(array), initial=0)
    return [0.99 * array + 0.003, array + reach, array - reach]


def _numbers(data: Data) -> dict[ColumnPath, np.ndarray]:
    """A lone number may be an observation too."""
    lone = {(name,): np.asarray(x) for name, x in data.items() if isinstance(x, Real)}
    return {path: x for path, x in (columns_of(data) | lone).items() if x.dtype.kind in "biuf"}
