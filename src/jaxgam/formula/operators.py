"""Arithmetic, comparisons and logic, as R applies them to vectors."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gam_core import Factor
from jaxgam.values.levels import LOGICAL, align, label, text_order
from jaxgam.values.vectors import (
    Identifiers,
    Text,
    Time,
    as_factor,
    as_number,
    is_missing,
    is_wide,
    labels_of,
    logical,
    numbers_of,
    plain,
)

Binary = Callable[[Any, Any], Any]


def _integers(*operands: object) -> list[np.ndarray] | None:
    """The operands as Python's numbers, if one has whole numbers that floats would round."""
    if not any(isinstance(x, Identifiers) and is_wide(x.numbers) for x in operands):
        return None

    def exact(x: object) -> np.ndarray:
        if isinstance(x, Identifiers):
            return x.integers()
        whole = [int(v) if v.is_integer() else v for v in np.ravel(as_number(x)).tolist()]
        return np.array(whole, dtype=object).reshape(np.shape(as_number(x)))

    return [exact(x) for x in operands]


def arithmetic(function: Binary, exact: bool = False) -> Binary:
    """With `exact`, identifiers keep all their digits."""

    def apply(left: object, right: object) -> object:
        if exact and (integers := _integers(left, right)):
            return numbers_of(np.asarray(function(*integers), dtype=object))
        a, b = as_number(left), as_number(right)
        return function(a.T, b.T).T  # a vector recycles down the columns of a matrix

    return apply


def _signed(function: Binary) -> Callable[..., object]:
    return lambda *operands: arithmetic(function, exact=True)(*(0.0, *operands)[-2:])


def _comparison(test: Binary) -> Binary:
    def compare(left: object, right: object) -> object:
        if isinstance(right, Factor) and not isinstance(left, Factor):
            return _comparison(lambda b, a: test(a, b))(right, left)
        if isinstance(left, Factor) and not isinstance(right, Factor) and len(words(right)) == 1:
            other = Text(np.zeros(len(left), dtype=int), words(right))
            right = other if isinstance(right, str) or left.levels != LOGICAL else right
        if not (isinstance(left, Factor) and isinstance(right, Factor)):
            a, b = as_number(left), as_number(right)
            return logical(test(*(_integers(left, right) or (a, b))), np.isnan(a + b * 0))
        by_size = test(0, 1) != test(1, 0)
        if by_size and isinstance(left, Text) and isinstance(right, Text):
            left = align(left, tuple(sorted({*left.levels, *right.levels}, key=text_order)), True)
        right = align(right, left.levels, left.ordered)
        if by_size and not (left.ordered and right.levels == left.levels):
            raise TypeError("only levels of an ordered factor can be compared by size")
        return logical(test(left.codes, right.codes), is_missing(left) | is_missing(right))

    return compare


def _connective(decisive: bool) -> Binary:
    def connect(left: object, right: object) -> object:
        a, b = as_number(left), as_number(right)
        decided = (((a != 0) == decisive) & ~np.isnan(a)) | (((b != 0) == decisive) & ~np.isnan(b))
        return logical(decided == decisive, ~decided & (np.isnan(a) | np.isnan(b)))

    return connect


def words(constants: object) -> tuple[str, ...]:
    """Constants of any type as labels."""
    if isinstance(constants, Factor):
        return tuple(labels_of(constants)[constants.codes >= 0])
    if isinstance(constants, Time) and constants.kind == "date":
        return words(as_factor(replace(constants, numbers=np.ravel(constants.numbers))))
    values = constants.written if isinstance(constants, Identifiers) else plain(constants)
    return tuple(map(label, np.ravel(values).tolist()))


def _member(x: object, table: object) -> Factor:
    if isinstance(x, Factor):
        return logical(np.append(np.isin(x.levels, words(table)), False)[x.codes])
    if integers := _integers(x, table):
        return logical(np.isin(integers[0], integers[1]))
    return logical(np.isin(as_number(x), as_number(table)))


def _ifelse(test: object, yes: object, no: object) -> object:
    test = as_number(test)
    if any(isinstance(v, str) or (isinstance(v, Factor) and v.levels != LOGICAL) for v in (yes, no)):
        yes, no = (labels_of(v) if isinstance(v, Factor) else np.array(plain(v), object) for v in (yes, no))
        return Text.of(as_factor(np.where(np.isnan(test), np.array(None), np.where(test != 0, yes, no))))
    branches = _integers(yes, no) or (as_number(yes), as_number(no))
    chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, *branches))
    return numbers_of(chosen) if chosen.dtype == object else chosen


COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
OPERATORS: dict[str, Callable[..., object]] = {
    **{symbol: _comparison(test) for symbol, test in COMPARISONS.items()},
    "+": _signed(np.add),
    "-": _signed(np.subtract),
    "*": arithmetic(np.multiply),
    "/": arithmetic(np.divide),
    "^": arithmetic(np.power),
    "%%": arithmetic(np.mod, exact=True),
    "%/%": arithmetic(np.floor_divide, exact=True),
    "%": arithmetic(np.mod, exact=True),
    "//": arithmetic(np.floor_divide, exact=True),
    "%in%": _member,
    "&": _connective(False),
    "|": _connective(True),
    "!": lambda x: logical(as_number(x) == 0, is_missing(x)),
    "ifelse": _ifelse,
}
