"""Any array, list or series as a typed vector."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from gam_core import Factor, InputError
from jaxgam.values.levels import Digits, factorize, label
from jaxgam.values.vectors import Identifiers, Text, Time, Vector, is_wide, logical, numbers_of

MOMENTS = (datetime.date, np.datetime64)
SPANS = (datetime.timedelta, np.timedelta64)


def read_vector(values: Any, name: str) -> Vector:
    """Times come in seconds. Floats may share the memory of `values`."""
    try:
        series = as_series(values, name)
    except InputError:
        cells = np.array(values, dtype=object)
        flat = _read_objects(cells.ravel(), name) if cells.ndim == 2 else None
        if not isinstance(flat, Text):
            raise
        return Text(flat.codes.reshape(cells.shape), flat.levels)
    if isinstance(series, np.ndarray):
        return series
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        plain = dtype.categories.dtype.kind in "iu" or isinstance(dtype.categories.dtype, pd.StringDtype)
        levels = tuple(map(str if plain else label, dtype.categories.tolist()))
        if not plain and len(set(levels)) < len(levels):
            return factorize(series.to_numpy(object))
        return Factor(series.array.codes.astype(np.intp), levels, bool(dtype.ordered))
    if dtype.kind in "iuf":
        return _read_numbers(series)
    if dtype.kind == "b":
        return logical(series.fillna(False).to_numpy(bool), series.isna().to_numpy())
    if dtype.kind == "M":
        return Time(_seconds(pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()), "date")
    if dtype.kind == "m":
        return Time(_seconds(series.to_numpy()), "duration")
    if isinstance(dtype, pd.PeriodDtype):
        return read_vector(series.dt.to_timestamp(), name)
    if isinstance(dtype, pd.StringDtype):
        return Text.of(factorize(series))
    return _read_objects(series.to_numpy(object), name)


def as_series(values: Any, name: str) -> "pd.Series | np.ndarray":
    """A pandas series, or a float matrix."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = pd.array(values).__arrow_array__()
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "to_pandas"):
        return _from_arrow(values)
    try:
        if np.ndim(values) == 2:
            matrix = np.array(values, dtype=float)
            return matrix if matrix.shape[1] != 1 else pd.Series(matrix[:, 0])
        if isinstance(values, list | tuple) and any(type(v) is int and is_wide(v) for v in values):
            return pd.Series(values, dtype=object)
        half = getattr(values, "dtype", None) == np.float16
        return pd.Series(values.astype(float) if half else values, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name!r} must be a vector, or a matrix of numbers with a row per observation."
        ) from error


def _from_arrow(values: Any) -> "pd.Series | np.ndarray":
    """An Arrow array, or a series of a library that has Arrow's layout."""
    import pyarrow as pa

    from jaxgam.values.arrow import to_frame

    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = pa.table({"": values})
    if isinstance(values, pa.Table) and values.num_columns == 1:
        return to_frame(values).iloc[:, 0]
    if hasattr(values, "columns"):
        return as_series(values.to_pandas(), "a table")
    if str(getattr(values, "dtype", "")) in ("Object", "Int128", "UInt128"):
        return pd.Series(values.to_list(), dtype=object)
    if str(getattr(values, "dtype", "")).startswith("Enum"):
        return (
            values.to_pandas().astype(object).astype(pd.CategoricalDtype(values.dtype.categories.to_list()))
        )
    if hasattr(values, "to_arrow"):
        return _from_arrow(values.rename("_").to_frame().to_arrow())
    return values.to_pandas()


def _read_numbers(series: pd.Series) -> np.ndarray | Identifiers:
    held = (
        series.to_numpy() if isinstance(series.dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    )
    floats = np.ascontiguousarray(held, dtype=float)
    if series.dtype.kind == "f" or not is_wide(floats):
        return floats
    return Identifiers(floats, held if held.dtype.kind in "iu" else series.to_numpy(object, na_value=np.nan))


def _seconds(times: np.ndarray) -> np.ndarray:
    """Whole seconds and the rest are converted apart, so that every resolution gives the same float."""
    per = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[np.datetime_data(times.dtype)[0]]
    whole, rest = np.divmod(times.view(np.int64), per)
    return np.where(np.isnat(times), np.nan, whole + rest / per)


def _read_objects(values: np.ndarray, name: str) -> Vector:
    missing = pd.isna(values)
    types = set(map(type, values[~missing]))

    def every(*kinds: type) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and every(bool, np.bool_):
        return logical(np.where(missing, np.array(False), values).astype(bool), missing)
    if types and every(*SPANS):
        return read_vector(pd.to_timedelta(pd.Series(values)), name)
    if every(numbers.Number, np.bool_, Digits) and not any(
        issubclass(found, complex | np.complexfloating) for found in types
    ):
        written = np.where(missing, np.nan, values)
        return Identifiers(written.astype(float), written) if Digits in types else numbers_of(written)
    if every(*MOMENTS):
        return read_vector(pd.to_datetime(pd.Series(values), utc=True), name)
    if every(str):
        return Text.of(factorize(values))
    if every(list, tuple, np.ndarray) and not missing.any():
        return read_vector(values.tolist(), name)
    word = next((value for value in values[~missing] if not isinstance(value, numbers.Real)), None)
    kinds = ", ".join(sorted(found.__name__ for found in types))
    raise InputError(
        f"The column {name!r} holds {kinds}, such as {word!r}. Make it all numbers, all dates or all text."
    )


def read_time(value: Any) -> Time | None:
    """One date or duration, or a sequence of them, in its own unit. None for anything else."""
    if isinstance(value, Time):
        return value
    if isinstance(value, (*MOMENTS, *SPANS, pd.Period)):
        found = read_time([value])
        return found and found[0]
    if isinstance(value, str | dict) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) != 1:
        return None
    first = next(iter(value), None)
    if not isinstance(getattr(first, "as_py", lambda: first)(), (*MOMENTS, *SPANS, pd.Period)):
        return None
    times = read_vector(value, "a list of times")
    return times.in_own_unit() if isinstance(times, Time) else None


def read_dates(text: Any, layout: str | None = None) -> Time:
    """Dates from one text, several, or a factor: by a layout of `strptime`, or else year first."""
    words = text.levels if isinstance(text, Factor) else np.ravel(text).tolist()
    series = pd.Series([*words, None], dtype=object)
    found = pd.to_datetime(
        series if layout else series.str.replace("/", "-"),
        format=layout.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S") if layout else "ISO8601",
        errors="coerce",
        utc=True,
    )
    unread = np.flatnonzero(found.isna().to_numpy()[:-1])
    unread = unread[np.isin(unread, text.codes)] if isinstance(text, Factor) else unread
    if len(unread):
        raise ValueError(f"{words[unread[0]]!r} is not a date such as {layout or '2020-12-31'}")
    seconds = _seconds(found.dt.tz_localize(None).to_numpy())
    return Time(
        seconds[text.codes] if isinstance(text, Factor) else seconds[:-1].reshape(np.shape(text)), "date"
    )
