"""What `data` may be, and the table or source that stands for each."""

from collections import Counter
from collections.abc import Collection, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from gam_core import InputError
from jaxgam.annotations import Data
from jaxgam.data.source import Source
from jaxgam.data.table import Table

if TYPE_CHECKING:
    import polars as pl


def open_data(data: Any) -> Table | Source:
    """Nothing is read or computed yet. Either result has `names`, and gives its rows by `read`."""
    if isinstance(data, Table | Source):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(data, len(data))
    if isinstance(data, Mapping):
        return _from_mapping(data)
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | PathLike) for path in paths):
        from jaxgam.data.files import Files

        return Files.find(paths)
    opener = {"pyarrow": _from_arrow, "polars": _from_polars}.get(type(data).__module__.partition(".")[0])
    return (opener and opener(data)) or _from_other(data)


def as_table(data: Data, wanted: Collection[str]) -> Table:
    """The rows in memory, for use at once. Only the `wanted` columns are sure to be there."""
    opened = open_data(data).spelt_as(wanted)
    return opened if isinstance(opened, Table) else opened.read(wanted)


def _from_mapping(data: Mapping[str, Any]) -> Table:
    """A single value stands for a column of it. As in a pandas frame, Series are matched by their labels."""
    sized = {
        key: v
        for key, v in data.items()
        if hasattr(v, "__len__") and getattr(v, "ndim", 1) > 0 and not isinstance(v, str)
    }
    n = Counter(map(len, sized.values())).most_common(1)[0][0] if sized else int(bool(data))
    table = Table({key: sized.get(key) if key in sized else [value] * n for key, value in data.items()}, n)
    return Table({key: table.in_row_order(column, str(key)) for key, column in table.source.items()}, n)


def _from_arrow(data: Data) -> Table | Source | None:
    import pyarrow as pa

    from jaxgam.data.batches import ArrowDataset
    from jaxgam.values.arrow import visible_names

    if hasattr(data, "get_fragments"):
        return ArrowDataset(data)
    if hasattr(data, "to_reader") and not isinstance(data, pa.Table):
        data = data.to_reader()
    data = data.read_all() if isinstance(data, pa.RecordBatchReader) else data
    if not isinstance(data, pa.Table | pa.RecordBatch):
        return None
    table, names = pa.table(data), data.schema.names
    repeated = {n: f"The data has more than one column called {n!r}." for n in names if names.count(n) > 1}
    # A table of one column keeps what the schema says of it.
    columns = {name: table.select([names.index(name)]) for name in visible_names(table.schema)}
    return Table(columns, table.num_rows, repeated)


def _from_polars(data: "pl.DataFrame | pl.LazyFrame") -> Table | Source | None:
    from jaxgam.data.batches import LazyFrame

    if hasattr(data, "collect"):
        return LazyFrame(data)
    return Table(data.to_dict(), data.height) if hasattr(data, "height") else None


def _from_other(data: Data) -> Table | Source:
    """Any other frame that narwhals knows is computed whole."""
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise InputError(
            "data must be a pandas, polars or Arrow table, an Arrow dataset, a dict of arrays, "
            f"or one or more paths; not {type(data).__name__}."
        ) from None
    if frame.implementation.is_polars() or frame.implementation.is_pyarrow():
        return open_data(frame.to_native())
    lazy = isinstance(frame, narwhals.LazyFrame)
    return open_data(frame.collect().to_native() if lazy else frame.to_pandas())
