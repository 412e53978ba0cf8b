"""Finds how a model uses its data, by running it with one column changed at a time.

A simulated outcome must replace the real one wherever the model reads it, as when it is another
site's predictor, or its own at a lag.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.generating.handlers import Observe, forwards, is_drawn
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.replay import counted
from vmp_ray.frontends.numpyro.sites import elementwise, is_factor
from vmp_ray.inference.model.data_columns import ColumnPath, columns_of, with_columns

_FIRST_CODE, _CODE_STEP = 1000, 7  # a shifted or scaled code is then no code


class Effects(NamedTuple):
    """The sites that a change of the data reaches, with every latent held."""

    values: frozenset[str] = frozenset()  # observed sites, in their values
    laws: frozenset[str] = frozenset()  # any site, in its distribution or as a deterministic one
    reshapes: bool = False  # whether it changes a shape, or makes the model fail


class Entries(NamedTuple):
    """Where a site's values lie in a column."""

    column: ColumnPath
    places: np.ndarray  # flat indices, in the site's shape. One that a mask hides may be -1.


class Probe:
    def __init__(self, model: NumPyroModel, psi: np.ndarray) -> None:
        self.model, self.psi = model, psi
        numbers = {(n,): np.asarray(x) for n, x in model.data.items() if isinstance(x, Real)}
        arrays = {path: x for path, x in columns_of(model.data).items() if x.dtype.kind in "biuf"}
        self.columns: dict[ColumnPath, np.ndarray] = numbers | arrays
        self.sites = forwards(model, psi, {}, jax.random.key(0), arbitrary=True)
        self.latents = {name: marks.reported(x) for name, x in self.sites.items() if is_drawn(x)}
        sampled = [n for n, x in self.sites.items() if x["type"] == "sample" and not is_drawn(x)]
        self.factors = [name for name in sampled if is_factor(self.sites[name])]
        self.observed = [name for name in sampled if name not in self.factors]
        self._laws = self.laws(self.sites)
        self.effects, self.entries = cache(self._effects), cache(self._entries)

    def with_columns(self, changed: Mapping[ColumnPath, Any]) -> NumPyroModel:
        plain = {
            path: x.item() if isinstance(x, np.ndarray | np.generic) and not x.ndim else x
            for path, x in changed.items()
        }
        return self.model.with_data(with_columns(self.model.data, plain))

    def run(self, model: NumPyroModel) -> dict[str, Site] | None:
        """None if it fails, or has other sites or shapes."""
        with suppress(Exception), np.errstate(all="ignore"):
            sites = forwards(model, self.psi, self.latents, jax.random.key(0), arbitrary=True)
            if _shapes(sites) == _shapes(self.sites):
                return sites
        return None

    def laws(self, sites: Mapping[str, Site]) -> dict[str, np.ndarray]:
        """The log density of each of the real values, and the deterministic sites' values."""
        found = {}
        for name, site in sites.items():
            if site["type"] == "deterministic":
                found[name] = np.asarray(site["value"])
            else:
                with numpyro.validation_enabled(False):
                    found[name] = np.asarray(elementwise(site["fn"])[0].log_prob(self.value(name)))
        return found

    def value(self, site: str) -> np.ndarray:
        return np.asarray(self.sites[site]["value"])

    def _compared(self, model: NumPyroModel) -> Effects:
        if (sites := self.run(model)) is None:
            return Effects(reshapes=True)
        values = (n for n in self.observed if differ(sites[n]["value"], self.value(n)).any())
        laws = (n for n, x in self.laws(sites).items() if differ(x, self._laws[n]).any())
        return Effects(frozenset(values), frozenset(laws))

    def _effects(self, column: ColumnPath) -> Effects:
        """The second change may lose a category, so a shape may change with it."""
        first, second = (
            self._compared(self.with_columns({column: change(self.columns[column])}))
            for change in (_shuffled, _lowered)
        )
        return Effects(first.values | second.values, first.laws | second.laws, first.reshapes)

    def selects(self, column: ColumnPath) -> bool:
        """Whether a shape depends on its values, as with `y[y > 0]`."""
        values = self.columns[column]
        ends = (np.where(np.isnan(values), values, end(values)) for end in (np.nanmin, np.nanmax))
        return any(self.run(self.with_columns({column: x})) is None for x in ends)

    def returned_effects(self, site: str) -> Effects:
        """Of the value that its statement returns."""
        changed = Observe(self.model.function, {site: _lowered(self.value(site))})
        return self._compared(replace(self.model, function=changed))

    def sources(self, site: str) -> list[ColumnPath]:
        """The columns from which its values are made."""
        return [column for column in self.columns if site in self.effects(column).values]

    def _entries(self, site: str) -> Entries | None:
        """None unless its values are a column's, or a selection of them."""
        value = self.value(site)
        for path, column in self.columns.items():
            is_equal = column.size == value.size and not differ(column.ravel(), value.ravel()).any()
            if is_equal and site in self.effects(path).values:
                return Entries(path, np.arange(value.size).reshape(value.shape))
        return next(
            filter(None, (self._selection(site, path) for path in self.sources(site))), None
        )

    def _selection(self, site: str, path: ColumnPath) -> Entries | None:
        column = self.columns[path]
        codes = _FIRST_CODE + _CODE_STEP * np.arange(column.size).reshape(column.shape)
        if column.dtype.kind == "f":
            codes = np.where(np.isnan(column), np.nan, codes)
        if (sites := self.run(self.with_columns({path: codes}))) is None:
            return None
        places = (np.asarray(sites[site]["value"], float) - _FIRST_CODE) / _CODE_STEP
        places = np.where(np.isin(places, np.arange(column.size)), places, -1).astype(int)
        is_wrong = (places < 0) | differ(column.ravel()[places], self.value(site))
        return None if np.any(is_wrong & counted(self.sites[site])) else Entries(path, places)


def _shapes(sites: Mapping[str, Site]) -> dict[str, Any]:
    return {name: np.shape(site["value"]) for name, site in sites.items()}


def differ(one: Any, other: Any) -> np.ndarray:
    """By more than the rounding of the coarser of them."""
    is_coarse = np.float32 in (np.asarray(one).dtype, np.asarray(other).dtype)
    one, other = np.asarray(one, float), np.asarray(other, float)
    return ~np.isclose(one, other, rtol=1e-6 if is_coarse else 1e-12, atol=0, equal_nan=True)


def _is_whole(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(np.all(known == np.round(known.astype(float))))


def _shuffled(column: np.ndarray) -> np.ndarray:
    """With other values in its rows. It keeps its gaps, and one of each whole number."""
    flat, rng = column.ravel().copy(), np.random.default_rng(0)
    known = free = np.flatnonzero(np.isfinite(flat))
    if _is_whole(flat):
        free = np.delete(known, np.unique(flat[known], return_index=True)[1])
    flat[free] = flat[rng.choice(known, len(free))]
    return flat.reshape(column.shape)


def _lowered(column: np.ndarray) -> np.ndarray:
    """With every value changed, or all but the least of its whole numbers."""
    if column.dtype == bool:
        return np.array(~column)
    if not _is_whole(column):
        return column * np.random.default_rng(0).uniform(0.9, 0.99, column.shape)
    least = np.min(column, initial=np.max(np.nan_to_num(column)), where=np.isfinite(column))
    if np.any(column > least):
        return np.where(column > least, column - 1, column)
    return np.array(column - 1 if least > 0 else column + 1)
