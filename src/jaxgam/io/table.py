"""One view of a user's table, whatever library made it. Columns are read, as copies, only when named."""

import datetime
import numbers
from collections import Counter
from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gam_core import Factor, InputError
from jaxgam.formula.values import factorize, label, logical


class Column(NamedTuple):
    """`kind` is `number`, `factor`, `date` or `duration`.

    The last two are in seconds, dates from 1970 UTC.
    """

    kind: str
    values: Any


class Table:
    """Columns by name. `problems` has the error for each column of a file that could not be read for sure."""

    def __init__(self, source: Any, n_rows: int, problems: Mapping[str, str] | None = None) -> None:
        self._source, self.n_rows, self._problems = source, n_rows, problems or {}
        self._keys = {
            str(key): key for key in (source if isinstance(source, Mapping) else _listed(source.columns))
        }

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def column(self, name: str) -> Column:
        if name in self._problems:
            raise InputError(self._problems[name])
        values = self._source[self._keys[name]]
        if isinstance(values, pd.DataFrame) and isinstance(self._source, pd.DataFrame):
            raise InputError(f"The data has more than one column called {name!r}. Rename one of them.")
        if len(values) != self.n_rows:
            raise InputError(
                f"The column {name!r} has {len(values):,} rows, and the others have {self.n_rows:,}."
            )
        return read_column(values, name)

    def take(self, rows: slice) -> "Table":
        source = self._source
        if isinstance(source, Mapping):
            part = {key: _take(v, rows) if len(v) == self.n_rows else v for key, v in source.items()}
        else:
            part = _take(source, rows)
        return Table(part, len(range(self.n_rows)[rows]), self._problems)

    def to_pandas(self) -> pd.DataFrame:
        """A copy. Matrix columns are left out."""
        if isinstance(self._source, Mapping):
            usable = {k: v for k, v in self._source.items() if np.ndim(v) == 1 and len(v) == self.n_rows}
            return pd.DataFrame(
                {k: getattr(v, "array", v) for k, v in usable.items()}, index=range(self.n_rows)
            )
        return self._source.copy() if isinstance(self._source, pd.DataFrame) else self._source.to_pandas()


def _listed(columns: Any) -> list[Any]:
    return columns.tolist() if isinstance(columns, pd.Index) else columns


def _take(values: Any, rows: slice) -> Any:
    return values.iloc[rows] if isinstance(values, pd.DataFrame | pd.Series) else values[rows]


def as_table(data: Any) -> Table:
    """A pandas, polars or Arrow table, a dict of arrays, or a path."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(data.copy(deep=False), len(data))
    if isinstance(data, str | PathLike):
        from jaxgam.io.read import read_leniently

        frame, problems = read_leniently(data)
        return Table(frame, len(frame), problems)
    if isinstance(data, Mapping):
        sized = {
            key: v
            for key, v in data.items()
            if hasattr(v, "__len__") and getattr(v, "ndim", 1) > 0 and not isinstance(v, str)
        }
        n = Counter(map(len, sized.values())).most_common(1)[0][0] if sized else int(bool(data))
        return Table({key: sized.get(key) if key in sized else [value] * n for key, value in data.items()}, n)
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise InputError(
            "data must be a pandas, polars or Arrow table, a dict of arrays, or a path; "
            f"not {type(data).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return Table(frame, len(frame))


def read_column(values: Any, name: str) -> Column:
    """Any array, list or series as float64 or as a factor."""
    series = _as_series(values, name)
    if isinstance(series, np.ndarray):
        return Column("number", series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = tuple(label(level) for level in dtype.categories.tolist())
        if len(set(levels)) < len(levels):
            return Column("factor", factorize(series.to_numpy(object)))
        return Column("factor", Factor(series.array.codes.astype(np.intp), levels, bool(dtype.ordered)))
    if dtype.kind in "iuf":
        plain = isinstance(dtype, np.dtype)
        return Column(
            "number",
            np.array(series.to_numpy(), float)
            if plain
            else np.array(series.to_numpy(float, na_value=np.nan)),
        )
    if dtype.kind == "b":
        return Column("factor", logical(series.fillna(False).to_numpy(bool), series.isna().to_numpy()))
    if dtype.kind == "M":
        dates = pd.to_datetime(
            series.astype(object) if isinstance(dtype, pd.ArrowDtype) else series, utc=True
        )
        return Column("date", _seconds(dates.dt.tz_localize(None).to_numpy()))
    if dtype.kind == "m":
        return Column(
            "duration",
            _seconds(
                pd.to_timedelta(
                    series.astype(object) if isinstance(dtype, pd.ArrowDtype) else series
                ).to_numpy()
            ),
        )
    if isinstance(dtype, pd.PeriodDtype):
        return read_column(series.dt.to_timestamp(), name)
    if isinstance(dtype, pd.StringDtype):
        return Column("factor", factorize(series))
    return _read_objects(series.to_numpy(object), name)


def _as_series(values: Any, name: str) -> Any:
    """A pandas series, or a float matrix."""
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "to_pandas"):
        series = values.to_pandas()
        if (
            "polars" in str(getattr(values, "implementation", type(values).__module__)).lower()
            and series.dtype == "category"
        ):
            # Only an Enum has an order of its own, and it is not that of an ordered factor.
            return series.cat.as_unordered() if "Enum" in str(values.dtype) else series.astype(object)
        return series
    try:
        if np.ndim(values) == 2:
            matrix = np.array(values, dtype=float)
            return matrix if matrix.shape[1] != 1 else pd.Series(matrix[:, 0])
        return pd.Series(values.astype(float) if getattr(values, "dtype", None) == np.float16 else values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name!r} must be a vector, or a matrix of numbers with a row per observation."
        ) from error


def _seconds(times: np.ndarray) -> np.ndarray:
    """Whole seconds and the rest are converted apart, so that every resolution gives the same float."""
    unit = np.datetime_data(times.dtype)[0]
    whole, rest = np.divmod(
        times.view(np.int64), per := {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
    )
    return np.where(np.isnat(times), np.nan, whole + rest / per)


def _read_objects(values: np.ndarray, name: str) -> Column:
    missing = pd.isna(values)
    types = set(map(type, values[~missing]))

    def every(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and every(bool, np.bool_):
        return Column("factor", logical(np.where(missing, np.array(False), values).astype(bool), missing))
    if types and every(datetime.timedelta, np.timedelta64):
        return read_column(pd.to_timedelta(pd.Series(values)), name)
    if every(numbers.Number, np.bool_) and not any(
        issubclass(found, complex | np.complexfloating) for found in types
    ):
        return Column("number", np.where(missing, np.nan, values).astype(float))
    if every(datetime.date, np.datetime64):
        return read_column(pd.to_datetime(pd.Series(values), utc=True), name)
    if every(str):
        return Column("factor", factorize(values))
    if every(list, tuple, np.ndarray) and not missing.any():
        return read_column(values.tolist(), name)
    word = next((value for value in values[~missing] if not isinstance(value, numbers.Real)), None)
    kinds = ", ".join(sorted(found.__name__ for found in types))
    raise InputError(
        f"The column {name!r} holds {kinds}, such as {word!r}. Make it all numbers, all dates or all text."
    )
