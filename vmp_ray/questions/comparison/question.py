"""Lists the refits, chains and comparisons, and doubts what is far from NUTS."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.convergence import assess
from vmp_ray.inference.verdicts import is_far_from_reference
from vmp_ray.questions.base import Counts, Frames, Question, StudyView
from vmp_ray.questions.comparison.costs import cost_rows
from vmp_ray.questions.comparison.rows import AUTO, CorrectionRow, DistanceRow, ReferenceRow
from vmp_ray.questions.comparison.unit import Comparison, ComparisonUnit
from vmp_ray.questions.draw_doubts import mode_doubts
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.questions.training import TrainingQuestion
from vmp_ray.store.records import chain_of, modes_of
from vmp_ray.store.rows import Tables, at_psi, frames_of, joined, tables_of
from vmp_ray.units.base import Unit
from vmp_ray.units.chain import ChainUnit
from vmp_ray.units.fit import FitUnit


class ComparisonQuestion(Question):
    def description(self) -> list[str]:
        plan, compare = self.plan, self.plan.compare
        lines = [f"fits of the variant {name}: {compare.seeds}" for name in compare.variants]
        if "vp" in compare.methods:
            lines.append(f"VP fits: {compare.seeds * len(plan.points)}")
        if chains := len(self._chains) + len(plan.question(TrainingQuestion).scoring_chains):
            lines.append(f"NUTS chains: {chains}, of {compare.nuts.draws_per_chain} draws")
        return lines

    def counts(self) -> Counts:
        plan, compare = self.plan, self.plan.compare
        refits = len(plan.points) if "vp" in compare.methods else 0
        variants = {plan.fit(None, 0, changes).key for changes in compare.variants.values()}
        variants.discard(plan.fit(None, 0, {}).key)
        return {
            FitUnit: compare.seeds * (refits + len(variants)),
            ChainUnit: len(self._chains),
            ComparisonUnit: len(plan.points),
        }

    @property
    def _chains(self) -> list[ChainUnit]:
        return [chain for chains in self.plan.references.values() for chain in chains]

    def units(self, study: StudyView) -> list[Unit]:
        points = self.plan.points
        return [
            *self._chains,
            *(unit for point in points for unit in study.fits(point) or []),
            *itertools.chain(*study.variants().values()),
            *(unit for point in points if (unit := self.unit_at(study, point))),
        ]

    def unit_at(self, study: StudyView, point: Point) -> ComparisonUnit | None:
        """The comparison at a point, once every unit that it reads has ended."""
        return study.remembered((ComparisonUnit, point), lambda: self._unit_at(study, point))

    def _unit_at(self, study: StudyView, point: Point) -> ComparisonUnit | None:
        plan, vmps, vps = self.plan, study.fits(None), study.fits(point)
        if vmps is None or vps is None:
            return None
        chains, variants = plan.references.get(point, ()), study.variants()
        units: list[Unit] = [*vmps, *vps, *chains, *itertools.chain(*variants.values())]
        if not study.settled(unit.key for unit in units):
            return None
        # Leaving out a failed chain could hide a mode, so such a reference is not used.
        is_whole = len(study.stored(chains)) == len(chains)
        return ComparisonUnit(
            f"comparison at {plan.describe(point)}",
            point,
            plan.sites,
            plan.compare.nuts.draws_per_chain * plan.compare.nuts.chains,
            tuple(study.stored(vmps)),
            tuple(study.stored(vps)),
            tuple(study.stored(chains)) if is_whole else (),
            {name: tuple(study.stored(fits)) for name, fits in variants.items()},
            bool(plan.compare.bare),
        )

    def _compared(self, study: StudyView) -> dict[Point, Comparison]:
        return {
            point: found
            for point in self.plan.points
            if (found := study.found(Comparison, self.unit_at(study, point)))
        }

    def tables(self, study: StudyView) -> Tables:
        compared = self._compared(study).items()
        return joined(at_psi(self.plan.values(point), found.tables) for point, found in compared)

    def derived_tables(self, study: StudyView, tables: Frames) -> Frames:
        if not (compared := self._compared(study)):
            return {}
        return frames_of(tables_of(cost_rows(self.plan, study, compared)))

    def results(self, study: StudyView) -> dict[str, Any]:
        """Those that the sensitivity would have given."""
        if not self.plan.compare.bare:
            return {}
        centre = self.plan.question(SensitivityQuestion).request.centre
        return {"centre": self.plan.values(centre), "mode_doubts": self._mode_doubts(study)}

    def _mode_doubts(self, study: StudyView) -> list[str]:
        if not (self.plan.compare.bare and study.vmp):
            return []
        return mode_doubts(modes_of(study.get(study.vmp.key)))

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        doubts = self._mode_doubts(study)
        doubts += [doubt for found in self._compared(study).values() for doubt in found.doubts]
        doubts += self._unconverged_searches(study)
        doubts += [
            f"NUTS at {row.point} has not converged, so distances to it may mislead: {row.problems}"
            for row in ReferenceRow.of(tables.get(ReferenceRow.table))
            if not row.converged
        ]
        return doubts + [
            f"at {row.point}, the VMP's {row.scalar} is {row.distance:.2f} sd from NUTS"
            for row in far_marginals(tables)
        ]

    def _unconverged_searches(self, study: StudyView) -> Iterator[str]:
        for search in self.plan.searches.values():
            for point, units in zip(search.tracked.psi, search.chains, strict=False):
                chains = [chain_of(study.get(key)) for key in study.stored(units)]
                if chains and (problems := assess(chains, self.plan.sites).problems):
                    yield (
                        f"the {search.method.upper()} search scored trials against NUTS at "
                        f"{self.plan.describe(point)}, which has not converged: "
                        f"{'; '.join(problems)}"
                    )


def as_sampled(table: pd.DataFrame, tables: Frames) -> pd.DataFrame:
    """At each point, the rows of the corrected draws if it has any, and else the VMP's."""
    corrected = [row.point for row in CorrectionRow.of(tables.get(CorrectionRow.table))]
    return table[table["method"] == np.where(table["point"].isin(corrected), AUTO, "vmp")]


def far_marginals(tables: Frames) -> list[DistanceRow]:
    """The worst marginal of the draws that users get, wherever it is far from the reference."""
    if (table := tables.get(DistanceRow.table)) is None:
        return []
    sampled = as_sampled(table[table["scalar"] != JOINT], tables)
    far = sampled[
        is_far_from_reference(sampled["distance"], sampled["floor"], sampled["reference_converged"])
    ]
    return DistanceRow.of(far.sort_values("distance").groupby("point").tail(1))
