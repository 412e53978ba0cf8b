"""Finds out whether a model treats the labels of a text column alike.

It does if giving the labels other codes, and moving the latents' elements with them, changes no
density and no deterministic value. Then the order of the codes cannot matter.
"""

import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from vmp_ray.binding.coding import Data
from vmp_ray.frontends.numpyro import as_written, outputs_at
from vmp_ray.inference.model.contract import FILLS
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision, quick_jit

_SPREAD = 0.3  # of the unconstrained latents, around a fill
_MOST_TRIED = 512  # sets of axes

Draw = dict[str, np.ndarray]
Axis = tuple[str, int]  # of a latent site


class Symmetry:
    """Runs the model at one arbitrary draw, with these data and with others."""

    def __init__(self, target: Target, psi: np.ndarray, x64: bool, data: Data) -> None:
        self._target = as_written(target, data.arguments(), data.upstream)
        self._psi, self._x64, self._data = psi, x64, data
        self._tolerance = np.finfo(np.float64 if x64 else np.float32).eps ** 0.5

    def is_of(self, data: Data) -> bool:
        """Whether these data are the very objects from which it makes the model's arguments."""
        held = self._data
        return (
            data.values is held.values and data.coding is held.coding and data.index is held.index
        )

    def axes_following(
        self, names: Collection[str], *, with_rows: bool = False
    ) -> set[Axis] | None:
        """The axes whose elements go with these columns' labels, or None if their order matters.

        `with_rows`, the rows of a table of the groups move with their labels too.
        """
        count = len(self._data.coding.labels[next(iter(names))])
        order = _cycle(count)
        data = self._data
        for name in names:
            data = data.relabelled(name, [data.coding.labels[name][code] for code in order])
        if with_rows:
            data = replace(data, values={n: _rows_moved(x, order) for n, x in data.values.items()})
        return self._first_match(data, lambda draw: _moves(draw, order))

    @property
    def is_defined(self) -> bool:
        """Whether the model has a finite density with these data."""
        return self._usual is not None

    def is_same_with(self, data: Data) -> bool:
        return self._first_match(data, lambda draw: iter([(set(), draw)])) is not None

    def _first_match(
        self, data: Data, moves: Callable[[Draw], Iterator[tuple[set[Axis], Draw]]]
    ) -> set[Axis] | None:
        if self._usual is None:
            return None
        draw, usual = self._usual
        with self._trying():
            other = as_written(self._target, data.arguments(), self._data.upstream)
            outputs = quick_jit(lambda draw: outputs_at(other, draw, self._psi))
            for axes, moved in moves(draw):
                if self._agree(usual, outputs(moved)):
                    return axes
        return None

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """A failure shows no symmetry. If the model is at fault, its own checks will say so."""
        with suppress(Exception), precision(self._x64), warnings.catch_warnings(action="ignore"):
            yield

    @cached_property
    def _usual(self) -> tuple[Draw, dict[str, np.ndarray]] | None:
        target, rng = self._target, np.random.default_rng(0)

        @quick_jit
        def both(free: Draw) -> Any:
            run, outline = target.model.run(free, self._psi), target.outline
            draw = {name: run.value(name) for name in (*free, *outline.discrete)}
            derived = (name for name, site in outline.items() if site.role == "deterministic")
            values = {name: run.value(name).astype(float) for name in derived}
            return draw, values | {name: run.terms(name) for name in outline.sampled}

        with self._trying():
            outline = target.outline
            for fill in FILLS:
                free = {
                    n: rng.normal(fill, _SPREAD, outline[n].inner_shape)
                    for n in target.outline.latents
                }
                draw, outputs = jax.device_get(both(free))
                # Under one value of the discrete latents, the data may be impossible.
                is_usable = np.isfinite if not target.outline.discrete else lambda x: ~np.isnan(x)
                if all(is_usable(outputs[name]).all() for name in outline.sampled):
                    return draw, {name: np.sort(x, axis=None) for name, x in outputs.items()}
        return None

    def _agree(self, usual: Mapping[str, np.ndarray], found: Mapping[str, Any]) -> bool:
        """In any order within a site. The short ones go first, since they are quick to sort."""
        close = self._tolerance
        return usual.keys() == found.keys() and all(
            np.allclose(usual[name], np.sort(found[name], axis=None), close, close, equal_nan=True)
            for name in sorted(usual, key=lambda name: usual[name].size)
        )


def _cycle(count: int) -> np.ndarray:
    """One cycle through all the labels, which is not a rotation, as that would suit seasons."""
    visits = np.arange(count)
    if count > 3:
        visits[1:3] = 2, 1
    order = np.empty(count, int)
    order[visits] = np.roll(visits, 1)
    return order


def _moves(draw: Draw, order: np.ndarray) -> Iterator[tuple[set[Axis], Draw]]:
    """Any axis that is long enough may be the labels'. A model may have room for more groups."""
    sizes = {(name, axis): size for name, x in draw.items() for axis, size in enumerate(x.shape)}
    fitting = [axis for axis, size in sizes.items() if size == len(order)]
    fitting = fitting or [axis for axis, size in sizes.items() if size > len(order)]
    count = len(fitting)
    # None, all, one, all but one, and so on.
    counts = dict.fromkeys(n for few in range(count + 1) for n in (few, count - few))
    subsets = (subset for n in counts for subset in itertools.combinations(fitting, n))
    for subset in itertools.islice(subsets, _MOST_TRIED):
        moved = dict(draw)
        for name, axis in subset:
            places = np.append(order, np.arange(len(order), sizes[name, axis]))
            moved[name] = np.take(moved[name], places, axis)
        yield set(subset), moved


def _rows_moved(value: Any, order: np.ndarray) -> Any:
    for axis, size in enumerate(np.shape(value)):
        if size == len(order):
            value = np.take(value, order, axis)
    return value
