"""`read_table`: CSV, TSV, Parquet and xlsx files."""

import datetime
import gzip
import zlib
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from gam_core import InputError, warn
from gam_core.errors import suggest
from jaxgam.io.column_types import type_columns
from jaxgam.io.delimited import Cells, Row, decode, split, tabulate


def read_table(
    path: str | PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file as it was saved, or say which line and column are ambiguous.

    Args:
        path: A CSV or TSV file (gzipped or not), an xlsx workbook, or a Parquet file or folder.
        columns: The only columns to return. Trouble in the others is ignored.
        text: Columns to keep as text, whatever they look like.
        encoding: The code page, if it is not Unicode or Windows-1252.
        delimiter: The character between values.
        decimal: `.` or `,`.
        dayfirst: Whether 03/04/2020 is in April.
        sheet: The name of a sheet in a workbook.
    """
    table, problems = read_leniently(
        path,
        text=text,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        sheet=sheet,
    )
    wanted = list(table.columns) if columns is None else _known(columns, table.columns, path)
    for name in wanted:
        if name in problems:
            raise InputError(problems[name])
    return table if columns is None else table[wanted]


def read_leniently(
    path: str | PathLike[str],
    *,
    text: Iterable[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and the message to raise if an ambiguous column turns out to be needed."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes a path, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    file, source = Path(path).expanduser(), str(path)
    content = b"PAR1" if file.is_dir() else _content(file, source)
    if sheet is not None and not content.startswith(b"PK\x03\x04"):
        raise InputError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    if content.startswith(b"PAR1"):
        table = _read_parquet(file, source)
        return table.astype(dict.fromkeys(_known(text, table.columns, source), "string")), {}
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        cells = _read_workbook(content, source, sheet)
    else:
        cells = split(decode(content, source, encoding), source, delimiter)
    return type_columns(cells, source, decimal, dayfirst, _known(text, cells.names, source))


def _known(asked: Iterable[str], names: Any, source: object) -> list[str]:
    asked = [asked] if isinstance(asked, str) else list(asked)
    for name in asked:
        if name not in names:
            raise InputError(f"{source} has no column {name!r}. {suggest(name, names)}")
    return asked


def _content(file: Path, source: str) -> bytes:
    """The file's bytes; of Parquet, only the mark."""
    try:
        with file.open("rb") as stream:
            content = stream.read(4)
            content += b"" if content == b"PAR1" else stream.read()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from error


def _read_parquet(file: Path, source: str) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(file.resolve()).to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is not readable Parquet: {error}") from error
    return table.reset_index() if any(table.index.names) else table


def _read_workbook(content: bytes, source: str, sheet: str | None) -> Cells:
    import io

    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        filled = [page.title for page in book.worksheets if next(_sheet_rows(page), None)]
        chosen = next(iter(filled), None) if sheet is None else sheet
        rows = list(_sheet_rows(book[chosen])) if chosen in filled else []
    except Exception as error:
        raise InputError(
            f"{source} is not a readable xlsx workbook ({type(error).__name__}: {error})."
        ) from error
    if sheet is not None and sheet not in filled:
        raise InputError(f"{source} has no sheet {sheet!r} with data. {suggest(sheet, filled)}")
    if sheet is None and len(filled) > 1:
        warn(
            f"{source} has the sheets {', '.join(filled)}. The first was read; give sheet to choose another."
        )
    width = max((len(cells) for _, cells in rows), default=0)
    return tabulate(((line, cells + [""] * (width - len(cells))) for line, cells in rows), source)


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [
            "" if v is None else v.isoformat() if isinstance(v, datetime.date) else str(v).strip()
            for v in values
        ]
        if any(cells):
            yield line, cells
