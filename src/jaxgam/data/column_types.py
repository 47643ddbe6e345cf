"""From columns of text to numbers, dates, booleans and text, refusing to guess where a file is ambiguous."""

import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gam_core import InputError
from gam_core.lazy import cached_property
from jaxgam.data.delimited import Cells
from jaxgam.data.spellings import MISSING_ANYWHERE, MISSING_VALUE, looks_like_dates, read_dates, read_number
from jaxgam.data.table import Table
from jaxgam.values.levels import Digits, is_padded
from jaxgam.values.vectors import is_wide


class Reading(NamedTuple):
    """What the user says of a file. `read_table` describes each."""

    text: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None


class TextColumn:
    """One column. Anything but plain numbers is interpreted on its distinct values.

    Once it has been read as dates, `dayfirst` is the order that its cells showed, if they showed one.
    """

    def __init__(
        self,
        name: str,
        written: pa.ChunkedArray,
        where: Callable[[int], str],
        unmarked: "pa.ChunkedArray | None" = None,
    ) -> None:
        self.name, self._written, self._where = name, written, where
        self.dayfirst: bool | None = None
        self._cells = written if unmarked is None else unmarked

    @cached_property
    def plain(self) -> np.ndarray | None:
        """The numbers, if every value is one as a program writes it."""
        cells = pc.if_else(pc.is_in(self._cells, pa.array(["", "NA"])), None, self._cells)
        try:
            numbers = cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        if (numbers > np.floor(numbers)).any():
            return numbers
        if is_wide(numbers) or pc.any(pc.match_substring_regex(cells, r"^0\d")).as_py():
            return None
        try:
            return cells.cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            return numbers

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, list[str]]:
        encoded = self._cells.combine_chunks().dictionary_encode()
        texts = [
            unicodedata.normalize("NFC", text).strip().strip("\u200b")
            for text in encoded.dictionary.to_pylist()
        ]
        return encoded.indices.to_numpy(), texts

    @cached_property
    def _present(self) -> np.ndarray:
        return np.array(
            [t not in MISSING_ANYWHERE and t.lower() not in MISSING_VALUE for t in self._distinct[1]], bool
        )

    @cached_property
    def readings(self) -> dict[str, np.ndarray]:
        """The distinct values as numbers, under each decimal mark."""
        texts = self._distinct[1]
        return {
            mark: np.array([read_number(t, mark) if ok else np.nan for t, ok in zip(texts, self._present)])
            for mark in ".,"
        }

    def decimal_evidence(self) -> str | None:
        """The decimal mark, if only one of them makes every value a number."""
        whole = [mark for mark, values in self.readings.items() if not np.isnan(values[self._present]).any()]
        return whole[0] if len(whole) == 1 else None

    def as_text(self) -> pd.Series:
        own = self if self._cells is self._written else TextColumn(self.name, self._written, self._where)
        codes, texts = own._distinct
        return pd.Series(np.array([None if t in MISSING_ANYWHERE else t for t in texts], dtype=object)[codes])

    def interpret(self, decimal: str | None, stated: bool, dayfirst: bool | None) -> "np.ndarray | pd.Series":
        """The typed column. `decimal` is the file's mark; unless `stated`, a column may overrule it."""
        if decimal == "." and self.plain is not None:
            return self.plain
        (codes, texts), present = self._distinct, self._present
        if not present.any():
            return np.full(len(codes), np.nan) if set(texts) <= MISSING_ANYWHERE else self.as_text()
        words = np.array([text.lower() for text in texts], dtype=object)
        if set(words[present]) <= {"true", "false"}:
            flags = (words == "true")[codes]
            return flags if present.all() else pd.arrays.BooleanArray(flags, ~present[codes])
        mark = decimal if stated else self.decimal_evidence() or decimal
        numbers = self.readings[mark or "."]
        if self._mostly(~np.isnan(numbers), "number"):
            differ = present & (self.readings["."] != self.readings[","])
            if mark is None and differ.any():
                raise self._error(
                    differ, "has a decimal mark or a thousands separator. Give decimal as '.' or ','"
                )
            return self._as_numbers(numbers)
        return (
            self._as_dates(dayfirst)
            if looks_like_dates([t for t, ok in zip(texts, present) if ok])
            else self.as_text()
        )

    def _as_numbers(self, numbers: np.ndarray) -> "np.ndarray | pd.Series":
        """Whole numbers keep every digit. Those with leading zeros keep them too, as identifiers must."""
        (codes, texts), present = self._distinct, self._present
        digits = [text for text, known in zip(texts, present) if known]
        if not all(text.lstrip("+-").isdecimal() for text in digits):
            return numbers[codes]
        if any(map(is_padded, digits)):
            spell: Callable[[str], object] = Digits
        elif not is_wide(numbers):
            return numbers[codes].astype(np.int64 if present.all() else float)
        else:
            spell = int
        values = np.array([spell(text) if known else None for text, known in zip(texts, present)], object)
        if spell is int and all(-(2**63) <= value < 2**63 for value in values[present]):
            return values.astype(np.int64)[codes] if present.all() else pd.array(values, "Int64")[codes]
        return pd.Series(values[codes], dtype=object)

    def _as_dates(self, dayfirst: bool | None) -> "np.ndarray | pd.Series":
        codes, texts = self._distinct
        options = [read_dates(texts, order) for order in ((True, False) if dayfirst is None else (dayfirst,))]
        dates = max(options, key=lambda found: found.notna().sum())
        if not self._mostly(dates.notna().to_numpy(), "date"):
            return self.as_text()
        differ = self._present & (options[0] != options[-1]).to_numpy()
        if differ.any() and options[0].notna().sum() == options[-1].notna().sum():
            raise self._error(
                differ, "could have the day or the month first. Give dayfirst, or write dates as 2020-12-31"
            )
        self.dayfirst = (dates is options[0]) if differ.any() else None
        return dates.iloc[codes].reset_index(drop=True)

    def _mostly(self, understood: np.ndarray, kind: str) -> bool:
        """Whether the column is of this kind. If only most of it is, the rest is an error."""
        codes, strays = self._distinct[0], self._present & ~understood
        if strays.any() and understood[codes].sum() >= strays[codes].sum():
            raise self._error(
                strays, f"is not a {kind}, as most of the column is. Correct it, or read the column as text"
            )
        return not strays.any()

    def _error(self, flagged: np.ndarray, problem: str) -> InputError:
        codes, texts = self._distinct
        row = int(np.argmax(flagged[codes]))
        return InputError(f"{self._where(row)}, column {self.name!r}: {texts[codes[row]]!r} {problem}.")


def text_columns(cells: Cells) -> list[TextColumn]:
    pairs = zip(cells.names, cells.columns)
    return [TextColumn(name, values, cells.where, cells.unmarked.get(name)) for name, values in pairs]


def type_columns(cells: Cells, reading: Reading) -> Table:
    """An ambiguous column is left as text, and the table has the message that says what is wrong."""
    columns, (text, _, _, decimal, dayfirst, _) = text_columns(cells), reading
    mark = decimal or decimal_mark([column for column in columns if column.name not in text], cells.delimiter)
    typed, problems = {}, {}
    for column in columns:
        try:
            as_text = column.name in text
            typed[column.name] = (
                column.as_text() if as_text else column.interpret(mark, bool(decimal), dayfirst)
            )
        except InputError as error:
            typed[column.name], problems[column.name] = column.as_text(), str(error)
    frame = pd.DataFrame(typed)
    orders = {column.name: column.dayfirst for column in columns if column.dayfirst is not None}
    return Table(frame, len(frame), problems, dict(zip(cells.names, cells.columns)), orders)


def decimal_mark(columns: list[TextColumn], delimiter: str) -> str | None:
    """What the file as a whole shows. Without a sign of decimal commas, only semicolons leave it open."""
    unusual = [column for column in columns if column.plain is None]
    if not any(column.decimal_evidence() == "," for column in unusual):
        doubtful = any((c.readings["."] > c.readings[","]).any() for c in unusual)
        if delimiter == "," or (delimiter != ";" and not doubtful):
            return "."
    marks = {column.decimal_evidence() for column in columns} - {None}
    return marks.pop() if len(marks) == 1 else None
