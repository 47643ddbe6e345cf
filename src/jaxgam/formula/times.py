"""Dates and durations in a formula: where they come from, and what functions of them are."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gam_core import Factor
from gam_core.errors import note
from jaxgam.formula.operators import COMPARISONS
from jaxgam.values.read import read_dates
from jaxgam.values.vectors import DAY, Text, Time, as_number

UNITS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_READ_TEXT = (*COMPARISONS, "%in%", "pmin", "pmax", "c")
_KEEP_KIND = (
    "abs round floor ceiling trunc pmin pmax ifelse c seq rep min max mean median quantile range sort unique"
)
_OWN_UNITS = ("as.Date", "as.POSIXct", "difftime", "cbind", "Surv", "poly", "polym", "interaction", ":")


def apply(
    name: str, function: Callable[..., object], positional: Sequence[object], named: Mapping[str, object]
) -> object:
    """Call a function with all its times in one unit, the finest. The result is a time where R's is."""
    times = [value for value in (*positional, *named.values()) if isinstance(value, Time)]
    if not times or name in _OWN_UNITS:
        return function(*positional, **named)
    if name in _READ_TEXT and times[0].kind == "date":
        positional = [read_dates(v) if is_text(v) else v for v in positional]
    unit = min(time.unit for time in times)
    if name == "-" and unit == 1.0 and [time.kind for time in times] == ["date", "date"]:
        note(
            "A difference of date-times counts seconds, unless units= says otherwise. R picks a unit by size."
        )

    def converted(value: object) -> object:
        return value.in_unit(unit) if isinstance(value, Time) else value

    kind = result_kind(name, [v.kind if isinstance(v, Time) else None for v in positional], times[0].kind)
    result = function(*map(converted, positional), **{key: converted(v) for key, v in named.items()})
    return Time(as_number(result), kind, unit) if kind and not isinstance(result, Factor) else result


def is_text(value: object) -> bool:
    return isinstance(value, str | Text) or (isinstance(value, tuple) and isinstance(value[0], str))


def result_kind(name: str, kinds: list[str | None], first: str) -> str | None:
    mixed = {"date", "duration"} <= set(kinds)
    if (name in COMPARISONS and mixed) or (name, kinds) in [("+", ["date"] * 2), ("-", ["duration", "date"])]:
        raise TypeError(f"a {kinds[0]} and a {kinds[1]} cannot be joined by {name}")
    if name in ("+", "-"):
        return "date" if kinds.count("date") == 1 else "duration"
    if name in ("*", "/"):
        scaled = kinds == ["duration", None] or (name == "*" and kinds == [None, "duration"])
        return "duration" if scaled else None
    return first if name in _KEEP_KIND.split() else None


def as_moment(x: object, format: str | None = None, origin: object = None, tz: str = "UTC") -> Time:
    """`as.POSIXct`. A number counts seconds."""
    return _date(x, format, origin, tz, 1.0).in_unit(1.0)


def as_date(x: object, format: str | None = None, origin: object = None, tz: str = "UTC") -> Time:
    """The day in UTC. A number counts days."""
    return Time(np.floor(_date(x, format, origin, tz, DAY).in_unit(DAY).numbers), "date", DAY)


def _date(x: object, layout: str | None, origin: object, zone: str, unit: float) -> Time:
    if zone not in ("UTC", "GMT"):
        raise ValueError("times in a formula are in UTC. Convert the column first")
    if isinstance(x, Time):
        if x.kind != "date":
            raise TypeError("a duration is not a date")
        return x
    if isinstance(x, Factor) or is_text(x):
        return read_dates(x, layout)
    if layout is not None:
        raise TypeError("format= is for text. Put as.character() inside")
    start = 0.0 if origin is None else as_moment(origin).numbers / unit
    return Time(start + as_number(x), "date", unit)


def difference(time1: object, time2: object, tz: str = "UTC", units: str = "auto") -> Time:
    """`difftime`. Unless `units` are given, they are those of `time1 - time2`."""
    a, b = (x if isinstance(x, Time) else as_moment(x, tz=tz).in_own_unit() for x in (time1, time2))
    if units != "auto" and a.kind == b.kind:
        return in_units(Time(a.in_unit(1.0).numbers - b.in_unit(1.0).numbers, "duration"), units)
    found = apply("-", lambda a, b: as_number(a) - as_number(b), [a, b], {})
    assert isinstance(found, Time)
    return found if units == "auto" else in_units(found, units)


def in_units(x: object, units: str) -> Time:
    found = [seconds for name, seconds in UNITS.items() if units and name.startswith(units)]
    if not isinstance(x, Time) or x.kind != "duration" or len(found) != 1:
        raise ValueError(f"units are for a duration, and are one of {', '.join(UNITS)}")
    return x.in_unit(found[0])
