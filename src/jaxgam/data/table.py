"""Rows in memory, whatever library holds them. A column is read only when it is named."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gam_core import InputError
from gam_core.lazy import cached_property
from jaxgam.data.matching import by_label, respellings
from jaxgam.values.read import as_series, read_vector
from jaxgam.values.vectors import Vector

MAX_COPIED_CELLS = 10_000_000
"""In a larger table, the columns that a model does not read are shared with the user, and not copied."""


@dataclass(frozen=True, eq=False)
class Table:
    """`source` is a pandas frame, or a mapping from names to columns.

    `problems` has the error for each column of a file that could not be read for sure. `written` has the
    columns of a file as Arrow arrays, before anything was made of them. `dayfirst` has the order that
    each column of dates showed. The names of a table that is `from_file` may be matched in any letter case.
    """

    source: pd.DataFrame | Mapping[str, Any]
    n_rows: int
    problems: Mapping[str, str] = field(default_factory=dict)
    written: Mapping[str, "pa.ChunkedArray"] = field(default_factory=dict)
    dayfirst: Mapping[str, bool] = field(default_factory=dict)
    from_file: bool = False

    @cached_property
    def _keys(self) -> dict[str, str]:
        keys = self.source.columns.tolist() if isinstance(self.source, pd.DataFrame) else self.source
        return {str(key): key for key in keys}

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    @cached_property
    def index(self) -> pd.Index | None:
        """The labels of its rows: those of a pandas frame, or of the first Series in a mapping."""
        parts = [self.source] if isinstance(self.source, pd.DataFrame) else self.source.values()
        return next(
            (p.index for p in parts if isinstance(p, pd.Series | pd.DataFrame) and len(p) == self.n_rows),
            None,
        )

    def in_row_order(self, given: Any, name: str) -> Any:
        """A pandas object that has the labels of these rows in another order follows those labels."""
        if not isinstance(given, pd.Series | pd.DataFrame) or len(given) != self.n_rows:
            return given
        return by_label(given, self.index, name)

    def spelt_as(self, wanted: Collection[str]) -> "Table":
        """With the `wanted` names for those columns of a file that differ from them only in letter case."""
        return self.renamed(respellings(self.names, wanted, report=True)) if self.from_file else self

    def renamed(self, names: Mapping[str, str]) -> "Table":
        def moved(by_name: Mapping[str, Any]) -> dict[str, Any]:
            return {names.get(name, name): value for name, value in by_name.items()}

        if not names:
            return self
        source = (
            self.source.rename(columns=names) if isinstance(self.source, pd.DataFrame) else moved(self.source)
        )
        return replace(
            self,
            source=source,
            problems=moved(self.problems),
            written=moved(self.written),
            dayfirst=moved(self.dayfirst),
        )

    def values(self, name: str) -> Any:
        """A column as its library holds it."""
        if name in self.problems:
            raise InputError(self.problems[name])
        return self.source[self._keys[name]]

    def column(self, name: str) -> Vector:
        values = self.values(name)
        if isinstance(values, pd.DataFrame) and isinstance(self.source, pd.DataFrame):
            raise InputError(f"The data has more than one column called {name!r}. Rename one of them.")
        if len(values) != self.n_rows:
            raise InputError(
                f"The column {name!r} has {len(values):,} rows, and the others have {self.n_rows:,}."
            )
        return read_vector(values, name)

    def read(self, wanted: Collection[str]) -> "Table":
        """A table in which the `wanted` columns stay as they are, whatever the user does to this one."""
        source, whole = self.source, self.n_rows * len(self._keys) <= MAX_COPIED_CELLS
        if not isinstance(source, pd.DataFrame):
            return replace(
                self, source={k: own(v) if whole or str(k) in wanted else v for k, v in source.items()}
            )
        frame = source.copy(deep=whole)
        for j, key in enumerate(() if whole else frame.columns):
            if str(key) in wanted:
                frame.isetitem(j, frame.iloc[:, j].array.copy())
        return replace(self, source=frame)

    def take(self, rows: slice | np.ndarray) -> "Table":
        """A run of rows, or those at some positions."""

        def some(name: str, values: Any) -> Any:
            if len(values) != self.n_rows:
                return values
            if not isinstance(rows, slice) and not isinstance(values, np.ndarray | pd.DataFrame):
                values = as_series(values, name)
            return getattr(values, "iloc", values)[rows]

        source, n = self.source, len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        part = (
            source.iloc[rows]
            if isinstance(source, pd.DataFrame)
            else {k: some(str(k), v) for k, v in source.items()}
        )
        return Table(part, n, self.problems)

    def assign(self, columns: Mapping[str, Any], others: Collection[str]) -> "Table":
        """These columns, and those of the `others` that there are."""
        kept = {name: self.values(name) for name in others if name in self._keys and name not in columns}
        return Table({**kept, **columns}, self.n_rows)

    def to_pandas(self) -> pd.DataFrame:
        """Matrix columns of a mapping are left out. It may share memory with the table."""
        if isinstance(self.source, pd.DataFrame):
            return self.source
        usable = {k: v for k, v in self.source.items() if len(v) == self.n_rows and not _is_text_matrix(v)}
        columns = {k: as_series(v, str(k)) for k, v in usable.items()}
        vectors = {k: v.reset_index(drop=True) for k, v in columns.items() if isinstance(v, pd.Series)}
        return pd.DataFrame(vectors, index=pd.RangeIndex(self.n_rows), copy=False)


def _is_text_matrix(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "OU"


def own(value: Any) -> Any:
    """A copy of an array or a container of arrays, which shares no memory that can be written to."""
    library = type(value).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(value, "take"):
        with suppress(NotImplementedError):  # views of text, which no array can be behind
            return value.take(np.arange(len(value)))
    if library == "polars" and hasattr(value, "to_arrow"):
        return value[np.arange(len(value))]
    if isinstance(value, Mapping):
        return {key: own(item) for key, item in value.items()}
    if isinstance(value, list) or type(value) is tuple:
        nested = value and not np.isscalar(value[0])
        return type(value)(map(own, value)) if nested else copy.copy(value)
    return value.copy() if library in ("numpy", "pandas", "scipy") and hasattr(value, "copy") else value
