"""Finds the form in which a model wants its data, by trying it.

A file cannot say that `3.0` is an index, that 0 and 1 are a mask, or what text should become.
The data are changed only if the model fails on them as they were read.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from vmp_ray.binding.coding import Data, Spelling
from vmp_ray.binding.symmetry import Symmetry
from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import as_written, progress
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.readers import dates

_PAIRED = 12  # changes that are also tried two at a time, which takes the square of this

Change = Callable[[Data], Data]


class Attempt(NamedTuple):
    statements: float  # that ran, or infinity if they all did
    error: Exception | None

    @property
    def wants_mask(self) -> bool:
        """An index of 0 and 1 would mean something else as a mask, so that needs NumPyro's word."""
        return "mask" in str(self.error) and "bool" in str(self.error)

    @property
    def progress(self) -> tuple[float, bool]:
        """A mask is checked as its handler is made, which is not a statement."""
        return self.statements, not self.wants_mask


@dataclass
class Rehearsal:
    """Traces the model, as training will, with other data."""

    target: Target
    psi: np.ndarray
    x64: bool
    _symmetry: Symmetry | None = field(default=None, init=False)

    def symmetry(self, data: Data) -> Symmetry:
        """The last is kept, since each compiles the model and most callers have the same data."""
        if self._symmetry is None or not self._symmetry.is_of(data):
            self._symmetry = Symmetry(self.target, self.psi, self.x64, data)
        return self._symmetry

    def attempt(self, data: Data, *, with_densities: bool = True) -> Attempt:
        target = as_written(self.target, data.arguments(), data.upstream)
        with precision(self.x64), warnings.catch_warnings(action="ignore"):
            return Attempt(*progress(target, with_densities=with_densities))

    def adapted(self, data: Data) -> Data:
        """With the fewest changes that let the model get furthest."""
        best = self.attempt(data)
        while best.error and not isinstance(best.error, InputError):
            for changes in _combinations(list(_changes(data, best.wants_mask))):
                changed = data
                for change in changes:
                    changed = change(changed)
                if (attempt := self.attempt(changed)).progress > best.progress:
                    data, best = changed, attempt
                    break
            else:
                break
        return data

    def is_index(self, data: Data, name: str) -> bool:
        """Whether the model, which runs with these codes, needs them to be whole numbers."""
        if data.values[name].dtype.kind != "i":
            return False
        return bool(self.attempt(_cast(name, float, data), with_densities=False).error)

    def broken_index(self, data: Data) -> str | None:
        """A column with gaps or fractions, where the model fails for want of whole numbers."""
        if not self.attempt(data).error:
            return None
        for name, value in data.values.items():
            if _kind(value) == "f" and np.ndim(value) and name not in data.coding.spelled:
                zeros = replace(data, values={**data.values, name: np.zeros(value.shape)})
                if self.attempt(_cast(name, int, zeros)).progress > self.attempt(zeros).progress:
                    return name if np.any(value % 1 != 0) else None
        return None


def _combinations(changes: list[Change]) -> Iterator[tuple[Change, ...]]:
    yield from itertools.combinations(changes, 1)
    yield from itertools.combinations(changes[:_PAIRED], 2)
    if len(changes) > 2:
        yield tuple(changes)


def _changes(data: Data, wants_mask: bool) -> Iterator[Change]:
    for name, value in data.values.items():
        if name in data.coding.labels and not wants_mask:
            spelling: Spelling | None = None if name in data.coding.spelled else "text"
            yield partial(Data.spelling, name=name, spelling=spelling)
            if len(found := dates.readings(data.coding.labels[name])) == 1:
                yield partial(_dated, name, found[0].values)
        elif _kind(value) == "M" and np.ndim(value) == 1 and not wants_mask:
            yield partial(Data.having, name=name, value=dates.written(value))
        elif name not in data.coding.spelled and (kind := _kind(value)) in ("i", "u", "f"):
            if wants_mask and np.isin(value, (0, 1)).all():
                yield partial(_cast, name, bool)
            elif (
                not wants_mask
                and kind == "f"
                and np.all(np.isfinite(value) & (np.round(value) == value))
            ):
                yield partial(_cast, name, int)


def _dated(name: str, values: np.ndarray, data: Data) -> Data:
    return data.dated(name, values)


def _kind(value: Any) -> str:
    is_numeric = isinstance(value, int | float | np.ndarray | np.generic | jax.Array)
    return np.asarray(value).dtype.kind if is_numeric else ""


def _cast(name: str, kind: type, data: Data) -> Data:
    value: np.ndarray = np.asarray(data.values[name]).astype(kind)
    return replace(data, values={**data.values, name: value if value.ndim else value.item()})
