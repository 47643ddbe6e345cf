"""A sheet of an xlsx workbook as columns of text."""

import datetime
import io
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from gam_core import InputError, warn
from gam_core.errors import suggest
from jaxgam.data.delimited import Cells, Number, Row, tabulate


def read_workbook(content: bytes, source: str, sheet: str | None) -> Cells:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        filled = [page.title for page in book.worksheets if next(_rows(page), None)]
        chosen = next(iter(filled), None) if sheet is None else sheet
        rows = list(_rows(book[chosen])) if chosen in filled else []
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


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_text(value) for value in values]
        if any(cells):
            yield line, cells


def _text(value: object) -> str:
    if isinstance(value, float):
        number, (sign, digits, exponent) = Number(value), Decimal(repr(value)).as_tuple()
        number.unmarked = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return number
    return (
        "" if value is None else value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
    )
