"""Tables as Parquet, CSV or TSV files."""

from collections.abc import Iterable
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.atomic import replacing
from jaxgam.data.spellings import read_number

SEPARATORS = {".csv": ",", ".tsv": "\t"}
PARQUET = ".parquet"
STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def kind_of_target(target: str | PathLike[str]) -> str:
    """The suffix, if it is one that can be written."""
    suffix = Path(target).suffix.lower() if isinstance(target, str | PathLike) else ""
    if suffix not in (*SEPARATORS, PARQUET):
        raise InputError(f"Predictions are written to .csv, .tsv or .parquet files, not {target}.")
    return suffix


def write_tables(tables: Iterable[pd.DataFrame], target: str | PathLike[str]) -> int:
    """One file from tables of the same columns and types. It appears only when it is complete."""
    suffix, n_rows = kind_of_target(target), 0
    with replacing(target) as temporary, ExitStack() as stack:
        writer: Any = None
        for table in tables:
            if suffix in SEPARATORS:
                first = writer is None
                writer = writer or stack.enter_context(temporary.open("w", encoding="utf-8", newline=""))
                write_text(table, writer, SEPARATORS[suffix], first)
            else:
                import pyarrow.parquet

                part = pyarrow.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()
                writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(temporary, part.schema))
                writer.write_table(part)
            n_rows += len(table)
    return n_rows


def write_text(table: pd.DataFrame, stream: TextIO, separator: str = ",", header: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    columns = {_inert(name): _inert_column(column) for name, column in table.items()}
    options = {"sep": separator, "header": header, "index": False, "na_rep": "NA", "lineterminator": "\n"}
    pd.DataFrame(columns).to_csv(stream, **options)


def _inert_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iufbMm":
        return column
    return pd.Series([_inert(value) for value in column.to_numpy(object)], column.index, object)


def _inert(value: object) -> object:
    if not isinstance(value, str) or len(value) < 2 or not value.lstrip(" ").startswith(STARTS_A_FORMULA):
        return value
    return value if not np.isnan([read_number(value, mark) for mark in ".,"]).all() else "'" + value
