"""Reading the table's columns in SQL, as numbers or as levels, whatever types the database gave them."""

from collections.abc import Callable

import numpy as np
from sqlglot import exp

from jaxgam.design.variables import POPULATION
from jaxgam.scoring.builder import LABEL_DIGITS
from jaxgam.scoring.expression import Input, refuse
from jaxgam.scoring.sql_values import Sql, binary, by_key, case, filled, number
from jaxgam.values.levels import LOGICAL, is_padded, text_order
from jaxgam.values.read import read_dates
from jaxgam.values.vectors import EXACT_BELOW

IGNORING_CASE = ("mysql", "tsql", "fabric", "singlestore")
"""By default these take 'a', 'A' and 'a ' for the same text."""
WITH_INTERVALS = ("duckdb", "postgres")


def read(own: Input, column: Callable[[], Sql], dialect: str) -> Sql:
    """A number, or the text of a level. NaN, infinity and what is no number become NULL."""
    if own.levels is not None and _as_numbers(own) is None:
        text = exp.cast(column(), "text")
        return exp.Lower(this=text) if own.levels == LOGICAL else text
    if own.kind in ("date", "duration"):
        return binary(exp.Div, _seconds(own, column, dialect), number(own.unit))
    if dialect == "sqlite":  # which would cast any text to 0
        return filled(
            "CASE WHEN CAST(a AS DOUBLE) = a AND ABS(CAST(a AS DOUBLE)) <= 1e308 THEN CAST(a AS DOUBLE) END",
            a=column,
        )
    return filled("CASE WHEN ABS(CAST(a AS DOUBLE)) <= 1e308 THEN CAST(a AS DOUBLE) END", a=column)


def _seconds(own: Input, column: Callable[[], Sql], dialect: str) -> Sql:
    if own.kind == "duration" and dialect not in WITH_INTERVALS:
        refuse(own.column, f"it is a duration, and {dialect} has no one type for those. Fit it as a number")
    if dialect == "sqlite":
        return filled("ROUND((JULIANDAY(a) - 2440587.5) * 86400, 3)", a=column)
    if dialect in WITH_INTERVALS:
        return filled("CAST(EXTRACT(EPOCH FROM a) AS DOUBLE)", a=column)
    start = exp.cast(exp.Literal.string("1970-01-01"), "datetime")
    difference = exp.TimestampDiff if dialect in ("mysql", "bigquery") else exp.DateDiff
    return difference(this=exp.cast(column(), "datetime"), expression=start, unit=exp.var("SECOND"))


def _as_numbers(own: Input) -> np.ndarray | None:
    """The levels of a column of numbers or times, unless they are identifiers that only text can hold."""
    assert own.levels is not None
    if own.kind == "date":
        return read_dates(own.levels).in_unit(own.unit).numbers
    if own.kind == "factor" or any(map(is_padded, own.levels)):
        return None
    numbers = np.array(own.levels, dtype=float)
    return numbers if (np.abs(numbers) < EXACT_BELOW).all() else None


def by_level(own: Input, column: Callable[[], Sql], values: np.ndarray, dialect: str) -> Sql:
    """`values` at the level in a column that `read` gave. The last is the population's."""
    assert own.levels is not None
    other, numbers = values[-1] if own.open else np.nan, _as_numbers(own)
    if numbers is not None and (numbers % 1 == 0).all():
        return by_key(column, np.sort(numbers), values[np.argsort(numbers)], other)
    if numbers is not None:
        gaps = (exp.Abs(this=binary(exp.Sub, column(), number(level))) for level in numbers)
        tests = [binary(exp.LTE, gap, number(LABEL_DIGITS * abs(level))) for gap, level in zip(gaps, numbers)]
        found = case([*zip(tests, map(number, values))], None if np.isnan(other) else number(other))
    else:
        by_text = _spellings(own, dialect) | {
            level: j for j, level in enumerate(own.levels) if own.levels != LOGICAL
        }
        by_text |= {} if POPULATION in by_text or own.open else {POPULATION: len(own.levels)}
        listed = [
            (text, values[j]) for text, j in by_text.items() if not (np.isnan(values[j]) and np.isnan(other))
        ]
        branches = [(_text(text, dialect), number(value)) for text, value in listed]
        found = case(branches, None if np.isnan(other) else number(other), column() if branches else None)
    return found if np.isnan(other) else case([(exp.Not(this=column().is_(exp.null())), found)])


def _text(text: str, dialect: str) -> Sql:
    return exp.National(this=text) if dialect in ("tsql", "fabric") else exp.Literal.string(text)


def _spellings(own: Input, dialect: str) -> dict[str, int]:
    """The other ways in which a database writes a level, if its column there is not text."""
    assert own.levels is not None
    if own.levels == LOGICAL:
        return {"false": 0, "true": 1, "0": 0, "1": 1}
    letters = (text_order(level.rstrip())[0] for level in own.levels)  # without case or accents
    if dialect in IGNORING_CASE and len(set(letters)) < len(own.levels):
        refuse(
            own.column, f"some of its levels differ only in case, accents or spaces, which {dialect} ignores"
        )
    whole = own.kind == "factor" and all(level.removeprefix("-").isdecimal() for level in own.levels)
    return {f"{level}.0": j for j, level in enumerate(own.levels)} if whole else {}
