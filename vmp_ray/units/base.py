"""A unit of work has a key made of what determines it, and runs anywhere, Ray or not."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, Literal, Protocol

from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.units.engine import Engine


@dataclass(frozen=True)
class Checkpoint:
    record: Record


Sharing = Literal["problem", "density"]  # a density is a problem without its ranges
Message = TrainingReport | Checkpoint | Record
LONG, SHORT = Fraction(1), Fraction(1, 3)  # values of `worker_share`
CORRECTION = "correction"  # the kind of any unit that draws again where the bare flow is off


def seed_of(*identity: Any) -> int:
    """A seed from a unit's identity. The data are no part of it, or a cut would depend on them."""
    return int(digest(identity), 16) % 2**31


class UnitTraits(Protocol):
    """How a type of unit is scheduled and counted. A unit inherits these defaults."""

    kind: ClassVar[str]  # as the status names it
    role: ClassVar[str] = "trainers"  # the section of `resources` that its worker follows
    # How many workers one unit justifies. Most take less time than a new worker needs to compile.
    worker_share: ClassVar[Fraction] = Fraction(0)
    can_wait: ClassVar[bool] = False  # until the other units that are known have begun
    is_for_report: ClassVar[bool] = False  # whether the tables and doubts can do without it

    @property
    def sharing(self) -> Sharing | None:
        """What another study must have in common with this one, for its unit to be the same."""
        return None


class Unit(UnitTraits, Protocol):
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
