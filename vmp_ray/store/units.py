"""Where a study keeps its units of work: in a run directory, or in memory."""

from typing import Protocol

from vmp_ray.store.files import Record


class UnitStore(Protocol):
    def has(self, key: str) -> bool: ...

    def get(self, key: str) -> Record: ...

    def put(self, key: str, record: Record) -> None: ...


class InMemory:
    def __init__(self, records: dict[str, Record]) -> None:
        self._records = records

    def has(self, key: str) -> bool:
        return key in self._records

    def get(self, key: str) -> Record:
        return self._records[key]

    def put(self, key: str, record: Record) -> None:
        self._records[key] = record
