"""Tables as typed rows. A field's name is its column's: see docs/run-directory.md."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import pandas as pd

from vmp_ray.inference.psi.domain import describe

Tables = dict[str, list[dict[str, Any]]]  # as JSON holds them, on their way to pandas
_CLASHING = "psi."  # begins a hyperparameter's column if the table has another of that name


@dataclass
class Row:
    table: ClassVar[str]
    point: str = field(default="", kw_only=True)  # its psi in words, in a table that has one

    @classmethod
    def empty(cls) -> pd.DataFrame:
        return pd.DataFrame(columns=[entry.name for entry in fields(cls) if entry.name != "point"])

    @classmethod
    def of(cls, table: pd.DataFrame | None) -> list[Self]:
        if table is None:
            return []
        known = [entry for entry in fields(cls) if entry.name in table]
        cells = table[[entry.name for entry in known]]
        # In pandas, an empty text cell can be NaN.
        texts = [entry.name for entry in known if entry.type is str]
        cells = cells.assign(**{n: ["" if pd.isna(x) else x for x in cells[n]] for n in texts})
        return [cls(**row) for row in cells.to_dict("records")]  # type: ignore[misc]


def tables_of(rows: Iterable[Row]) -> Tables:
    tables: Tables = {}
    for row in rows:
        columns = {name: value for name, value in vars(row).items() if name != "point"}
        tables.setdefault(row.table, []).append(columns)
    return tables


def at_psi(values: Mapping[str, float], tables: Tables) -> Tables:
    """Each row after its psi, which is given as one label and as a column for each value."""
    label = describe(values)

    def placed(row: Mapping[str, Any]) -> dict[str, Any]:
        taken = {*row, "point"}
        columns = {_CLASHING + n if n in taken else n: x for n, x in values.items()}
        return {"point": label, **columns, **row}

    return {name: list(map(placed, rows)) for name, rows in tables.items()}


def with_columns(values: Mapping[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    """After a column of each of these values. Only a hyperparameter can have taken such a name."""
    renamed = table.rename(columns={name: _CLASHING + name for name in values})
    return pd.DataFrame(dict(values), table.index).join(renamed)


def joined(parts: Iterable[Tables]) -> Tables:
    tables: Tables = {}
    for part in parts:
        for name, rows in part.items():
            tables.setdefault(name, []).extend(rows)
    return tables


def frames_of(tables: Tables) -> dict[str, pd.DataFrame]:
    """Of those that have rows."""
    return {name: pd.DataFrame(rows) for name, rows in tables.items() if rows}


def psi_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The values that `at_psi` added, under the hyperparameters' own names."""
    return table[[_CLASHING + n if _CLASHING + n in table else n for n in names]].set_axis(
        list(names), axis=1
    )
