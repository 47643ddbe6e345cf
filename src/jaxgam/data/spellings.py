"""The ways in which people write numbers, dates and missing values."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

MISSING_ANYWHERE = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
)
"""Missing in any column. In a column of text, words such as `None` are levels."""

MISSING_VALUE = frozenset(
    [
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "nat",
        "null",
        "none",
        "nil",
        "missing",
        ".",
        "..",
        "-",
        "--",
        "–",
        "—",
        "?",
    ]
    + ["#div/0!", "#value!", "#num!", "#ref!", "#null!", "#nv"]
)
"""In lower case, what else is missing among numbers, dates or booleans."""

_SPACES = " '’\u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def read_number(text: str, decimal: str) -> float:
    """The number, or NaN if it is none with that decimal mark. `12%` is 0.12, and `(5)` is -5."""
    text, divisor = text.replace("−", "-"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, divisor = text[1:-1], -1.0
    if text.endswith("%"):
        text, divisor = text[:-1], divisor * 100
    text = re.sub(rf"^([-+]?)[{_CURRENCY}]\s*|\s*[{_CURRENCY}]$", lambda found: found[1] or "", text.strip())
    if text.lower().lstrip("+-") in ("inf", "infinity") and len(text) - len(text.lstrip("+-")) < 2:
        return float(text)
    return (
        float(text.translate(_TO_PYTHON[decimal])) / divisor if _NUMBERS[decimal].fullmatch(text) else np.nan
    )


_DATE_LIKE = re.compile(
    r"\d{1,4}([-/.])\s?\d{1,2}\1\s?\d{1,4}|\d.*[A-Za-z]{3}.*\d|[A-Za-z]{3,9}\.? \d{1,2}\w*,? \d{4}"
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d", "%A %B %d %Y")
_BY_ORDER = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}


def looks_like_dates(texts: Sequence[str]) -> bool:
    """A cheap test that spares most columns of text the search for a format."""
    return 2 * sum(bool(_DATE_LIKE.match(text)) or ", " in text for text in texts[:50]) >= len(texts[:50])


def read_dates(texts: Sequence[str], dayfirst: bool) -> pd.Series:
    """Date-times, NaT where a text is none. Dates with dots are always day first. Zones become UTC."""
    series = pd.Series(texts, dtype=object)
    iso = series.str.match(r"\d{4}-\d\d-\d\d")
    zoned = bool(series.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$").any())
    dates = pd.to_datetime(series.where(iso), format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    dotted = series.str.match(r"\d+\.\s?\d+\.").all()
    spaced = series.str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    spaced = spaced.str.replace(r"(?:[-/,\s]|(?<!:\d\d)\.)+", " ", regex=True)
    for layout in _PLAIN + _BY_ORDER[bool(dayfirst or dotted)]:
        for time in _TIMES if series.str.contains(":").any() else _TIMES[:1]:
            left = dates.isna() & ~iso
            if left.any():
                found = pd.to_datetime(spaced[left], format=layout + time, errors="coerce", utc=True)
                dates[left] = found.dt.as_unit("us").where(found.dt.year > 999)
    return dates if zoned else dates.dt.tz_localize(None)
