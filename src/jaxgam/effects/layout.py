"""Which rows a mean is taken over: a balanced grid, the rows of the fit, or a table of the user's."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, warn
from gam_core.errors import suggest
from gam_core.lazy import cached_property
from jaxgam.annotations import Data, PerRow
from jaxgam.checks import choose
from jaxgam.data.table import Table
from jaxgam.design.variables import AS_ARRAY, ColumnType, prior_weights
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import InputBlock, input_blocks, on_fitted_rows
from jaxgam.inference.prediction import typical
from jaxgam.inference.prediction.centres import centres
from jaxgam.values.read import read_vector
from jaxgam.values.vectors import as_factor, plain

MAX_CELLS = 100_000
SHEET_ROWS = 1 << 16


class Sheet(NamedTuple):
    """Rows to predict, with any offsets; the cell whose mean each counts towards, and with what weight."""

    table: Table
    offset: np.ndarray | None
    cells: np.ndarray
    weights: np.ndarray


def column_names(fit: Fit, given: str | Iterable[str] | None, argument: str) -> list[str]:
    names: list[Any] = (
        [] if given is None else list(given) if isinstance(given, list | tuple | Mapping) else [given]
    )
    for name in names:
        if not isinstance(name, str) or name not in typical.columns(fit):
            hint = suggest(str(name), typical.columns(fit))
            raise InputError(
                f"{argument} names {name!r}, which is no column that the model's terms read. {hint}"
            )
    return names


@dataclass(frozen=True, eq=False)
class Layout:
    """A cell for each combination of the columns in `of` and then `by`; the first changes fastest.

    `reads` are the columns that the prediction needs.
    """

    fit: Fit
    of: Sequence[str]
    by: Sequence[str]
    at: Mapping[str, Any]
    over: "str | Data"
    reads: Sequence[str]
    weights: PerRow = None

    @property
    def balanced(self) -> bool:
        if isinstance(self.over, str) and Path(self.over).suffix:
            raise InputError(
                "over takes 'grid', 'data' or a table. Read a file with jaxgam.read_table first."
            )
        return isinstance(self.over, str) and choose("over", self.over, ("grid", "data")) == "grid"

    @cached_property
    def cells(self) -> pd.DataFrame:
        names = [*self.of, *self.by]
        if len(set(names)) < len(names):
            raise InputError("A column may be named once in of and by.")
        return _crossed({name: self.values(name) for name in names}, MAX_CELLS)

    def values(self, name: str) -> pd.Series:
        """Those in `at`; or else every level, or the mean."""
        fit, known = self.fit, typical.columns(self.fit)[name]
        if name in self.at:
            values = pd.Series(self.at[name] if np.ndim(self.at[name]) == 1 else [self.at[name]])
            if values.empty or values.isna().any():
                raise InputError(f"at needs one or more values for {name}, and none may be missing.")
            return values.drop_duplicates()
        if known.levels is None and name not in centres(fit):
            warn(f"The model no longer has the mean of {name}, so its median stands in. Give it in at=.")
        stored = centres(fit).get(name, [known.typical]) if known.levels is None else known.levels
        return pd.Series(typical.restored(fit, name, stored))

    def sheets(self) -> Iterator[Sheet]:
        return self._grid() if self.balanced else self._data()

    def _grid(self) -> Iterator[Sheet]:
        fit, cells = self.fit, self.cells
        if self.weights is not None:
            raise InputError(
                "weights= is for the rows of over='data' or of a table. A grid weights all alike."
            )
        for name in set(self.reads) - set(typical.columns(fit)):
            raise InputError(f"{name} is a matrix, which a grid cannot hold. Use over='data'.")
        others = _crossed(
            {name: self.values(name) for name in self.reads if name not in cells}, typical.MAX_GRID
        )
        as_array = fit.variables.offset == AS_ARRAY
        if as_array and AS_ARRAY not in centres(fit):
            raise InputError(
                "The model no longer has the mean of its offset. Fit it with the offset as a column."
            )
        total = len(cells) * len(others)
        if total > typical.MAX_GRID:
            raise InputError(
                f"The grid would have {total:,} rows. Hold some factors with at=, or use over='data'."
            )
        for first in range(0, total, SHEET_ROWS):
            cell, other = np.divmod(np.arange(first, min(first + SHEET_ROWS, total)), len(others))
            table = Table(_taken(cells, cell) | _taken(others, other), len(cell))
            offset = np.tile(centres(fit)[AS_ARRAY], (len(cell), 1)) if as_array else None
            yield Sheet(table, offset, cell, np.ones(len(cell)))

    def _data(self) -> Iterator[Sheet]:
        """Every row is set to each value of `of` and `at`. It keeps its own level of any other `by`."""
        own = [name for name in self.by if name not in self.at]
        for name in own:
            if typical.columns(self.fit)[name].levels is None and len(self.values(name)) != 2:
                raise InputError(
                    f"Over the data, by takes groups. {name} is a number, so give its values in at=."
                )
        axes = {name: self.values(name) for name in dict.fromkeys([*self.cells, *self.at])}
        strides = dict(zip(self.cells, np.cumprod([1, *(len(axes[name]) for name in self.cells)])))
        places = _crossed({n: pd.Series(range(len(v))) for n, v in axes.items() if n not in own}, MAX_CELLS)
        for (table, counts, offset), weights in self._blocks():
            codes = [self._codes(table, name, axes[name]) for name in own]
            rows = np.flatnonzero(np.all([counts, weights > 0, *(part >= 0 for part in codes)], axis=0))
            base = np.zeros(table.n_rows, dtype=int) + sum(strides[n] * part for n, part in zip(own, codes))
            table = table.assign({}, self.reads).take(rows)
            for place in (places.iloc[j] for j in range(len(places) if len(rows) else 0)):
                setting = {name: axes[name].iloc[np.full(len(rows), j)] for name, j in place.items()}
                cells = base[rows] + sum(strides.get(name, 0) * j for name, j in place.items())
                yield Sheet(
                    table.assign(setting, self.reads),
                    None if offset is None else offset[rows],
                    cells,
                    weights[rows],
                )

    def _blocks(self) -> Iterator[tuple[InputBlock, np.ndarray]]:
        """Each with the weights of its rows."""
        given, first = self.weights, 0
        if not isinstance(self.over, str):
            table = self.fit.variables.table(self.over, given)
            yield InputBlock(table, np.ones(table.n_rows, dtype=bool), None), _weights(table, given)
            return
        by_row = (
            None if isinstance(given, str | None) else np.asarray(on_fitted_rows(self.fit, given, "weights"))
        )
        for block in input_blocks(self.fit, [given] if isinstance(given, str) else []):
            rows, first = slice(first, first + block.table.n_rows), first + block.table.n_rows
            yield block, _weights(block.table, given if by_row is None else by_row[rows])

    def _codes(self, table: Table, name: str, axis: pd.Series) -> np.ndarray:
        if name not in table.names:
            raise InputError(f"The table to average over has no column {name!r}.")
        kind = self.fit.variables.columns.get(name, ColumnType("number"))
        found, wanted = (kind.conform(v, name) for v in (table.column(name), read_vector(axis, name)))
        if isinstance(typical.columns(self.fit)[name].typical, str):
            levels = as_factor(wanted)
            return as_factor(found).codes_in(tuple(levels.levels[j] for j in levels.codes))
        assert not isinstance(found, Factor)
        return pd.Index(plain(wanted)).get_indexer(plain(found))


def _weights(table: Table, given: PerRow) -> np.ndarray:
    weights = prior_weights(table, given)
    if not np.isfinite(weights).all():
        raise InputError("weights has missing or infinite values. Give those rows the weight 0.")
    return weights


def _crossed(axes: Mapping[str, pd.Series], most: int) -> pd.DataFrame:
    size = math.prod(map(len, axes.values()))
    if size > most:
        raise InputError(
            f"{', '.join(axes)} have {size:,} combinations, and the limit is {most:,}. Choose with at=."
        )
    places = np.unravel_index(np.arange(size), [len(axis) for axis in axes.values()] or [1], "F")
    columns = {
        name: axis.iloc[place].reset_index(drop=True) for (name, axis), place in zip(axes.items(), places)
    }
    return pd.DataFrame(columns, pd.RangeIndex(size))


def _taken(table: pd.DataFrame, rows: np.ndarray) -> dict[str, pd.Series]:
    return {name: table[name].iloc[rows] for name in table}
