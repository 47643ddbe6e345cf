"""The values of columns and of expressions. What is missing is NaN, or the code -1.

Numbers are float arrays. A logical vector is a factor with the levels FALSE and TRUE, which arithmetic turns
into 0 and 1. `Text`, `Time` and `Identifiers` remember what floats or a factor alone would lose, until
`plain` hands them to a model.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from gam_core import Factor, warn
from gam_core.arrays import Index, Number
from jaxgam.values.levels import LOGICAL, Digits, align, codes_among, factorize, is_padded, label

DAY = 86400.0
EXACT_BELOW = 2.0**53
"""From here on, floats skip whole numbers."""


class Text(Factor):
    """R's character vector. It differs from a factor in that `as.numeric` reads its words."""

    @classmethod
    def of(cls, factor: Factor) -> "Text":
        return cls(factor.codes, factor.levels)

    def __getitem__(self, rows: Index) -> "Text":
        return Text(self.codes[rows], self.levels)


@dataclass(frozen=True, eq=False)
class Time:
    """A `date`, counted from 1970 UTC, or a `duration`. `unit` is the seconds in one of its `numbers`."""

    numbers: np.ndarray
    kind: str
    unit: float = 1.0

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Index | int) -> "Time":
        return replace(self, numbers=self.numbers[rows])

    def in_unit(self, unit: float) -> "Time":
        return self if unit == self.unit else Time(self.numbers * self.unit / unit, self.kind, unit)

    def in_own_unit(self) -> "Time":
        """In days if all are whole days, and otherwise in seconds."""
        return self.in_unit(1.0 if (self.numbers * self.unit % DAY > 0).any() else DAY)


@dataclass(frozen=True, eq=False)
class Identifiers:
    """Whole numbers that floats may merge. `written` has them as integers or `Digits`, NaN where missing."""

    numbers: np.ndarray
    written: np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Index) -> "Identifiers":
        return Identifiers(np.asarray(self.numbers[rows]), np.asarray(self.written[rows]))

    @property
    def padded(self) -> bool:
        """Whether any has a leading zero."""
        distinct = set(self.written.ravel().tolist()) if self.written.dtype == object else ()
        return any(isinstance(value, Digits) and is_padded(value) for value in distinct)

    @property
    def zeros_matter(self) -> bool:
        """Whether leading zeros mark identifiers. Two digits each, as months and hours have, are numbers."""
        present = self.written[~np.isnan(self.numbers)].tolist() if self.padded else ()
        return any(len(label(value)) != 2 for value in set(present))

    def without_zeros(self) -> "np.ndarray | Identifiers":
        return numbers_of(self.integers()) if self.padded else self

    def integers(self) -> np.ndarray:
        """As Python's integers, on which arithmetic is exact."""
        whole = [int(v) if isinstance(v, Digits) else v for v in self.written.ravel().tolist()]
        return np.array(whole, dtype=object).reshape(self.written.shape)


Vector: TypeAlias = np.ndarray | Factor | Time | Identifiers


def is_wide(numbers: Number) -> bool:
    return bool((np.abs(numbers) >= EXACT_BELOW).any())


def numbers_of(written: np.ndarray) -> np.ndarray | Identifiers:
    """From an array of integers, or of Python's numbers with NaN."""
    numbers = written.astype(float)
    return Identifiers(numbers, written) if is_wide(numbers) else numbers


def kind_of(value: Vector) -> str:
    """`number`, `factor`, `date` or `duration`."""
    return value.kind if isinstance(value, Time) else "factor" if isinstance(value, Factor) else "number"


def plain(value: Any) -> Any:
    """As floats or as a factor."""
    if isinstance(value, Text):
        return Factor(value.codes, value.levels)
    return value.numbers if isinstance(value, Time | Identifiers) else value


def logical(truth: np.ndarray, missing: np.ndarray | bool = False) -> Factor:
    return Factor(np.where(missing, -1, np.asarray(truth, dtype=np.intp)), LOGICAL)


def is_missing(value: object) -> np.ndarray:
    if isinstance(value, Factor):
        return (value.codes.min(axis=1) if value.ndim == 2 else value.codes) < 0
    value = plain(value)
    return np.isnan(value).any(axis=1) if np.ndim(value) == 2 else np.isnan(value)


def as_number(value: object) -> np.ndarray:
    """An array or a scalar of floats. Of factors, only logical ones will do."""
    if isinstance(value, Factor):
        if value.levels != LOGICAL:
            raise TypeError(f"it needs numbers, and got text such as {next(iter(value.levels), '')!r}")
        return np.where(value.codes < 0, np.nan, value.codes)
    if isinstance(value, str) or value is None:
        raise TypeError(f"it needs numbers, and got {value!r}")
    return np.asarray(plain(value), dtype=float)


def as_factor(value: object) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 2:
        flat = as_factor(value.ravel())
        return Factor(flat.codes.reshape(value.shape), flat.levels)
    if np.ndim(plain(value)) != 1:
        raise TypeError("a factor needs one value a row")
    if isinstance(value, Identifiers):
        return factorize(value.written)
    if isinstance(value, Time) and value.kind == "date":
        return _date_factor(value)
    values = np.asarray(plain(value))
    if values.dtype.kind == "f" and (np.abs(values[np.isfinite(values)]) > EXACT_BELOW).any():
        warn("Floats past 2^53 were made levels, and may have merged. Keep identifiers as integers or text.")
    return factorize(values)


def _date_factor(dates: Time) -> Factor:
    """Labelled as ISO 8601 writes them, with the time only where it is not midnight."""
    distinct = np.unique(dates.numbers[~np.isnan(dates.numbers)])
    moments = np.round(distinct * dates.unit * 1e6).astype("datetime64[us]")
    labels = (
        text.replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
        for text in np.datetime_as_string(moments).tolist()
    )
    codes = np.where(np.isnan(dates.numbers), -1, np.searchsorted(distinct, dates.numbers))
    return Factor(codes, tuple(labels))


def on_levels(value: object, levels: tuple[str, ...], ordered: bool) -> Factor:
    """Any vector as a factor on known `levels`, with any others appended."""
    if isinstance(value, np.ndarray) and value.ndim and (codes := codes_among(value, levels)) is not None:
        return Factor(codes, levels, ordered)
    return align(as_factor(value), levels, ordered, from_numbers=isinstance(value, np.ndarray))


def labels_of(factor: Factor) -> np.ndarray:
    """Each row's label, or None."""
    return np.array([*factor.levels, None], dtype=object)[factor.codes]


def read_numbers(text: Factor) -> np.ndarray | Identifiers:
    """What the labels spell, as R's `as.numeric` reads them. It is NaN for any other word."""

    def read(word: str) -> Digits | float:
        if word.removeprefix("-").isdecimal():
            return Digits(word)
        try:
            return np.nan if "_" in word else float(word)
        except ValueError:
            return np.nan

    distinct = np.array([*map(read, text.levels), np.nan], dtype=object)
    numbers = np.array([float(value) for value in distinct])
    if is_wide(numbers) or any(map(is_padded, text.levels)):
        return Identifiers(numbers[text.codes], distinct[text.codes])
    return numbers[text.codes]
