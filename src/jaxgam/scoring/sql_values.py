"""One value of an expression in SQL, as a tree of sqlglot's. Names and levels enter only as its leaves."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, TypeAlias

import numpy as np
from sqlglot import exp, parse_one

from gam_core.derivatives.graph import Node, Value
from jaxgam.scoring.expression import Cell, Lookup, Pieces, refuse, total
from jaxgam.scoring.sql_functions import CONNECTIVES, NUMBERS, TRUTHS

Sql: TypeAlias = Any
FAN = 32
"""The most branches of one search, and terms of one sum. More are nested, as databases limit either."""
LARGEST = 1e308
_ORDER = (exp.Or, exp.And, exp.Not, exp.Predicate, (exp.Add, exp.Sub), (exp.Mul, exp.Div), exp.Neg)


def number(value: float) -> Sql:
    """With an exponent, without which some databases would compute in decimals or whole numbers."""
    if math.isnan(value):
        return exp.cast(exp.null(), "double")
    text = repr(min(abs(float(value)), LARGEST)).removesuffix(".0").replace("e+", "e")
    literal = exp.Literal.number(text if "e" in text else f"{text}e0")
    return exp.Neg(this=literal) if value < 0 else literal


def case(branches: Sequence[tuple[Sql, Sql]], default: Sql = None, subject: Sql = None) -> Sql:
    if not branches:
        return number(np.nan) if default is None else default
    return exp.Case(
        this=subject, ifs=[exp.If(this=test, true=value) for test, value in branches], default=default
    )


def bracketed(tree: Sql) -> Sql:
    """As a call with no name, since sqlglot would give every pair of its own brackets three lines."""
    return exp.Anonymous(this="", expressions=[tree])


def _bound(tree: Sql) -> int:
    return next((j for j, kinds in enumerate(_ORDER) if isinstance(tree, kinds)), len(_ORDER))


def binary(kind: Any, left: Sql, right: Sql) -> Sql:
    """With the brackets that keep the order of the operations."""
    joined = kind(this=left, expression=right)
    joined.set("this", bracketed(left) if _bound(left) < _bound(joined) else left)
    joined.set("expression", bracketed(right) if _bound(right) <= _bound(joined) else right)
    return joined


@cache
def _template(text: str) -> Sql:
    return parse_one(text)


def filled(text: str, **given: Callable[[], Sql]) -> Sql:
    """A template of ours, with a new tree for each use of a name in it."""

    def fill(tree: Sql) -> Sql:
        if not isinstance(tree, exp.Column):
            return tree
        found = given[tree.name]()
        is_operand = isinstance(tree.parent, exp.Binary | exp.Unary | exp.Predicate) and not isinstance(
            tree.parent, exp.Func | exp.Paren
        )
        loose = _bound(found) < _bound(tree.parent) + (
            tree.arg_key != "this" or isinstance(tree.parent, exp.Neg)
        )
        return bracketed(found) if loose and (is_operand or isinstance(tree.parent, exp.Connector)) else found

    return _template(text).transform(fill)


def repeats(node: Node) -> Sequence[Value]:
    """The arguments that its SQL mentions more than once, and so are best computed first."""
    function = node.function
    if function in NUMBERS:
        names = [column.name for column in _template(NUMBERS[function]).find_all(exp.Column)]
        return [value for name, value in zip("ab", node.arguments) if names.count(name) > 1]
    if function is np.where:
        test = node.arguments[0]
        return (
            []
            if getattr(test, "function", None) is np.isnan
            else getattr(test, "arguments", ())
            if is_truth(test)
            else [test]
        )
    if is_truth(node):
        return node.arguments if function in TRUTHS else ()
    return node.arguments if isinstance(function, Lookup | Pieces | Cell) else ()


def is_truth(value: Value) -> bool:
    return isinstance(value, Node) and (value.function in TRUTHS or value.function in CONNECTIVES)


class Printer:
    """`column` gives the column that holds a value already, if one does. `by_label` prints a lookup in an
    input from the table's own text, where that is plainer than a search by position."""

    def __init__(self, column: Callable[[Node], Sql], by_label: Callable[[Node, np.ndarray], Sql]) -> None:
        self._column, self._by_label = column, by_label

    def value(self, value: Value) -> Sql:
        if not isinstance(value, Node):
            return number(value)
        return self._column(value) or self.computed(value)

    def truth(self, value: Value) -> Sql:
        if not is_truth(value) or not isinstance(value, Node) or self._column(value):
            return binary(exp.NEQ, self.value(value), exp.Literal.number(0))
        if value.function in CONNECTIVES:
            return self._filled(CONNECTIVES[value.function], value, self.truth)
        return self._filled(TRUTHS[value.function], value, self.value)

    def _filled(self, text: str, node: Node, print_one: Callable[[Value], Sql]) -> Sql:
        return filled(text, **{name: (lambda v=v: print_one(v)) for name, v in zip("ab", node.arguments)})

    def computed(self, node: Node) -> Sql:
        function, arguments = node.function, node.arguments
        if is_truth(node):
            templates, print_one = (TRUTHS, self.value) if function in TRUTHS else (CONNECTIVES, self.truth)
            return _either(lambda: self._filled(templates[function], node, print_one), number(1), number(0))
        if function is np.where:
            test, yes, no = arguments
            if getattr(test, "function", None) is np.isnan:
                return case([(self.truth(test), self.value(yes))], self.value(no))
            return _either(lambda: self.truth(test), self.value(yes), self.value(no))
        if function is np.divide and isinstance(arguments[1], Node):
            return self._filled("a / NULLIF(b, 0)", node, self.value)
        if function in NUMBERS:
            return self._filled(NUMBERS[function], node, self.value)
        if function is total:
            return _sum([self.value(value) for value in arguments])
        if isinstance(function, Lookup):
            assert isinstance(arguments[0], Node)
            return self._by_label(arguments[0], function.values) or by_position(
                lambda: self.value(arguments[0]), function.values
            )
        if isinstance(function, Pieces):
            return self._pieces(function, arguments[0])
        if isinstance(function, Cell):
            return self._cell(function, arguments)
        name = getattr(function, "__name__", "")
        refuse(
            f"The function {name}", "SQL has none like it. Compute it as a column, or use pred_type='link'"
        )

    def _pieces(self, pieces: Pieces, x: Value) -> Sql:
        def polynomial(j: int) -> Sql:
            coefficients, origin = np.trim_zeros(pieces.coefficients[j], "b"), pieces.origins[j]
            if not len(coefficients) or np.isnan(coefficients).any():
                return number(np.nan if len(coefficients) else 0.0)
            found = number(coefficients[-1])
            for coefficient in coefficients[-2::-1]:
                t = binary(exp.Sub if origin > 0 else exp.Add, self.value(x), number(abs(origin)))
                sign = exp.Sub if coefficient < 0 else exp.Add
                found = binary(sign, binary(exp.Mul, found, t), number(abs(coefficient)))
            return found

        return _search(lambda: self.value(x), pieces.breaks, polynomial, pieces.closed_above)

    def _cell(self, cell: Cell, positions: Sequence[Value]) -> Sql:
        def place() -> Sql:
            found = self.value(positions[0])
            for position, size in zip(positions[1:], cell.shape[1:]):
                found = binary(exp.Add, binary(exp.Mul, found, number(size)), self.value(position))
            return found

        n = len(cell.cells)
        nowhere = [binary(exp.EQ, self.value(p), number(size)) for p, size in zip(positions, cell.shape)]
        special = [(place().is_(exp.null()), number(np.nan)), (reduce(exp.or_, nowhere), number(n))]
        return case(special, by_key(place, cell.cells, np.arange(n), n if cell.open else np.nan))


def _either(test: Callable[[], Sql], yes: Sql, no: Sql) -> Sql:
    """Neither, if the test is NULL."""
    return case([(test(), yes), (exp.Not(this=bracketed(test())), no)])


def _sum(terms: list[Sql]) -> Sql:
    if len(terms) > FAN:
        return _sum([bracketed(_sum(terms[j : j + FAN])) for j in range(0, len(terms), FAN)])
    return reduce(lambda left, right: binary(exp.Add, left, right), terms)


def _search(
    x: Callable[[], Sql], breaks: np.ndarray, leaf: Callable[[int], Sql], closed_above: bool = False
) -> Sql:
    """`leaf(j)`, for the interval j that x is in."""
    below, above = (exp.LTE, exp.GT) if closed_above else (exp.LT, exp.GTE)

    def among(first: int, stop: int) -> Sql:
        if stop - first == 1:
            return leaf(first)
        size = math.ceil((stop - first) / FAN)
        *starts, last = range(first, stop, size)
        branches = [(binary(below, x(), number(breaks[j + size - 1])), among(j, j + size)) for j in starts]
        return case([*branches, (binary(above, x(), number(breaks[last - 1])), among(last, stop))])

    return among(0, len(breaks) + 1)


def by_key(x: Callable[[], Sql], keys: np.ndarray, values: np.ndarray, other: float) -> Sql:
    """The value at x among sorted keys, `other` elsewhere, and NULL for NULL."""

    def leaf(j: int) -> Sql:
        own = slice(j * FAN, (j + 1) * FAN)
        branches = [(number(key), number(value)) for key, value in zip(keys[own], values[own])]
        return case(branches, None if np.isnan(other) else number(other), x() if branches else None)

    if len(keys) > FAN:
        return _search(x, keys[FAN::FAN], leaf)
    return leaf(0) if np.isnan(other) else case([(exp.Not(this=x().is_(exp.null())), leaf(0))])


def by_position(x: Callable[[], Sql], values: np.ndarray) -> Sql:
    """`values[x]`. What most positions have is written once."""
    distinct, counts = np.unique(values, return_counts=True)
    usual = distinct[counts.argmax()] if counts.max() > FAN else np.nan
    keys = np.flatnonzero(~np.isnan(values) if np.isnan(usual) else values != usual)
    return by_key(x, keys, values[keys], usual)
