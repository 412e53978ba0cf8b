"""Draws at the many values of psi along which a study follows the posterior."""

from collections.abc import Collection, Sequence
from functools import cache

import numpy as np

from vmp_ray.inference.analysis.weighted import Weighted, usual_count, weighted_draws
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.allowance import STUDY_BUDGET
from vmp_ray.inference.samplers.corrector import Corrector, Need
from vmp_ray.inference.verdicts import Mark

_ROUGH = 1024


class DrawsAlong:
    """Every value has the same noise, so that curves are smooth."""

    def __init__(self, corrector: Corrector, *, quick: bool = True) -> None:
        """Unless it is quick, even a clear pass has the whole check's Pareto k."""
        self._quick = quick or corrector.fit.evaluator.budget.is_costly
        self.corrector, self.marks = corrector, dict[Point, Mark]()  # of the corrected values
        self.need = cache(self._need)
        self._noise = cache(corrector.fit.evaluator.family.even_noise)

    def _need(self, psi: Point) -> Need:
        return self.corrector.need(np.array(psi, dtype=float), quick=self._quick)

    def awaits_correction(self, psi: Point) -> bool:
        return self.corrector.corrects(self.need(psi), STUDY_BUDGET)

    def mark(self, psi: Point) -> Mark:
        """Of the draws that were last made there."""
        return self.marks.get(psi) or self.need(psi).verdict

    def rough(self, psi: Point, sites: Collection[str]) -> Draws:
        """A few of the bare flow's draws, for a search."""
        return self.draws(psi, min(_ROUGH, usual_count(self.corrector)), sites, corrects=False)

    def weighted(self, psi: Point, count: int, sites: Sequence[str]) -> Weighted:
        vector = np.array(psi, dtype=float)
        return weighted_draws(self.corrector, vector, self.need(psi), count, sites)

    def draws(
        self, psi: Point, count: int, sites: Collection[str] | None, *, corrects: bool
    ) -> Draws:
        (evaluator, approximation), vector = self.corrector.fit, np.array(psi, dtype=float)
        if not (corrects and self.awaits_correction(psi)):
            return evaluator.sample(approximation, vector, self._noise(count), sites)
        rng = np.random.default_rng(0)
        names: Sequence[str] = list(sites or ())
        corrected = self.corrector.draws(vector, self.need(psi), count, rng, names, STUDY_BUDGET)
        self.marks[psi] = corrected.mark
        return corrected.draws
