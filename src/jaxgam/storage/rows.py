"""The training rows as `keep_data=True` saves them: the model's variables, and the columns behind those."""

from typing import Any

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, Observations
from gam_core.problem import MemoryRows
from jaxgam.data.table import Table
from jaxgam.fitted.fit import Fit, Origin, Training
from jaxgam.fitted.inputs import with_table
from jaxgam.values.read import as_series


def pack_rows(fit: Fit) -> dict[str, object]:
    fit = with_table(fit)
    training = fit.training
    if training is None or not fit.rows.in_memory:
        raise InputError("keep_data=True needs training rows in memory, and this model has none.")
    frame, obs = fit.rows.sample()
    return {
        "numbers": {name: column for name, column in frame.items() if not isinstance(column, Factor)},
        "factors": {
            name: (f.codes, f.levels, f.ordered) for name, f in frame.items() if isinstance(f, Factor)
        },
        "observations": obs._asdict(),
        "kept": training.kept,
        "origin": _pack_origin(fit, training),
        "normalized": training.normalized,
        "index": _pack_index(training),
    }


def unpack_rows(data: dict[str, Any]) -> Training:
    frame = data["numbers"] | {name: Factor(*parts) for name, parts in data["factors"].items()}
    rows, origin = MemoryRows(frame, Observations(**data["observations"])), None
    if data.get("origin"):
        columns, weights, offset = data["origin"]
        index = _unpack_index(data.get("index"))
        values = {name: _labelled(_unpack_column(*parts), index) for name, parts in columns.items()}
        table = Table(values, len(data["kept"]))
        origin = Origin(table, weights, offset)
    return Training(rows, None, data["kept"], origin, data.get("normalized"))


def _pack_origin(fit: Fit, training: Training) -> tuple[object, ...] | None:
    """Only the columns that the model reads."""
    table = training.table or (training.origin and training.origin.data)
    if training.origin is None or not isinstance(table, Table):
        return None
    columns = {name: _pack_column(table.values(name), name) for name in fit.variables.inputs}
    arguments = (
        v if v is None or isinstance(v, str) else np.asarray(v, dtype=float) for v in training.origin[1:]
    )
    return None if None in columns.values() else (columns, *arguments)


def _pack_index(training: Training) -> list[tuple[object, ...] | None] | None:
    """The labels of the rows, by which a Series is matched after loading too: a column for each level."""
    table = training.table or (training.origin and training.origin.data)
    if not isinstance(table, Table) or table.index is None:
        return None
    levels = (table.index.get_level_values(j) for j in range(table.index.nlevels))
    packed = [_pack_column(pd.Series(level), "the index") for level in levels]
    return None if any(part is None for part in packed) else packed


def _unpack_index(packed: list[tuple[Any, ...]] | None) -> pd.Index | None:
    if packed is None:
        return None
    levels = [pd.Index(_unpack_column(*parts)) for parts in packed]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _labelled(column: Any, index: pd.Index | None) -> object:
    return column if index is None or column.ndim > 1 else pd.Series(column).set_axis(index)


def _pack_column(given: Any, name: str) -> tuple[object, ...] | None:
    """An array; or codes, their values, and whether those are ordered, if they are categories at all."""
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return (given.astype(str) if given.dtype.hasobject else given,)
    values = as_series(given, name)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = pd.Series(values).dt.tz_convert(None)
    if isinstance(values.dtype, np.dtype) and not values.dtype.hasobject:
        return (np.asarray(values),)
    coded = pd.Categorical(values)
    levels = np.array(coded.categories.tolist())
    ordered = coded.ordered if isinstance(values.dtype, pd.CategoricalDtype) else None
    return None if levels.dtype.hasobject else (np.asarray(coded.codes), levels, ordered)


def _unpack_column(
    values: np.ndarray, levels: np.ndarray | None = None, ordered: bool | None = None
) -> object:
    if levels is None:
        return values
    if ordered is not None:
        return pd.Series(pd.Categorical.from_codes(values, levels, ordered))
    return pd.Series(pd.array(levels).take(values, allow_fill=True))
