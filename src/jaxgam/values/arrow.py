"""Arrow's columns as pandas has them. Parquet files, datasets and polars all come this way.

A dictionary is an encoding, and its order is usually that in which the values happened to appear. It is the
user's order only if it is marked as ordered, or was written from a pandas categorical or a polars Enum.
"""

from typing import Any

import pandas as pd
import pyarrow as pa

from gam_core import InputError
from jaxgam.values.joining import join_frames
from jaxgam.values.levels import in_order
from jaxgam.values.vectors import EXACT_BELOW

NULLABLE = ("Int", "UInt", "Float", "boolean")


def visible_names(schema: pa.Schema) -> list[str]:
    """Without the unnamed index that pandas stores."""
    return [name for name in schema.names if not name.startswith("__index_level_")]


def to_frame(table: pa.Table | pa.RecordBatch, schema: pa.Schema | None = None) -> pd.DataFrame:
    """`schema` is the one that the table had before it was stored, where Parquet has changed a type."""
    schema, columns = table.schema if schema is None else schema, {}
    recorded = (schema.pandas_metadata or {}).get("columns", ())
    described = {str(column.get("field_name", column["name"])): column for column in recorded}
    for name in visible_names(table.schema):
        if table.schema.names.count(name) > 1:
            raise InputError(f"The data has more than one column called {name!r}. Rename one of them.")
        column, field = table.column(name), (schema if name in schema.names else table.schema).field(name)
        whole = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
        columns[name] = _series(whole, field, described.get(name))
    return pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=False)


def _series(column: pa.ChunkedArray, field: pa.Field, described: dict[str, Any] | None) -> pd.Series:
    encoded, was_encoded = (pa.types.is_dictionary(kind) for kind in (column.type, field.type))
    enum = _enum_values(field)
    if enum is not None:
        return _decoded(column.cast(pa.large_string()), None).astype(pd.CategoricalDtype(enum))
    categorical = described is not None and described["pandas_type"] == "categorical"
    ordered = was_encoded and field.type.ordered
    if categorical and described:
        ordered |= bool((described["metadata"] or {}).get("ordered"))
    if encoded and (categorical or ordered):
        chunks = [pd.DataFrame({field.name: chunk.to_pandas()}) for chunk in column.chunks]
        series = join_frames(chunks)[field.name] if len(chunks) > 1 else column.to_pandas()
        return series.cat.as_ordered() if ordered else series.cat.as_unordered()
    series = _decoded(column.cast(column.type.value_type) if encoded else column, described)
    is_text = series.dtype.kind == "O"
    if categorical or (was_encoded and described is None and not is_text):
        return as_sorted_categorical(series, ordered and not is_text)
    return series


def _enum_values(field: pa.Field) -> list[str] | None:
    """polars lists an Enum's values in the field, each after its length in bytes and a semicolon."""
    listed = next(
        (v for key, v in (field.metadata or {}).items() if key.startswith(b"_PL_ENUM_VALUES")), None
    )
    values, first = [], 0
    while listed and first < len(listed):
        start = listed.index(b";", first) + 1
        first = start + int(listed[first : start - 1])
        values.append(listed[start:first].decode())
    return None if listed is None else values


def _decoded(column: pa.ChunkedArray, described: dict[str, Any] | None) -> pd.Series:
    """Integers with a gap become floats, unless pandas had them nullable or floats would round them."""
    series, before = column.to_pandas(date_as_object=False), (described or {}).get("numpy_type", "")
    if pa.types.is_integer(column.type) and column.null_count and (series.abs() >= EXACT_BELOW).any():
        dtype = pd.UInt64Dtype() if pa.types.is_unsigned_integer(column.type) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: dtype)
    return series.astype(before) if before.startswith(NULLABLE) else series


def as_sorted_categorical(series: pd.Series, ordered: bool) -> pd.Series:
    """For a categorical whose order did not survive its storage."""
    return series.astype(pd.CategoricalDtype(in_order(series.dropna().unique().tolist()), ordered))
