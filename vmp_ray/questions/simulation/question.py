"""Splits a simulation study into blocks, and adds them up in a fixed order."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import islice, pairwise
from typing import Any

import numpy as np

from vmp_ray import limits
from vmp_ray.errors import InputError, collected_doubts, note
from vmp_ray.inference.draws.scalars import element_names
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.simulation.programs import operations_of
from vmp_ray.inference.simulation.tally import Tally
from vmp_ray.inference.verdicts import CALIBRATION_ALARMS
from vmp_ray.questions.base import Counts, Frames, Question, StudyView
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.changes.resolving import blaming
from vmp_ray.questions.claims.question import ClaimsQuestion
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.questions.simulation.block import Block, Study, Troubles
from vmp_ray.questions.simulation.design import Design, Group, design_of, groups_of
from vmp_ray.questions.simulation.rows import (
    TroubleRow,
    calibration_rows,
    operating_rows,
    recovery_rows,
)
from vmp_ray.store.rows import Row, Tables, at_psi, joined, tables_of
from vmp_ray.units.base import Unit

_OPERATIONS, _SIZES = 10**6, (5, 10, 25, 50, 100)  # of a block's densities, and its data sets
_FEW_OUTCOMES = 8  # discrete values, with which data sets often repeat
_GROWTH = 1, 5, 20, 100  # the ends of the first blocks then, in multiples of the usual size
_PILOT = 64  # data sets of each truth, which are simulated before any work
_COMPILING = 3  # seconds, roughly, for a small model's programs
_LISTED = 1000  # troubled fits


class SimulationQuestion(Question):
    def __init__(self, plan: BasePlan) -> None:
        super().__init__(plan)
        self._groups: list[tuple[int, Group]] = []
        if section := plan.sweep.simulate:
            self._section, centre = section, plan.question(SensitivityQuestion).request.centre
            self._groups = groups_of(plan.problem, section, centre)
            self._design: Design = design_of(
                plan, section, centre, plan.question(ClaimsQuestion).claims
            )

    @cached_property
    def _checked(self) -> tuple[Study, list[str]]:
        with blaming("simulate"), collected_doubts() as doubts:
            return Study(self.plan.problem, self._design), doubts

    def check(self) -> None:
        for number, group in self._groups:
            study = self._checked[0]
            with blaming(f"simulate.truth.{number}" if self._section.truth else "simulate"):
                pilot = study.data_sets(group, np.arange(_PILOT))
                if outside := [site for site, x in pilot.is_outside.items() if x.any()]:
                    raise InputError(
                        f"{outside[0]} = {group.truth[outside[0]]!r:.60} is outside the support "
                        "of that site. For an end that is left out, take a value just inside it"
                    )
                if not pilot.is_defined.any():
                    raise InputError(f"none of the first {_PILOT} simulated data sets is finite")
        if self._groups and self._checked[0].concrete_column:
            note(f"Note: {self._compiling}.")

    @property
    def _compiling(self) -> str:
        total = self._section.count * len(self._groups) * _COMPILING
        return (
            f"the model uses {self._checked[0].concrete_column} as plain numbers, so it must "
            f"compile for each simulated data set. That costs about {_COMPILING} s each or more, "
            f"and {-(-total // 60):,} min of workers' time in all. To avoid it, use jax.numpy "
            "there, or put a number in its place"
        )

    def description(self) -> list[str]:
        if not self._groups:
            return []
        study, section = self._checked[0], self._section
        values = len({psi for _, group in self._groups for psi in group.values})
        source = f"at each of {len(section.truth)} truths" if section.truth[1:] else "at one truth"
        lines = [
            f"{section.count:,} data sets {source if section.truth else 'from the prior'}, fitted "
            f"at {values} {'values' if values > 1 else 'value'}, with new values of "
            + ", ".join(study.simulation.outcomes)
        ]
        lines += [
            f"  {site} is simulated after the model's own transformation"
            for site in study.simulation.apart
        ]
        return [*lines, f"  {self._compiling}"] if study.concrete_column else lines

    def key_parts(self) -> list[Any]:
        return [self._design.key, self.plan.sweep.as_plain()["simulate"]] if self._groups else []

    def _edges(self) -> list[int]:
        """They do not depend on the count, so a larger one finds its first blocks stored.

        Blocks grow where data sets may repeat, since a block fits each distinct one once.
        """
        study, count = self._checked[0], self._section.count
        with precision(self.plan.problem.x64):
            affordable = _OPERATIONS / operations_of(self.plan.problem.target)
        size = max(x for x in _SIZES if x <= affordable or x == _SIZES[0])
        size = _SIZES[0] if study.concrete_column else size
        edges = [0]
        if study.simulation.is_discrete and study.simulation.size <= _FEW_OUTCOMES:
            edges += [size * times for times in _GROWTH[:-1]]
            size *= _GROWTH[-1]
        if (units := count * len(self._groups) // size) > limits.UNITS:
            raise InputError(
                f"simulate asks for {units:,} blocks, and the limit is {limits.UNITS:,}"
            )
        return [x for x in (*edges, *range(size, count, size)) if x < count] + [count]

    @cached_property
    def _blocks(self) -> list[list[Block]]:
        """Of each group."""
        edges, blocks = self._edges() if self._groups else [], []
        for number, group in self._groups:
            whose = (
                f"truth {number}"
                if self._section.truth
                else f"the prior at {self.plan.describe(group.origin)}"
            )
            if len(self._groups) == 1:
                whose = "the simulation"
            blocks.append(
                [
                    Block(
                        f"data sets {start} to {stop - 1} of {whose}",
                        self._design,
                        group,
                        start,
                        stop,
                    )
                    for start, stop in pairwise(edges)
                ]
            )
        return blocks

    def counts(self) -> Counts:
        return {Block: len(self._units)} if self._groups else {}

    @cached_property
    def _units(self) -> list[Unit]:
        """The largest first, so that the workers end together."""
        distinct = {block.key: block for blocks in self._blocks for block in blocks}
        ordered = sorted(distinct.values(), key=lambda x: (x.start - x.stop, x.start))
        return list(ordered)

    def units(self, study: StudyView) -> list[Unit]:
        return self._units

    def _stored(self, study: StudyView) -> Iterator[tuple[int, Group, list[Block]]]:
        for (number, group), blocks in zip(self._groups, self._blocks, strict=True):
            if stored := [block for block in blocks if study.has(block.key)]:
                yield number, group, stored

    def tables(self, study: StudyView) -> Tables:
        parts = []
        for number, group, blocks in self._stored(study):
            tally = reduce(Tally.plus, (Tally(**study.get(block.key).arrays) for block in blocks))
            for value, psi in enumerate(group.values):
                parts.append(
                    at_psi(self.plan.values(psi), tables_of(self._rows(tally, value, number)))
                )
        troubled = (
            TroubleRow(number, *each) for number, x in self._troubles(study) for each in x.first
        )
        return joined([*parts, tables_of(islice(troubled, _LISTED))])

    def _rows(self, tally: Tally, value: int, truth: int) -> Iterator[Row]:
        design, problem = self._design, self.plan.problem
        shapes = {site: problem.target.outline[site].shape for site in design.elements}
        scalars = element_names(shapes, design.elements, problem.labels)
        claims = [claim.text for claim in design.claims.listed] if design.claims else []
        yield from operating_rows(tally, value, truth, claims, design.levels)
        yield from recovery_rows(tally, value, truth, scalars)
        if not self._section.truth:
            tests = len(scalars) * sum(len(group.values) for _, group in self._groups)
            yield from calibration_rows(tally, value, scalars, CALIBRATION_ALARMS / tests)

    def _troubles(self, study: StudyView) -> Iterator[tuple[int, Troubles]]:
        for number, _, blocks in self._stored(study):
            yield from ((number, Troubles.of(study.get(block.key).meta)) for block in blocks)

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        if not self._groups:
            return []
        doubts, reasons, failed = list(self._checked[1]), Counter[str](), 0
        for _, troubles in self._troubles(study):
            reasons.update(troubles.reasons)
            failed += troubles.failed
        done = sum(x.stop - x.start for *_, blocks in self._stored(study) for x in blocks)
        if reasons:
            causes = "; ".join(f"{reason} in {count:,}" for reason, count in reasons.most_common(3))
            doubts.append(
                f"of {done:,} simulated data sets, {failed:,} failed and "
                f"{reasons.total() - failed:,} had a doubtful fit at some value ({causes}). A "
                "doubtful fit counts as it stands, and a failed one as passing no level and "
                "covering nothing. The table troubled_fits lists the first of them"
            )
        if study.settled(unit.key for unit in self._units) and (
            lacking := self._section.count * len(self._groups) - done
        ):
            doubts.append(
                f"{lacking:,} simulated data sets are in no table, since their blocks failed"
            )
        return doubts
