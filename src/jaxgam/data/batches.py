"""Sources that another library computes: Arrow datasets, and polars' lazy frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from gam_core import InputError
from jaxgam.data.locations import same_file
from jaxgam.data.source import Place, Source
from jaxgam.data.table import Table
from jaxgam.values.arrow import to_frame, visible_names

if TYPE_CHECKING:
    import polars as pl


def arrow_table(table: pa.Table | pa.RecordBatch, schema: pa.Schema | None = None) -> Table:
    """A block whose columns are converted now."""
    frame = to_frame(table, schema)
    return Table(frame, table.num_rows, written={name: table[name] for name in frame})


def _numbered(
    name: str, tables: Callable[[], Iterator[Table]], errors: tuple[type[Exception], ...]
) -> Iterator[tuple[Place, Table]]:
    first = 0
    try:
        for table in tables():
            yield Place(name, 0, first), table
            first += table.n_rows
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{name.capitalize()} could not be read: {error}") from error


@dataclass(frozen=True, eq=False)
class ArrowDataset(Source):
    """A `pyarrow.dataset.Dataset`, with its own schema, partitioning and filter."""

    dataset: "pa.dataset.Dataset"

    @property
    def names(self) -> list[str]:
        return visible_names(self.dataset.schema)

    def includes(self, path: str) -> bool:
        return any(same_file(path, own) for own in getattr(self.dataset, "files", ()))

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        schema = self.dataset.schema

        def tables() -> Iterator[Table]:
            one_at_a_time = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
            empty = True
            for batch in self.dataset.to_batches(columns=list(columns), batch_size=rows, **one_at_a_time):
                empty = False
                yield arrow_table(batch, schema)
            if empty:
                yield arrow_table(schema.empty_table().select(columns), schema)

        return _numbered("the dataset", tables, (pa.ArrowException, OSError))


@dataclass(frozen=True, eq=False)
class LazyFrame(Source):
    """A polars query. Each pass runs it again, for the wanted columns alone."""

    query: "pl.LazyFrame"

    @property
    def names(self) -> list[str]:
        import polars

        try:
            return self.query.collect_schema().names()
        except (polars.exceptions.PolarsError, OSError) as error:
            raise InputError(f"The lazy frame could not be read: {error}") from error

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        import polars

        query = self.query.select(polars.nth([self.names.index(name) for name in columns]))

        def tables() -> Iterator[Table]:
            empty = True
            # Before polars 1.34, a query gives its rows only all at once.
            streams = hasattr(query, "collect_batches")
            for frame in query.collect_batches(chunk_size=rows) if streams else [query.collect()]:
                empty = False
                yield _converted(frame)
            if empty:
                yield _converted(polars.DataFrame(schema=query.collect_schema()))

        return _numbered("the lazy frame", tables, (polars.exceptions.PolarsError, OSError))


def _converted(frame: "pl.DataFrame") -> Table:
    held = [column for column in frame if str(column.dtype) not in ("Object", "Int128", "UInt128")]
    written = {column.name: column.to_arrow() for column in held}
    return Table(Table(frame.to_dict(), frame.height).to_pandas(), frame.height, written=written)
