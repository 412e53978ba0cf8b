"""Fits many data sets side by side. Each round makes, in one batch, the runs that they ask for."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.simulation import runs
from vmp_ray.inference.simulation.curves import UNDEFINED, Anchor, Curve, Outputs, Wanted
from vmp_ray.inference.simulation.programs import DRAWS, Fits, Programs

_VALUES, _MOST_RUNS = 2**22, 128  # in one round


@dataclass(frozen=True)
class Fitter:
    programs: Programs
    first: int  # the value at which each data set is first fitted
    read: Callable[[Draws], tuple[np.ndarray, np.ndarray]]  # `Outputs.holds` and `Outputs.scalars`
    claims: int
    scalars: int
    levels: Sequence[float]

    def curves(
        self, data: Sequence[np.ndarray], times: Sequence[int], rng: np.random.Generator
    ) -> Iterator[tuple[int, Curve]]:
        """Each with its data set's place. The earliest go first, which bounds the memory."""
        programs, target = self.programs, self.programs.target
        width = 4 * (target.shared.size + target.local.size) + len(programs.values)
        width += len(set(programs.kinds)) * (self.claims + self.scalars)
        most = fitting(_VALUES, DRAWS * width, 2, _MOST_RUNS)
        curves = (Curve(programs.kinds, self.claims, self.levels, count) for count in times)
        begun, others = deque[tuple[int, Curve]](), enumerate(curves)
        while True:
            asked: list[tuple[int, Curve, Wanted]] = []
            while sum(wanted.runs for *_, wanted in asked) < most:
                if not (entry := begun.popleft() if begun else next(others, None)):
                    break
                if wanted := entry[1].wanted(self.first):
                    asked.append((*entry, wanted))
                else:
                    yield entry
            if not asked:
                return
            self._round(data, asked, rng)
            begun.extendleft((place, curve) for place, curve, _ in reversed(asked))

    def _round(
        self,
        data: Sequence[np.ndarray],
        asked: Sequence[tuple[int, Curve, Wanted]],
        rng: np.random.Generator,
    ) -> None:
        programs, target = self.programs, self.programs.target
        jobs = [(place, wanted) for place, _, wanted in asked for _ in range(wanted.runs)]
        places, values = np.array([(place, wanted.value) for place, wanted in jobs]).T
        fits, size = programs.fits([x[places] for x in data], values), target.shared.size
        guesses = [
            x.nearest or runs.first_gaussians(size + target.local.size, rng) for _, x in jobs
        ]
        made = runs.stage_one(programs, fits, guesses, np.array([x.effort for _, x in jobs]), rng)
        kept = np.flatnonzero([run.problem != runs.NO_START for run in made])
        anchors = self._anchors(fits.take(kept), values[kept], [made[n] for n in kept], rng)
        for place, curve, wanted in asked:
            if new := [anchors[n] for n in np.flatnonzero(places[kept] == place)]:
                curve.add(new)
            else:
                curve.fail(wanted.value, runs.NO_START)

    def _anchors(
        self, fits: Fits, values: np.ndarray, made: Sequence[runs.Run], rng: np.random.Generator
    ) -> list[Anchor]:
        if not made:
            return []
        joint = np.stack([run.values for run in made])
        logs = self.programs.at_every_value(fits, joint).mT
        logs = np.where(np.isfinite(logs), logs, -np.inf).astype(float, order="C")
        kinds = np.unique(self.programs.kinds).tolist()
        outputs = zip(*(self._outputs(fits, joint, kind, rng) for kind in kinds), strict=True)
        return [
            Anchor(
                value,
                run._replace(values=joint[0, :0].copy()),
                x.copy(),
                dict(zip(kinds, y, strict=True)),
            )
            for value, run, x, y in zip(values.tolist(), made, logs, outputs, strict=True)
        ]

    def _outputs(
        self, fits: Fits, joint: np.ndarray, kind: int, rng: np.random.Generator
    ) -> list[Outputs]:
        """Stage two is drawn for each shared draw, and is never reweighted."""
        programs = self.programs
        fits = fits._replace(psi=programs.values[np.full(len(joint), kind)])
        shared, local = np.split(joint, [programs.target.shared.size], axis=-1)
        problems = [""] * len(joint)
        if programs.target.has_two_stages:
            second = runs.stage_two(programs, fits, shared, rng)
            local, problems = np.stack([x.values for x in second]), [x.problem for x in second]
        draws, found = programs.draws(fits, shared, local), []
        for number, problem in enumerate(problems):
            holds, scalars = self.read({site: x[number] for site, x in draws.items()})
            found.append(Outputs(holds, scalars, UNDEFINED if np.isnan(holds).any() else problem))
        return found
