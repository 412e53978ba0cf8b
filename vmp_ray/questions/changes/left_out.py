"""The posterior without each group of rows, and the fewest rows whose removal tips a claim."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from vmp_ray.errors import FitError, InputError, note
from vmp_ray.frontends.numpyro import AtDraws, Changing
from vmp_ray.inference.analysis.closely import Effort
from vmp_ray.inference.analysis.fewest_rows import Without, fewest_rows, most_rows
from vmp_ray.inference.model.data_columns import columns_of
from vmp_ray.inference.model.left_out import Grouping, LeftOut
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.changed import Changed
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.chains import CANDIDATES, LEAST_DRAWS
from vmp_ray.inference.samplers.resampling import picks
from vmp_ray.questions.base import Counts, Frames, Question, StudyView, found_tables
from vmp_ray.questions.changes.resolving import blaming
from vmp_ray.questions.changes.scenarios import ChangeFindings, doubtful_summaries, doubts_of
from vmp_ray.questions.changes.summaries import CLOSE_SECONDS, KIND, Found, Summariser, Wanted
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.rows import Row, Tables, tables_of
from vmp_ray.sweep.schema import ROWS
from vmp_ray.units.base import SHORT, Unit, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

_MOST_GROUPS, _BLOCK = 2000, 16  # in all, and in one unit
_ALL_SECONDS = 100  # of chains for more than the usual draws, for all the groups together
_RANKED_VALUES = 2**24  # draws times rows, from which the rows are ranked


@dataclass
class LeftOutRow(Row):
    table = "left_out"
    group: str
    claim: str
    probability: float
    se: float
    doubtful: bool
    rows: int  # that were left out


def row_count(problem: Problem) -> int:
    """Of the longest table."""
    if not (columns := columns_of(problem.target.model.data)):
        raise InputError("the model reads no column of data, so it has no rows")
    return max(map(len, columns.values()))


class LeftOutQuestion(Question):
    @cached_property
    def _blocks(self) -> list[range]:
        count = len(groups.labels) if (groups := self.plan.problem.groups) else 0
        return [range(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK)]

    def check(self) -> None:
        if not (column := self.plan.sweep.leave_out):
            return
        problem, groups = self.plan.problem, self.plan.problem.groups
        with blaming("leave_out"):
            if groups and len(groups.labels) == 1:
                raise InputError(f"'{column}' has one label, so nothing would be left without it")
            if groups and len(groups.labels) > _MOST_GROUPS:
                raise InputError(
                    f"'{column}' has {len(groups.labels):,} labels, and the limit is "
                    f"{_MOST_GROUPS:,}. To search among single rows, write leave_out={ROWS}"
                )
            if not (groups or self.plan.sweep.claims):
                raise InputError(f"{ROWS} seeks the fewest rows that tip a claim, so give a claim")
            count = len(groups.of_row) if groups else row_count(problem)
            sites = Changing(problem, self.plan.question(Wanted.of).centre).rows_of_points(count)
        names = ", ".join(problem.target.outline[site].shown_name for site in sites)
        note(f"Note: a row that is left out loses its terms in {names}.")

    def description(self) -> list[str]:
        if groups := self.plan.problem.groups:
            return [
                f"the posterior without each of the {len(groups.labels)} groups of {groups.column}"
            ]
        return ["a search for the fewest rows that tip each claim"] if self.counts() else []

    def key_parts(self) -> list[Any]:
        return [self._groups_key] if self.plan.sweep.leave_out else []

    @cached_property
    def _groups_key(self) -> str:
        groups = self.plan.problem.groups
        return digest([groups.labels, groups.of_row]) if groups else ROWS

    def counts(self) -> Counts:
        if self._blocks:
            return {GroupsUnit: len(self._blocks)}
        if self.plan.sweep.leave_out and (claims := self.plan.question(Wanted.of).claims):
            return {FewestRowsUnit: len(claims.listed)}
        return {}

    def units(self, study: StudyView) -> list[Unit]:
        if not (study.vmp and (counts := self.counts())):
            return []
        given = study.vmp.key, self.plan.question(Wanted.of)
        if groups := self.plan.problem.groups:
            return [GroupsUnit(*given, groups, self._groups_key, block) for block in self._blocks]
        return [FewestRowsUnit(*given, claim) for claim in range(counts[FewestRowsUnit])]

    def tables(self, study: StudyView) -> Tables:
        return found_tables(study, self.units(study))

    def results(self, study: StudyView) -> dict[str, Any]:
        if groups := self.plan.problem.groups:
            return {"groups": len(groups.labels)}
        return {"rows": row_count(self.plan.problem)} if self.counts() else {}

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        figures = "the figures without" if self._blocks else "the figures without the rows"
        return doubts_of(study, self.units(study)) + doubtful_summaries(tables, "left_out", figures)


@dataclass(frozen=True)
class GroupsUnit(UnitTraits):
    kind: ClassVar[str] = KIND
    worker_share: ClassVar[Fraction] = SHORT
    vmp: str
    wanted: Wanted
    groups: Grouping
    groups_key: str
    block: range

    @property
    def label(self) -> str:
        return (
            f"without each {self.groups.column}, from {self.block.start + 1} to {self.block.stop}"
        )

    @property
    def key(self) -> str:
        return f"{KIND}-{digest([self.vmp, self.wanted.key, self.groups_key, self.block.start])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        def build() -> Changed:
            changing, of_row = (
                Changing(engine.problem, self.wanted.centre),
                np.array(self.groups.of_row),
            )
            points = changing.rows_of_points(len(of_row)).items()
            left_out = LeftOut({site: of_row[rows] + 1 for site, rows in points})
            return Changed(
                engine.posterior(needed[self.vmp]), changing.switching(left_out=left_out)
            )

        doubts: list[str] = []
        with (clock := Stopwatch()).running():
            changed = engine.last(Changed, (self.vmp, self.groups_key), build)
            tables = tables_of(self._rows(changed, Summariser(engine.problem, self.wanted), doubts))
        yield ChangeFindings(tables, doubts).record(clock.timing)

    def _rows(self, changed: Changed, summariser: Summariser, doubts: list[str]) -> Iterator[Row]:
        labels, sizes = self.groups.labels, np.bincount(self.groups.of_row)
        effort = Effort(min(_ALL_SECONDS / len(labels), CLOSE_SECONDS))
        for group in self.block:
            psi = changed.psi(self.wanted.centre, without=[group + 1])
            try:
                changed.require_proper(psi)
            except FitError as error:
                doubts.append(f"there is no answer without {labels[group]}: {error}")
                continue
            found = summariser.found(changed.posterior, psi, effort)
            for figures in found.claims:
                yield LeftOutRow(labels[group], *figures, found.is_doubtful, int(sizes[group]))
            yield from summariser.rows(found, "left_out", labels[group])


@dataclass(frozen=True)
class FewestRowsUnit(UnitTraits):
    kind: ClassVar[str] = KIND
    worker_share: ClassVar[Fraction] = SHORT
    vmp: str
    wanted: Wanted
    claim: int

    @property
    def label(self) -> str:
        return f"the fewest rows that tip claim {self.claim + 1}"

    @property
    def key(self) -> str:
        return f"{KIND}-{digest([self.vmp, self.wanted.key, ROWS, self.claim])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.vmp,)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        with (clock := Stopwatch()).running():
            tables = tables_of(self._rows(engine, needed[self.vmp]))
        yield ChangeFindings(tables).record(clock.timing)

    def _rows(self, engine: Engine, vmp: Record) -> Iterator[Row]:
        problem, centre, count = engine.problem, self.wanted.centre, row_count(engine.problem)
        changing = Changing(problem, centre)
        points = changing.rows_of_points(count)
        left_out = LeftOut({site: rows + 1 for site, rows in points.items()}, most_rows(count))
        changed = engine.last(
            Changed,
            (self.vmp, ROWS),
            lambda: Changed(engine.posterior(vmp), changing.switching(left_out=left_out)),
        )
        summariser, model = (
            Summariser(problem, self.wanted),
            AtDraws(problem.target, np.array(centre)),
        )
        summariser.sites = tuple(dict.fromkeys([*summariser.sites, *problem.target.outline.drawn]))
        table: dict[tuple[int, ...], list[Row]] = {}

        def without(rows: tuple[int, ...]) -> Without | None:
            psi = changed.psi(centre, without=[row + 1 for row in rows])
            try:
                changed.require_proper(psi)
            except FitError:
                return None
            found = summariser.found(changed.posterior, psi, Effort(CLOSE_SECONDS / 4))
            name, figures = ", ".join(map(str, rows)), found.claims[self.claim]
            row = LeftOutRow(name, *figures, found.is_doubtful, len(rows))
            table[rows] = [row, *summariser.rows(found, "left_out", name)]
            return Without(*figures[1:], lambda: evidence(found))

        def evidence(found: Found) -> tuple[np.ndarray, np.ndarray]:
            size = fitting(_RANKED_VALUES, count, CANDIDATES // 2, LEAST_DRAWS)
            chosen = picks(found.answer.weights, size, np.random.default_rng(0))
            draws = {site: values[chosen] for site, values in found.answer.draws.items()}
            with precision(problem.x64):
                return summariser.judge(draws).margins[self.claim], model.by_row(
                    draws, points, count
                )

        for rows in fewest_rows(without, count):
            yield from table[rows]
