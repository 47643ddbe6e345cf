"""Predictions as a table, and from file to file a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.annotations import Data, Location
from jaxgam.atomic import local_path
from jaxgam.data.containers import open_data
from jaxgam.data.matching import respellings
from jaxgam.data.source import Source
from jaxgam.data.table import Table
from jaxgam.export.writing import PARQUET, kind_of_target, write_tables
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference.prediction.predict import predict

BLOCK_ROWS = 200_000


def prediction_table(scenario: Scenario, pred_type: str, se_fit: bool) -> pd.DataFrame:
    """The columns `fit` and `se`; numbered if there are several outputs, or named by term."""
    result = predict(scenario, pred_type, se_fit)
    columns: dict[str, np.ndarray] = {}
    for stem, values in zip(("fit", "se"), result if isinstance(result, tuple) else [result]):
        if isinstance(values, pd.DataFrame):
            columns |= {f"{stem}.{name}": column.to_numpy() for name, column in values.items()}
        elif values.ndim == 2:
            columns |= {f"{stem}.{j}": column for j, column in enumerate(values.T, 1)}
        else:
            columns[stem] = values
    return pd.DataFrame(columns)


def stream_predictions(
    asked: Scenario, data: Data, target: Location, pred_type: str, se_fit: bool, keep: Sequence[str]
) -> int:
    """Each block of `data` becomes the `newdata` of `asked`."""
    source, suffix = open_data(data), kind_of_target(target)
    if not isinstance(source, Source):
        raise InputError(
            "predict_file reads files, an Arrow dataset or a lazy frame. For a table, use predict."
        )
    keep = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
    kept_as = respellings(keep, asked.fit.variables.inputs)
    source = source.spelt_as([*asked.fit.variables.inputs, *(name for name in keep if name not in kept_as)])
    keep = [name if name in source.names else kept_as.get(name, name) for name in keep]
    if source.includes(str(local_path(target))):
        raise InputError(f"{target} is one of the input files. Write the predictions elsewhere.")
    for name in keep:
        if name not in source.names:
            raise InputError(f"keep names {name!r}, which is not a column. {suggest(name, source.names)}")
    wanted = [name for name in source.names if name in (*asked.fit.variables.inputs, *keep)]
    types = _common_types(source, keep) if keep and suffix == PARQUET else {}

    def tables() -> Iterator[pd.DataFrame]:
        for _, table in source.tables(wanted or source.names[:1], BLOCK_ROWS):
            predictions = prediction_table(replace(asked, newdata=table), pred_type, se_fit)
            for j, name in enumerate(keep):
                if name in predictions:
                    raise InputError(f"keep names {name!r}, as a column of the predictions is called.")
                kept = _as_type(table, name, types[name]) if types else _as_written(table, name)
                predictions.insert(j, name, pd.arrays.ArrowExtensionArray(kept))
            yield predictions

    return write_tables(tables(), target)


def _as_written(table: Table, name: str) -> pa.Array:
    column = table.written[name] if name in table.written else pa.array(table.source[name])
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _typed(table: Table, name: str) -> pa.Array:
    """Cells of a text file take the type that they were read as, unless that would lose a digit."""
    written, read = _as_written(table, name), table.source[name]
    if not pa.types.is_string(written.type) or read.dtype.kind == "O":
        return written
    return pa.array(read) if read.notna().any() else pa.nulls(len(read))


def _common_types(source: Source, names: Sequence[str]) -> dict[str, pa.DataType]:
    """A type for each column that holds every block's values. Text does, if nothing else will."""
    found: dict[str, set[pa.DataType]] = {name: set() for name in names}
    for _, table in source.tables(names, BLOCK_ROWS):
        for name in names:
            found[name].add(_typed(table, name).type)

    def common(types: set[pa.DataType]) -> pa.DataType:
        try:
            return pa.unify_schemas([pa.schema({"": t}) for t in types], promote_options="permissive")[0].type
        except pa.ArrowException:
            return pa.string()

    return {name: common(types) for name, types in found.items()}


def _as_type(table: Table, name: str, kind: pa.DataType) -> pa.Array:
    try:
        return (_as_written if pa.types.is_string(kind) else _typed)(table, name).cast(kind)
    except pa.ArrowException as error:
        raise InputError(f"No one type holds all the values of {name!r} exactly: {error}") from None
