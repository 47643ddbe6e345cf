"""A Parquet file in blocks."""

import base64
from collections.abc import Container, Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from gam_core import InputError
from jaxgam.data.batches import arrow_table
from jaxgam.data.locations import File
from jaxgam.data.source import WHOLE
from jaxgam.data.table import Table

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile


def parquet_blocks(file: File, rows: int, wanted: Container[str] | None) -> Iterator[Table]:
    import pyarrow.parquet

    options = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
    with file.open() as stream:
        try:
            reader = pyarrow.parquet.ParquetFile(stream, **options)
            names = [name for name in reader.schema_arrow.names if wanted is None or name in wanted]
            schema, first = _schema_as_written(reader), 0
            if reader.metadata.num_rows and rows < WHOLE:
                batches = reader.iter_batches(rows, columns=names, use_threads=False)
            else:
                batches = [reader.read(names)]
            for batch in batches:
                yield arrow_table(_with_index(batch, schema, first), schema)
                first += batch.num_rows
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"{file.name} is not readable Parquet: {error}") from error


def _schema_as_written(reader: "ParquetFile") -> pa.Schema:
    """Parquet gives back dictionaries of text alone. Arrow's own record says which others there were."""
    stored = (reader.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else reader.schema_arrow
    return schema.with_metadata(reader.schema_arrow.metadata or {})


def _with_index(batch: pa.RecordBatch, schema: pa.Schema, first: int) -> pa.RecordBatch:
    """pandas stores an evenly spaced index as its start and step. If it has a name, it is a column."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] and index["name"] not in schema.names:
            values = range(index["start"], index["stop"], index["step"])[first : first + batch.num_rows]
            if len(values) == batch.num_rows:
                batch = batch.add_column(0, str(index["name"]), pa.array(values, pa.int64()))
    return batch
