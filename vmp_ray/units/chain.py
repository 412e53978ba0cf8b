"""The unit that runs one chain of the NUTS reference."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

import numpy as np

from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.settings import FlowSettings, NutsSettings
from vmp_ray.store import migrations, records
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.units.base import LONG, Sharing, UnitTraits
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch


@dataclass(frozen=True)
class ChainUnit(UnitTraits):
    kind: ClassVar[str] = "chain"
    role: ClassVar[str] = "chains"
    worker_share: ClassVar[Fraction] = LONG
    needs: ClassVar[tuple[str, ...]] = ()
    label: str
    psi: Point
    settings: NutsSettings
    seed: int
    flow: FlowSettings  # for how it treats the local sites

    @property
    def sharing(self) -> Sharing:
        return "density"

    @cached_property
    def key(self) -> str:
        settings = migrations.chain_identity(asdict(self.settings))
        return f"chain-{digest([self.psi, settings, self.seed, *self.flow.local_identity])}"

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        clock = Stopwatch()
        with clock.running():
            sampler = engine.sampler(self.flow)
            chain = sampler.chain(np.array(self.psi, dtype=float), self.settings, self.seed)
        record = records.chain_record(chain)
        yield Record(record.meta | clock.timing.as_plain(), record.arrays)
