"""Binds a model to its data: every argument gets a value, and whatever is left over is named."""

import inspect
import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import Columns, given_entries, listed, named_columns
from vmp_ray.binding.contents import doubt_unused_levels, with_contents
from vmp_ray.binding.grouping import kept_unread, known_grouping, read_grouping, row_count_of
from vmp_ray.binding.groups import following_tables
from vmp_ray.binding.label_checks import check_spellings
from vmp_ray.binding.labels import check_labels, note_codes, site_labels, uses_of
from vmp_ray.binding.upstream import (
    checked_labels,
    placed,
    settled,
    shapes_in_words,
    with_first_row,
)
from vmp_ray.binding.whole_table import with_whole_table
from vmp_ray.errors import InputError, collected_doubts, doubt, note, suggest
from vmp_ray.frontends.numpyro import arguments_of, checked_problem, function_failure, target_of
from vmp_ray.frontends.pymc import Translated, agreement, translated
from vmp_ray.inference.model.left_out import Grouping
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.upstream import would_move
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.rho import Rho, medians
from vmp_ray.readers.data import Entry
from vmp_ray.readers.draws import ReadDraws
from vmp_ray.readers.names import simplified
from vmp_ray.sweep.schema import Sweep

# Arguments of `.sample`, which takes the amortised hyperparameters as keywords too.
RESERVED_NAMES = ("n", "seed", "method", "extrapolate", "resample", "sites")


class Binding:
    def __init__(self, sweep: Sweep, model: Callable[..., Any], unread: Sequence[str] = ()) -> None:
        model = _as_function(sweep, model)
        self.sweep, self.model = sweep, model
        self._named, self._takes_any = arguments_of(model)
        self._constants = {*sweep.hyperparameters, *sweep.arguments}
        target, median = bound_target(sweep, model, Data({})), medians(sweep.hyperparameters)
        self.rehearsal = Rehearsal(target, median, sweep.train.x64)
        self._entries: Sequence[Entry] = ()  # that the model reads
        self.unread = list(unread)

    @property
    def _wanted(self) -> list[str]:
        return [name for name in self._named if name not in self._constants]

    @property
    def expected_columns(self) -> list[str]:
        """By which a table's header is found."""
        left_out = [self.sweep.leave_out] if self.sweep.leave_out else []
        return [*self._wanted, *named_columns(self.sweep.columns), *left_out]

    def read(
        self, *sources: Any, upstream: ReadDraws | None = None, keeps_unread: bool = False
    ) -> Data:
        """From files, or from data in memory."""
        if isinstance(self.model, Translated) and self.model.is_object:
            if any(source is not None for source in sources):
                raise InputError("this model has its data inside, so give it no others")
            sources = (self.model.data,)
        with collected_doubts() as doubts:
            known = self.expected_columns, self.sweep.declared_labels
            entries = [entry for source in sources for entry in given_entries(source, *known)]
            given = entries
            if upstream:
                entries = self._with_upstream(entries, upstream)
            data = with_contents(self._read(entries, upstream), self.rehearsal)
            is_one_table = len(sources) == 1 and _is_table(sources[0])
            data = following_tables(data, entries, self.rehearsal, is_one_table=is_one_table)
            if upstream:
                data = settled(data, upstream, given, self.rehearsal)
            groups = self._groups(entries)
        unread = kept_unread(entries, self.unread) if keeps_unread else ()
        return replace(data, doubts=tuple(doubts), groups=groups, unread=unread)

    def _with_upstream(self, entries: Sequence[Entry], upstream: ReadDraws) -> list[Entry]:
        if both := upstream.values.keys() & self._named.keys() & self._constants:
            raise would_move(f"'{min(both)}' comes from upstream, so giving it a value too")
        return with_first_row(
            entries, upstream, [*self._wanted, *named_columns(self.sweep.columns)]
        )

    def _groups(self, entries: Sequence[Entry]) -> Grouping | None:
        if not (column := self.sweep.leave_out):
            return None
        if groups := read_grouping(entries, self.sweep, column):
            if column in self.unread:  # any other has its labels checked as the model's
                check_spellings(column, list(groups.labels), self.sweep.declared_labels)
            tables = {x.source for x in self._entries if row_count_of(x) == len(groups.of_row)}
            if len(tables) > 1:
                doubt(
                    f"{' and '.join(sorted(tables))} have equally many rows, so leave_out takes "
                    "a group's rows from each of them, by position"
                )
        return groups

    def read_again(self, stored: Data) -> Data:
        """A run's own data, to which only `levels` can still apply."""
        for key, levels in self.sweep.levels.items():
            for name, labels in stored.coding.labels.items():
                names = stored.column_name(name), self.sweep.columns.get(name, "")
                if simplified(key) in map(simplified, map(str, names)):
                    if not set(labels) <= set(levels):
                        lacking = listed(sorted(set(labels) - set(levels)))
                        raise InputError(f"levels.{key} lacks {lacking}")
                    stored = stored.relabelled(name, levels).settling([name])
            if stored.binary.get(key) == list(levels):
                stored = stored.settling([key])
        return self.with_groups(stored)

    def with_groups(self, data: Data) -> Data:
        """For data that have been read already."""
        if not (column := self.sweep.leave_out):
            return replace(data, groups=None)
        try:
            return replace(data, groups=known_grouping(data, self.sweep, column))
        except InputError as error:
            raise InputError(f"leave_out: {error}") from None

    def _read(self, entries: Sequence[Entry], upstream: ReadDraws | None) -> Data:
        for name in self.sweep.columns:
            if name in self._constants:
                raise InputError(f"'{name}' is under columns, and is given a value too. Remove one")
            if name not in self._named and not self._takes_any:
                raise InputError(
                    f"columns: the model has no argument '{name}'. Write ARGUMENT: COLUMN. "
                    + suggest(name, self._wanted)
                )
        columns = Columns(entries, self.sweep.missing, self.sweep.columns, self.sweep.levels)
        data = columns.data(self._wanted, and_others=self._takes_any)
        if clashing := set(columns.unread) & set(self._named) & self._constants:
            name = min(clashing)
            key = "hyperparameters" if name in self.sweep.hyperparameters else "arguments"
            raise InputError(f"'{name}' is both in {columns.where} and under {key}. Remove one")
        if isinstance(self.model, Translated):  # Bambi would take a code for a number
            for name in data.coding.labels:
                data = data.spelling(name, "category" if name in data.settled else "text")
        if upstream:
            data = placed(data, upstream, columns)
        if entries:
            data = self._completed(data, columns)
        if upstream:  # again, since the model may have taken the whole table
            data = placed(data, upstream, columns)
        self.unread = columns.unread
        self._entries = [entry for entry in entries if entry.name not in self.unread]
        if self.unread:
            unread = listed(self.unread, len(self.unread))
            note(f"Note: the model does not read {unread}, in {columns.where}.")
        return data

    def _check_indices(self, data: Data) -> None:
        if not (name := self.rehearsal.broken_index(data)):
            return
        column, values = data.column_name(name), data.values[name]
        if np.isnan(values).any():
            problem, remedy = "gaps", "Remove those rows, or if NA is a label, list it under levels"
        else:
            problem = f"fractions such as {values[values % 1 != 0].flat[0]:g}"
            remedy = f"If they are labels, list them as written, under levels: {{{column}: [...]}}"
        raise InputError(
            f"'{column}' has {problem}, and the model uses it as an index. {remedy}"
        ) from None

    def _completed(self, data: Data, columns: Columns) -> Data:
        lacking = [name for name in self._wanted if name not in data.values]
        # In memory, `y=None` beside an entry `Y` would silently turn the observations into latents.
        near = {name.lower() for name in columns.unread}
        needed = [n for n in lacking if _is_required(self._named[n]) or n.lower() in near]
        optional = [n for n in lacking[:1] if not data.values and self._named[n].default is None]
        found = None
        if len(candidates := needed or optional) == 1:
            found = with_whole_table(data, candidates[0], columns, self.rehearsal)
        if isinstance(found, Data):
            return found
        if needed:
            hint = _hint(needed[0], columns.unread)
            if found:
                hint = (
                    f". Given the whole table, {function_failure('the model', self.model, found)}"
                )
            if data.upstream:
                hint += ". With upstream draws, a whole table comes as a dict of arrays"
            raise InputError(
                f"the model needs '{needed[0]}', which is not in {columns.where}, or under "
                f"hyperparameters or arguments{hint}"
            )
        return self.rehearsal.adapted(data)

    def problem(self, data: Data) -> Problem:
        """Checked in every way that needs no training."""
        with collected_doubts() as doubts:
            problem = self._problem(data)
        return replace(problem, doubts=(*data.doubts, *doubts), groups=data.groups)

    def _possible_causes(self, data: Data) -> list[str]:
        """What is odd in the data, for a model that fails on them."""
        infinite = filter(None, (entry.infinite_cell() for entry in self._entries))
        causes = [*data.doubts, *itertools.islice(infinite, 1)]
        return causes + (shapes_in_words(data.upstream) if data.upstream else [])

    def _problem(self, data: Data) -> Problem:
        sweep, arguments = self.sweep, data.arguments()
        for name, value in sweep.hyperparameters.items():
            if name in RESERVED_NAMES and isinstance(value, Rho):
                raise InputError(
                    f"hyperparameters.{name}: rename it, since sample has an option '{name}'"
                )
        defaults = {
            name: self._named[name].default
            for name in self._wanted
            if name not in arguments and not _is_required(self._named[name])
        }
        for name, default in defaults.items():
            note(f"Note: the model's argument '{name}' is left at its default, {default!r:.60}.")
        empty = [name for name, default in defaults.items() if default is None]
        hint = (
            f". The model has None for {listed(empty)}{_hint(empty[-1], self.unread)}"
            if empty
            else ""
        )
        target, labels = bound_target(sweep, self.model, data), dict[str, Any]()
        try:
            if isinstance(self.model, Translated):
                labels |= agreement(
                    target, medians(sweep.hyperparameters), x64=sweep.train.x64
                ).labels
            problem = checked_problem(target, sweep.hyperparameters, x64=sweep.train.x64)
        except InputError as error:
            self._check_indices(data)
            message = f"{error}{hint}" if self.unread else str(error)
            for cause in self._possible_causes(data):
                message = f"{message.rstrip('.')}. Also, {cause}"
            error.args = (message,)
            raise
        outline = problem.target.outline.values()
        is_lost = bool(empty and self.unread)
        # A lone number may be a size, and a factor may be only a prior.
        has_data = self.unread or any(np.ndim(value) for value in data.values.values())
        if has_data and not any(
            s.role == "observed" and not (is_lost and s.is_factor) for s in outline
        ):
            raise InputError(
                "data were given, but the model observes nothing, so the result would be the prior"
                + (hint or ". Pass the data to a site as obs=, or list constants under arguments")
            )
        doubt_unused_levels(data, sweep.levels, self.rehearsal)
        uses = list(uses_of(data, self.rehearsal))
        check_labels(data, uses, sweep.declared_labels, self.unread)
        note_codes(data)
        labels = site_labels(problem.target, data, uses) | labels
        return replace(
            problem, labels=checked_labels(data.upstream, labels) if data.upstream else labels
        )


def bound_target(sweep: Sweep, model: Callable[..., Any], data: Data, **others: Any) -> Target:
    """It is not checked."""
    sections = sweep.hyperparameters, sweep.temper, sweep.local
    others |= {
        "constants": sweep.arguments,
        "conventions": sweep.conventions,
        "upstream": data.upstream,
    }
    model, arguments = _as_function(sweep, model), data.arguments()
    if isinstance(model, Translated):
        model = model.fitted_to(arguments)
    return target_of(model, arguments, *sections, **others)


def _as_function(sweep: Sweep, model: Any) -> Callable[..., Any]:
    constants = [name for name in sweep.hyperparameters if name not in sweep.temper]
    return translated(model, [*constants, *sweep.arguments])


def _is_table(source: Any) -> bool:
    """A mapping, or a file of named arrays, may hold columns of several tables."""
    if isinstance(source, str | os.PathLike):
        return not os.fspath(source).lower().endswith((".json", ".npz"))
    return isinstance(source, pd.DataFrame)


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty


def _hint(argument: str, unread: list[str]) -> str:
    """How `columns` could give the argument its data."""
    if not unread:
        return ""
    family = [name for name in unread if name.lower().startswith(argument.lower())]
    alike = family if len(family) > 1 else unread
    stem = os.path.commonprefix(alike).rstrip("0123456789")  # noqa: RUF071
    if stem and sum(name.startswith(stem) for name in unread) > 1:
        return f'. For a matrix of columns, write columns: {{{argument}: "{stem}*"}}'
    if len(unread) == 1 or family:
        guess = (family or unread)[0]
        return f". Did you mean '{guess}'? Then write columns: {{{argument}: {guess}}}"
    return (
        f". Name its column as columns: {{{argument}: NAME}}, or a list of them for a matrix. "
        f"These are unread: {listed(unread)}"
    )
