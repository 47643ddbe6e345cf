"""The user's own columns on the rows of a fit, for questions that its variables cannot answer."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gam_core import InputError
from gam_core.errors import suggest
from gam_core.problem import MemoryRows
from jaxgam.data.matching import by_label
from jaxgam.data.table import Table
from jaxgam.design.survey import READ_ROWS
from jaxgam.design.variables import AS_ARRAY, read_argument
from jaxgam.fitted.fit import Fit, Origin, Training
from jaxgam.values.read import as_series


class InputBlock(NamedTuple):
    """Complete rows, whether each has a positive weight, and any offset that was given as an array."""

    table: Table
    counts: np.ndarray
    offset: np.ndarray | None


def origin_of(fit: Fit) -> Origin:
    origin = fit.trained_on.origin
    if origin is None:
        raise InputError(
            "This needs the columns of the data, which a model lacks after update, or if an earlier release "
            "saved it. Fit it again to one table in memory, or to files."
        )
    return origin


def with_table(fit: Fit, any_model: bool = False) -> Fit:
    """`lmer` and `glmer` offer the same of long files as of short ones, so they read them whole on demand."""
    training = fit.training
    if (
        not (any_model or fit.is_mixed)
        or training is None
        or training.rows.in_memory
        or training.origin is None
    ):
        return fit
    table = training.origin.data.read(fit.variables.inputs)
    block, kept = fit.variables.row_block(table, fit.family)
    block = block if training.relabel is None else training.relabel(block)
    return replace(fit, training=Training(MemoryRows(*block), table, kept, training.origin))


def input_blocks(fit: Fit, extra: Collection[str] = ()) -> Iterator[InputBlock]:
    """In the order of the fit's rows, with the model's columns and any `extra` ones."""
    (data, _, offset), variables, training = origin_of(fit), fit.variables, fit.trained_on
    data = data.spelt_as([*variables.inputs, *extra])
    for name in set(extra) - set(data.names):
        raise InputError(f"The model's data has no column {name!r}. {suggest(name, data.names)}")
    wanted = list(dict.fromkeys([*variables.inputs, *extra]))
    if training.kept is not None:
        table = training.table
        if table is None or not set(wanted) <= set(table.names):
            table = data if isinstance(data, Table) else data.read(wanted)
        if table.n_rows != len(training.kept):
            raise InputError("The model's files have changed since the fit. Fit it again.")
        rows = np.flatnonzero(training.kept)
        given = (
            read_argument(table, offset, "offset")[rows]
            if offset is not None and variables.offset == AS_ARRAY
            else None
        )
        yield InputBlock(table.assign({}, wanted).take(rows), fit.rows.sample().obs.weights > 0, given)
        return
    assert not isinstance(data, Table)
    for _, table in data.tables(wanted, READ_ROWS):
        _, weights, _, complete = variables.complete_values(table)
        if complete.any():
            yield InputBlock(table.take(np.flatnonzero(complete)), weights > 0, None)


def input_labels(fit: Fit, name: str) -> pd.Series:
    """One column, on the rows of the fit."""
    parts = [pd.Series(as_series(block.table.values(name), name)) for block in input_blocks(fit, [name])]
    return pd.concat(parts, ignore_index=True)


def on_fitted_rows(fit: Fit, given: Any, name: str) -> Any:
    """An array with a value for each row of the data, or for each row that was fitted, on the latter."""
    training, n = fit.trained_on, fit.rows.n_rows
    table, kept = training.table or (training.origin and training.origin.data), training.kept
    index = table.index if isinstance(table, Table) and kept is not None else None
    if np.ndim(given) != 1 or len(given) not in (n, n if kept is None else len(kept)):
        raise InputError(f"{name} must be one column's name, or a value for each of the {n:,} rows.")
    if len(given) == n:
        return as_series(by_label(given, None if index is None else index[kept], name), name)
    return as_series(by_label(given, index, name), name)[kept]
