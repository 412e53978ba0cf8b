"""A unit of work has a key made of what determines it, and runs anywhere, Ray or not."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.units.engine import Engine


@dataclass(frozen=True)
class Checkpoint:
    record: Record


Message = TrainingReport | Checkpoint | Record


def seed_of(*identity: Any) -> int:
    """A seed from a unit's identity. The data are no part of it, or a cut would depend on them."""
    return int(digest(identity), 16) % 2**31


class Unit(Protocol):
    kind: ClassVar[str]

    @property
    def key(self) -> str: ...

    @property
    def label(self) -> str: ...

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the units whose records it reads."""

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Message]:
        """Any reports of progress and checkpoints, then the result."""


def run_here(
    unit: Unit,
    engine: Engine,
    needed: Mapping[str, Record] | None = None,
    on_report: Callable[[TrainingReport], None] = lambda _: None,
) -> Record:
    """Run a unit in this process."""
    for message in unit.run(engine, needed or {}):
        if isinstance(message, TrainingReport):
            on_report(message)
    assert isinstance(message, Record)
    return message
