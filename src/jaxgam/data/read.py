"""`read_table`: CSV, TSV, Parquet and xlsx files."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.data.column_types import Reading
from jaxgam.data.files import Files
from jaxgam.data.formats import read_content
from jaxgam.data.table import Table
from jaxgam.values.levels import Digits
from jaxgam.values.vectors import Identifiers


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
    """Read a file as it was saved, without guessing.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file (gzipped or not), an xlsx workbook or a Parquet file; or a folder, a pattern
        or an address of such files.
    columns : list of str, optional
        The only columns to return. Trouble in the others is ignored.
    text : list of str, optional
        Columns to keep as text, whatever they look like.
    encoding : str, optional
        The code page, if it is not Unicode or Windows-1252.
    delimiter : str, optional
        The character between values.
    decimal : str, optional
        "." or ",".
    dayfirst : bool, optional
        Whether 03/04/2020 is in April.
    sheet : str, optional
        The name of a sheet in a workbook.

    Returns
    -------
    DataFrame
        The rows, with numbers, dates and text in their own types.

    Raises
    ------
    InputError
        If the file cannot be read, or a cell is ambiguous. The message names the line and the column.

    Examples
    --------
    >>> jaxgam.example_data().to_csv("rows.csv", sep=";", decimal=",", index=False)
    >>> jaxgam.read_table("rows.csv").shape
    (300, 8)
    """
    table = read_leniently(path, Reading(_names(text), encoding, delimiter, decimal, dayfirst, sheet))
    wanted = table.names if columns is None else _known(_names(columns), table, path)
    for name in wanted:
        if name in table.problems:
            raise InputError(table.problems[name])
    frame = table.to_pandas()[wanted]
    for name in wanted:
        first = frame[name].dropna().iloc[:1] if frame[name].dtype == object else ()
        values = table.column(name) if any(isinstance(cell, Digits | int) for cell in first) else None
        if isinstance(values, Identifiers) and values.padded and not values.zeros_matter:
            frame = frame.assign(**{name: pd.to_numeric(values.integers())})
    return frame


def read_leniently(path: str | PathLike[str], reading: Reading, wanted: Collection[str] = ()) -> Table:
    """An ambiguous column is an error only once it is needed. The `wanted` ones may be in any letter case."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes a path, not {type(path).__name__}.")
    if reading.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {reading.decimal!r}.")
    if Path(path).is_fifo():
        table = replace(read_content(Path(path).read_bytes(), str(path), reading), from_file=True)
        table = table.spelt_as(wanted)
    else:
        table = Files.find([path], reading).spelt_as(wanted).read(())
    _known(reading.text, table, path)
    return replace(table, from_file=True)


def _names(asked: Iterable[str]) -> tuple[str, ...]:
    return (asked,) if isinstance(asked, str) else tuple(asked)


def _known(asked: tuple[str, ...], table: Table, source: object) -> list[str]:
    for name in asked:
        if name not in table.names:
            raise InputError(f"{source} has no column {name!r}. {suggest(name, table.names)}")
    return list(asked)
