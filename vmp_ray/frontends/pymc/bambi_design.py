"""What Bambi does outside its PyMC model: design matrices, and uncentring the intercept."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.errors import InputError
from vmp_ray.frontends.pymc.graph import Variable

_ROWS = "__obs__"


def _name(term: Any) -> str:
    return term.alias or term.name


class Design:
    """The graph holds its matrices as constants. For other rows, each is found by its values."""

    def __init__(self, bambi: Any) -> None:
        if bambi.backend is None:
            bambi.build()
        self.model, self._bambi, self.table = bambi.backend.model, bambi, bambi.data
        is_recent = hasattr(bambi, "conditional_parameters")
        self._parts = bambi.conditional_parameters if is_recent else bambi.distributional_components
        names = {name for part in self._parts.values() for name in part.design.model.var_names}
        observed = {variable.name for variable in self.model.observed_RVs}  # as Bambi coded it
        self.columns = [name for name in self.table if name in names - observed]

    @property
    def of_rows(self) -> set[str]:
        """The deterministic sites with a value for each row, which Bambi leaves out too."""
        dimensions = self.model.named_vars_to_dims
        return {x.name for x in self.model.deterministics if _ROWS in dimensions.get(x.name, ())}

    @property
    def noise(self) -> dict[str, str]:
        """The offsets of its non-centred terms, with the site that scales each."""
        terms = (x for part in self._parts.values() for x in part.group_specific_terms.values())
        found = {f"{_name(term)}_offset": _name(term) for term in terms}
        names = [x.name for x in self.model.free_RVs]
        return {
            offset: next((x for x in names if x.startswith(f"{term}_") and x != offset), term)
            for offset, term in found.items()
        }

    def _means(self, key: str) -> np.ndarray | None:
        matrix = self._bambi.backend.distributional_components[key].design_matrix_without_intercept
        return None if matrix is None else matrix.mean(axis=0)

    @cached_property
    def intercepts(self) -> dict[str, tuple[np.ndarray, list[Variable]]]:
        """For each that is centred, the means of the predictors, and their coefficients."""
        return {
            _name(part.intercept_term): (
                means,
                [self.model[_name(x)] for x in part.common_terms.values()],
            )
            for key, part in self._parts.items()
            if (means := self._means(key)) is not None
        }

    def _pieces(self, table: pd.DataFrame, lengths: dict[str, int]) -> Iterator[np.ndarray]:
        """All that may be in the graph with a value for each row. It fills in the lengths."""
        yield from (np.zeros(len(table)), np.ones(len(table)))
        for key, part in self._parts.items():
            if part.common_terms or part.offset_terms:
                common = part.design.common.evaluate_new_data(table)
            if part.common_terms:
                matrix = np.column_stack([common[x.term.name] for x in part.common_terms.values()])
                yield matrix if (means := self._means(key)) is None else matrix - means
            yield from (common[term.term.name] for term in part.offset_terms.values())
            for term in part.group_specific_terms.values():
                yield np.asarray(term.term.expr.eval_new_data(table))
                yield self._group_index(term, table, lengths)
        yield from (
            table[name].to_numpy() for name in self.columns if table[name].dtype.kind in "biuf"
        )

    def _group_index(self, term: Any, table: pd.DataFrame, lengths: dict[str, int]) -> np.ndarray:
        """A group that the fit never saw comes after the others."""
        names = sorted(term.term.factor.var_names)
        old, new = (list(x[names].astype(str).itertuples(index=False)) for x in (self.table, table))
        index = dict(zip(old, term.group_index.tolist(), strict=True))
        fitted = len(term.groups)
        for label in dict.fromkeys(new):
            index.setdefault(label, max(fitted, max(index.values()) + 1))
        dimension = next(name for name in term.coords if name.endswith("factor_dim"))
        lengths[dimension] = max(fitted, max(index.values()) + 1)
        return np.array([index[label] for label in new])

    def _table_of(self, given: Mapping[str, Any]) -> pd.DataFrame:
        """With each column in its fitted type."""
        columns = {}
        for name, values in given.items():
            old, columns[name] = self.table[name], np.asarray(values)
            if old.dtype.kind in "iu":
                columns[name] = columns[name].astype(old.dtype)
            elif old.dtype.kind not in "bfM":
                originals = {str(label): label for label in old.unique()}
                columns[name] = np.array([originals.get(str(x), x) for x in values], object)
        return pd.DataFrame(columns)

    def replaced(
        self, constants: list[Variable], given: Mapping[str, Any]
    ) -> tuple[dict[Variable, np.ndarray], dict[str, int]]:
        """At these columns: the graph's new constants, and its dimensions' lengths."""
        table = self._table_of(given)
        fitted = self._table_of({name: self.table[name] for name in given})
        if table.equals(fitted):
            return {}, {}
        lengths = {_ROWS: len(table)}
        pairs = list(zip(self._pieces(fitted, {}), self._pieces(table, lengths), strict=True))
        found = {}
        for constant in (x for x in constants if np.shape(x.data)[:1] == (len(fitted),)):
            shape = (len(table), *constant.data.shape[1:])
            new = [x.reshape(shape) for old, x in pairs if _is_same(old, constant.data)]
            if new and all(_is_same(new[0], other) for other in new):
                found[constant] = new[0].astype(constant.dtype)
            elif len(table) != len(fitted):
                raise InputError(
                    "a term of this Bambi model cannot be worked out for new rows. Export the "
                    "draws with to_arviz, and use Bambi's own predict"
                )
        return found, lengths


def _is_same(one: np.ndarray, other: np.ndarray) -> bool:
    with suppress(TypeError, ValueError):
        return one.size == other.size and np.allclose(one.ravel(), other.ravel(), 1e-9, 1e-12)
    return False
