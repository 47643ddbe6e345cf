"""One file as blocks of typed columns. Its first bytes say what it is."""

import gzip
import zlib
from collections.abc import Container, Iterator
from dataclasses import replace

from gam_core import InputError, warn
from jaxgam.data.column_types import Reading, type_columns
from jaxgam.data.delimited import Cells, decode, split
from jaxgam.data.large_text import GZIP, text_blocks
from jaxgam.data.locations import PARQUET, File
from jaxgam.data.parquet import parquet_blocks
from jaxgam.data.source import WHOLE
from jaxgam.data.table import Table
from jaxgam.data.workbook import read_workbook
from jaxgam.values.vectors import as_factor, labels_of

TOTALS = ("total", "totals", "grand total", "sum")
WHOLE_BYTES = 1 << 24
WORKBOOK, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _is_parquet(file: File, mark: bytes) -> bool:
    return mark == PARQUET or file.path.lower().endswith((".parquet", ".pq"))


def streams(file: File) -> bool:
    """Whether it is read in blocks, as Parquet and large text files are."""
    mark = file.head(4)
    return _is_parquet(file, mark) or (file.size >= WHOLE_BYTES and mark not in (WORKBOOK, OLD_WORKBOOK))


def blocks(file: File, reading: Reading, rows: int, wanted: Container[str] | None) -> Iterator[Table]:
    """At least one block, with those of the `wanted` columns that the file has, and perhaps others."""
    mark = file.head(4)
    if reading.sheet is not None and mark != WORKBOOK:
        raise InputError(f"{file.name} is not a workbook, so it has no sheet {reading.sheet!r}.")
    if _is_parquet(file, mark):
        yield from (_with_text(table, reading) for table in parquet_blocks(file, rows, wanted))
    elif rows < WHOLE and streams(file):
        yield from text_blocks(file, reading, wanted)
    else:
        yield read_content(file.head(file.size), file.name, reading)


def read_content(content: bytes, name: str, reading: Reading) -> Table:
    """The whole of a workbook or a text file."""
    try:
        content = gzip.decompress(content) if content.startswith(GZIP) else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {name}: {error}.") from error
    if content.startswith(OLD_WORKBOOK):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(WORKBOOK):
        cells = read_workbook(content, name, reading.sheet)
    else:
        cells = split(decode(content, name, reading.encoding), name, reading.delimiter)
    _warn_of_totals(cells)
    return type_columns(cells, reading)


def _warn_of_totals(cells: Cells) -> None:
    """The label may stand in a column that the model never reads."""
    for column in cells.columns:
        last = (column[-1].as_py() or "") if len(column) > 2 else ""
        if last.strip(" :").lower() in TOTALS and column.index(last).as_py() == len(column) - 1:
            warn(
                f"{cells.where(len(column) - 1)}: the last row says {last!r}. If it holds totals, remove it."
            )


def _with_text(table: Table, reading: Reading) -> Table:
    texts = {name: labels_of(as_factor(table.column(name))) for name in reading.text if name in table.names}
    return replace(table, source=table.to_pandas().assign(**texts)) if texts else table
