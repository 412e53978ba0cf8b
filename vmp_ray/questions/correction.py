"""The units that draw a study's curves again, corrected, where the bare flow is off."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.diagnosis import DiagnosisUnit
from vmp_ray.questions.sensitivity import axis_tables
from vmp_ray.questions.sliders import SlidersUnit, slider_curves
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.results import Findings, SliderCurves
from vmp_ray.units.engine import Engine
from vmp_ray.units.stops import Stops
from vmp_ray.units.stopwatch import Stopwatch

CORRECTION = "correction"
_POINTS = 13  # of the sliders in one unit: as many as an axis has


@dataclass(frozen=True)
class AxisCorrection:
    kind: ClassVar[str] = CORRECTION
    label: str
    diagnosis: DiagnosisUnit
    axis: int

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.diagnosis.vmp, self.diagnosis.request.key, self.axis])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.diagnosis.needs

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        stops, clock = Stops(engine.corrector(needed[self.diagnosis.vmp]), quick=False), Stopwatch()
        with clock.running():
            tables = axis_tables(stops, engine.problem, self.diagnosis.request, self.axis)
        yield Findings(tables).record(clock.timing)


@dataclass(frozen=True)
class SlidersCorrection:
    kind: ClassVar[str] = CORRECTION
    label: str
    sliders: SlidersUnit
    points: tuple[Point, ...]

    @classmethod
    def covering(cls, sliders: SlidersUnit, curves: SliderCurves) -> list["SlidersCorrection"]:
        """Neighbours are alike in cost, so they are dealt out in turn."""
        points = tuple(map(tuple, curves.psi[curves.awaiting].tolist()))
        count = -(-len(points) // _POINTS)
        return [
            cls(f"correction of the sliders, part {n + 1} of {count}", sliders, points[n::count])
            for n in range(count)
        ]

    @property
    def key(self) -> str:
        return f"{self.kind}-{digest([self.sliders.key, self.points])}"

    @property
    def needs(self) -> tuple[str, ...]:
        return self.sliders.needs

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        stops, clock = Stops(engine.corrector(needed[self.sliders.vmp])), Stopwatch()
        with clock.running():
            elements = self.sliders.elements
            curves = slider_curves(stops, engine.problem, self.points, elements, corrects=True)
        yield curves.record(clock.timing)
