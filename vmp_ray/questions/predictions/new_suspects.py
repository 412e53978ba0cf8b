"""The model of new suspect data, if the fit's shared sites mean the same for it.

The new rows take the place of the fitted ones. Trials with both sets together show whether the
model treats each row alike in either company.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import listed
from vmp_ray.binding.new_rows import NewRows, read_rows
from vmp_ray.errors import InputError, collected_doubts, note
from vmp_ray.frontends.numpyro import (
    CHANGES_THE_FIT,
    check_defined,
    check_new_indices,
    failure_with,
    local_values,
)
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.comparing import differ
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.questions.predictions.odd_cells import naming_odd_cells
from vmp_ray.sweep.schema import Sweep

_EVEN = 0.3  # for every local value, so that it does not matter which of them a row reads
_UNCONFIRMED = (
    "the suspect data's log density is not a sum over their rows, so we cannot confirm that the "
    "model treats new rows as it treats the fitted ones. It must not centre or scale them"
)

Terms = dict[str, np.ndarray]  # by suspect site


class NewSuspects(NamedTuple):
    problem: Problem  # with the new data, and the labels of its local sites
    skipped: Mapping[str, tuple[int, ...]]  # by site, the shape of a first part that is not new
    doubts: list[str]

    def sites(self, psi: np.ndarray) -> list[str]:
        with precision(self.problem.x64):
            return local_values(self.problem.target, psi)

    def new_parts(self, draws: Draws) -> Draws:
        def part(name: str, values: np.ndarray) -> np.ndarray:
            return values[:, *(slice(old, None) for old in self.skipped.get(name, ()))]

        return {name: part(name, values) for name, values in draws.items()}


def with_arguments(problem: Problem, arguments: Mapping[str, Any], labels: Labels) -> NewSuspects:
    """For a built-in model, which knows what its new data are."""
    model = problem.target.model
    target = replace(problem.target, model=model.with_data({**model.data, **arguments}))
    return NewSuspects(_problem(problem, target, labels), {}, [])


def _problem(fitted: Problem, target: Target, labels: Labels) -> Problem:
    return replace(fitted, target=target, labels=labels, least_elements=1)


def new_suspects(
    problem: Problem, psi: np.ndarray, fitted: Data, sweep: Sweep, data: Any
) -> NewSuspects:
    trials = _Trials(problem, psi, fitted)

    def checked(rows: NewRows) -> NewSuspects:
        with trials.explaining_failures(rows), collected_doubts() as doubts:
            found = trials.checked(rows)
        check_defined(found.problem.target, psi, x64=problem.x64)
        return found._replace(doubts=[*doubts, *found.doubts])

    with precision(problem.x64), warnings.catch_warnings(action="ignore"):
        return naming_odd_cells(read_rows(fitted, sweep, data, trials.allows_new_labels), checked)


@dataclass(frozen=True)
class _Trials:
    """Runs the model on several versions of the data, at arbitrary values of its latents."""

    problem: Problem
    psi: np.ndarray
    fitted: Data

    @contextmanager
    def explaining_failures(self, rows: NewRows) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            failure = failure_with(self.problem.target, rows.alone().arguments(), error)
            raise InputError(f"with the new rows, {failure}") from None

    @cached_property
    def _tempered(self) -> list[str]:
        target = self.problem.target
        return [name for name in target.suspect_sites if name not in target.local_sites]

    def _target(self, data: Data) -> Target:
        """Local values that were idle in the fit belong to its rows."""
        target = self.problem.target
        return replace(target, model=target.model.with_data(data.arguments(), target.local_sites))

    def _given(self, target: Target, local: float | None) -> dict[str, np.ndarray]:
        def uneven(shape: tuple[int, ...]) -> np.ndarray:
            return np.sin(1.0 + np.arange(math.prod(shape))).reshape(shape) / 2

        given = {name: uneven(shape) for name, shape in target.shared.shapes.items()}
        for name, shape in target.local.shapes.items():
            given[name] = uneven(shape) if local is None else np.full(shape, local)
        return given

    def _terms(self, data: Data, local: float | None = None) -> Terms:
        target = self._target(data)

        def terms(given: Any) -> Any:
            run = target.model.run(given, self.psi)
            return {name: run.terms(name) for name in target.suspect_sites}

        return jax.device_get(quick_jit(terms)(self._given(target, local)))

    def _fits(self, data: Data) -> bool:
        """Whether the model runs, with the shared sites of the fit."""
        try:
            return self._target(data).shared == self.problem.target.shared
        except Exception:
            return False

    def _reversing(self, name: str) -> Data:
        codes = self.fitted.values[name]
        return self.fitted.having(name, len(self.fitted.coding.labels[name]) - 1 - codes)

    def allows_new_labels(self, name: str) -> bool:
        """Whether a text column only picks among local values that share one prior."""
        coding = self.fitted.coding
        if name in coding.spelled:
            return False
        usual, count = self._terms(self.fitted, _EVEN), len(coding.labels[name])
        priors = (usual[site] for site in self.problem.target.local_sites)
        is_alike = all(
            np.allclose(np.diff(terms, axis=axis), 0)
            for terms in priors
            for axis in np.flatnonzero(np.array(terms.shape) == count).tolist()
        )
        return is_alike and not differ(usual, self._terms(self._reversing(name), _EVEN))

    def checked(self, rows: NewRows) -> NewSuspects:
        versions = [replace(rows, counts_grow=grow) for grow in (False, True)]
        joinable = [version for version in versions if self._fits(version.joined())]
        rows = next(filter(self._lengthened, joinable), [*joinable, rows][0])
        self._check_columns(rows, is_joinable=bool(joinable))
        target, skipped, doubts = (
            self._joinable(rows) if joinable else (self._aligned(rows), {}, [])
        )
        given = {n: x for n, x in self._given(target, None).items() if n not in target.model.idle}
        check_new_indices(target, self.problem.target, given, self.psi)
        labels = self._labels(rows, target, skipped)
        return NewSuspects(_problem(self.problem, target, labels), skipped, doubts)

    def _lengthened(self, rows: NewRows) -> dict[str, tuple[int, ...]]:
        """By tempered site that gains points, the most that the new rows can have."""
        old, new = self.problem.target.outline, self._target(rows.joined()).outline
        shapes = {name: (old[name].inner_shape, new[name].inner_shape) for name in self._tempered}
        return {
            name: tuple(b - a or a for a, b in zip(*pair, strict=True))
            for name, pair in shapes.items()
            if pair[0] != pair[1]
        }

    def _aligned(self, rows: NewRows) -> Target:
        """If the model cannot take more rows, these are new data on the same units."""
        is_as_long = all(old == new for old, new in rows.lengths.items())
        if not ((is_as_long or rows.new_constants) and self._fits(rows.alone())):
            raise self._misfit(rows)
        if is_as_long:
            note("Note: the new rows are taken for the fitted units, in the same order.")
        return self._target(rows.alone())

    def _joinable(self, rows: NewRows) -> tuple[Target, dict[str, tuple[int, ...]], list[str]]:
        usual, joined = (self._terms(data, _EVEN) for data in (self.fitted, rows.joined()))
        longer = self._lengthened(rows)
        if any(differ(usual[n], joined[n][tuple(map(slice, usual[n].shape))]) for n in longer):
            raise InputError(CHANGES_THE_FIT)
        summed = [n for n in self._tempered if n not in longer and differ(usual[n], joined[n])]
        for alone in (rows.alone(), rows.alone(resized=True)):
            if self._fits(alone) and self._stands_alone(rows, alone, longer):
                apart = self._terms(alone, _EVEN) if summed else {}
                is_unconfirmed = any(differ(usual[n] + apart[n], joined[n]) for n in summed)
                return self._target(alone), {}, [_UNCONFIRMED] if is_unconfirmed else []
        if summed or rows.new_constants:
            raise self._misfit(rows)
        return *self._after_the_fitted(rows), []

    def _stands_alone(self, rows: NewRows, alone: Data, most: Mapping[str, Any]) -> bool:
        """Whether the new rows have the terms that they have after the fitted ones."""
        apart, joined = self._terms(alone, 0.0), self._terms(rows.joined(), 0.0)
        if any(np.any(np.greater(apart[name].shape, shape)) for name, shape in most.items()):
            return False
        last = {n: joined[n][tuple(slice(-size, None) for size in apart[n].shape)] for n in most}
        return bool(rows.new_constants) or not differ({name: apart[name] for name in most}, last)

    def _after_the_fitted(self, rows: NewRows) -> tuple[Target, dict[str, tuple[int, ...]]]:
        """For a model that counts its groups in the data. The fitted rows then add no terms."""
        old, target = self.problem.target.outline, self._target(rows.joined())
        added = {*rows.lengths.items(), *rows.group_counts.items()}
        skipped = {
            name: tuple(
                before if (before, after - before) in added else 0
                for before, after in zip(old[name].shape, site.shape, strict=True)
            )
            for name, site in target.outline.items()
        }
        is_new = {}
        for name in self._lengthened(rows):
            is_new[name] = np.ones(target.outline[name].inner_shape, dtype=bool)
            is_new[name][tuple(map(slice, old[name].inner_shape))] = False
        return replace(target, weights=replace(target.weights, fixed=is_new)), skipped

    def _misfit(self, rows: NewRows) -> InputError:
        old = self.problem.target.shared.shapes
        new = self._target(rows.alone(resized=True)).shared.shapes
        for name in (name for name in old if new.get(name) != old[name]):
            return InputError(
                f"the shared site '{name}' has the shape {old[name]} in the fit, and these rows "
                f"would need {new.get(name)}. They can only use the values that were fitted"
            )
        return InputError(f"the model takes {min(rows.lengths)} rows, and no other number")

    def _check_columns(self, rows: NewRows, *, is_joinable: bool) -> None:
        """Every column that the suspect module reads is given, or else the user is told."""
        usual = self._terms(self.fitted)
        columns = {name: x for name, x in self.fitted.values.items() if np.ndim(x)}
        read = [name for name in columns if self._reads(name, usual)]
        if not set(read) & set(rows.given):
            why = next((rows.unknown[name] for name in read if name in rows.faulty), None)
            raise InputError(
                why or f"the new rows have none of the suspect module's columns: {listed(read)}"
            )
        for name in read:
            if name in rows.faulty or (is_joinable and name in rows.unknown):
                raise InputError(rows.unknown[name])
        if kept := [name for name in read if name not in rows.given]:
            note(f"Note: the new rows lack {listed(kept)}, so the fitted values are used.")

    def _reads(self, name: str, usual: Terms) -> bool:
        """Its rows are moved, and are made alike, since a sum may hide one of those changes."""
        values = np.asarray(self.fitted.values[name])
        if values.dtype.kind not in "biuf":
            return False
        others = [np.roll(values, 1, axis=0), np.broadcast_to(values[:1], values.shape)]
        if np.all(values == values[:1]):
            others = [~values if values.dtype.kind == "b" else values + 1]
        for other in others:
            with suppress(Exception):  # the model need not take every such column
                if differ(usual, self._terms(self.fitted.having(name, other))):
                    return True
        return False

    def _labels(
        self, rows: NewRows, target: Target, skipped: Mapping[str, tuple[int, ...]]
    ) -> Labels:
        """An axis takes the new rows' labels if it had that column's, and else keeps its labels."""
        renamed = {}
        for name, words in rows.labels.items():
            is_index = differ(self._terms(self.fitted), self._terms(self._reversing(name)))
            order = range(len(words)) if is_index else rows.given[name]
            renamed[frozenset(self.fitted.coding.labels[name])] = [words[int(n)] for n in order]
        labels: dict[str, dict[int, Any]] = {}
        for site, axes in self.problem.labels.items():
            for axis, old in axes.items():
                words = renamed.get(frozenset(old), list(old))
                first = skipped[site][axis] if skipped else 0
                if len(words) == target.outline[site].shape[axis] - first:
                    labels.setdefault(site, {})[axis] = words
        return labels
