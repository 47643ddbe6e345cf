"""The functions that a formula may call.

Those in `STATEFUL` take a `memory` first: a dict that they fill from the training data and only read
afterwards, so that a row gets the same value alone as in any batch.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from gam_core import Factor
from jaxgam.formula import regression_bases
from jaxgam.formula.values import align, as_factor, as_number, drop_unused, is_missing, label, logical

Memory = dict[str, Any]


def _unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(as_number(x))


def _binary(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(left: Any, right: Any) -> Any:
        a, b = as_number(left), as_number(right)
        return function(a.T, b.T).T  # a vector recycles down the columns of a matrix

    return apply


def _signed(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: _binary(function)(*(0.0, *operands)[-2:])


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compare(left: Any, right: Any) -> Any:
        if isinstance(right, Factor) and not isinstance(left, Factor):
            return _comparison(lambda b, a: test(a, b))(right, left)
        if isinstance(left, Factor) and not isinstance(right, Factor) and np.ndim(right) == 0:
            other = Factor(np.zeros(len(left), dtype=int), (label(np.asarray(right).item()),))
            right = other if isinstance(right, str) or left.levels != ("FALSE", "TRUE") else right
        if isinstance(left, Factor) and isinstance(right, Factor):
            right = align(right, left.levels, left.ordered)
            if test(0, 1) != test(1, 0) and not (left.ordered and right.levels == left.levels):
                raise TypeError("only levels of an ordered factor can be compared by size")
            return logical(test(left.codes, right.codes), is_missing(left) | is_missing(right))
        a, b = as_number(left), as_number(right)
        return logical(test(a, b), np.isnan(a + b * 0))

    return compare


def _connective(decisive: bool) -> Callable[[Any, Any], Any]:
    def connect(left: Any, right: Any) -> Any:
        a, b = as_number(left), as_number(right)
        decided = (((a != 0) == decisive) & ~np.isnan(a)) | (((b != 0) == decisive) & ~np.isnan(b))
        return logical(decided == decisive, ~decided & (np.isnan(a) | np.isnan(b)))

    return connect


def _member(x: Any, table: Any) -> Factor:
    if isinstance(x, Factor):
        return logical(
            np.append(np.isin(x.levels, [label(v) for v in np.ravel(table).tolist()]), False)[x.codes]
        )
    return logical(np.isin(x, as_number(table)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = as_number(test)
    if not any(
        isinstance(v, str) or (isinstance(v, Factor) and v.levels != ("FALSE", "TRUE")) for v in (yes, no)
    ):
        return np.where(np.isnan(test), np.nan, np.where(test != 0, as_number(yes), as_number(no)))

    def texts(value: Any) -> Any:
        return (
            np.array([*value.levels, None], dtype=object)[value.codes] if isinstance(value, Factor) else value
        )

    return as_factor(np.where(np.isnan(test), np.array(None), np.where(test != 0, texts(yes), texts(no))))


def _level_number(x: Any) -> Any:
    """R's rule: a factor gives the position of its level."""
    if isinstance(x, Factor) and x.levels != ("FALSE", "TRUE"):
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return as_number(x)


def _relevel(x: Any, ref: Any) -> Factor:
    if not isinstance(x, Factor) or x.ordered:
        raise TypeError("it needs an unordered factor")
    first = x.levels[int(ref) - 1] if not isinstance(ref, str) and 1 <= ref <= len(x.levels) else ref
    if first not in x.levels:
        raise ValueError(f"{ref!r} is not a level")
    levels = (first, *(level for level in x.levels if level != first))
    return Factor(x.codes_in(levels), levels)


def interaction(*parts: Any, sep: str = ".", drop: bool = True) -> Factor:
    """The combinations of levels that occur, with the first factor varying fastest."""

    def combine(fast: Factor, slow: Factor) -> Factor:
        size = len(fast.levels)
        keys = np.where(
            is_missing(fast) | is_missing(slow), -1, fast.codes + size * slow.codes.astype(np.int64)
        )
        distinct, codes = np.unique(np.append(keys, -1), return_inverse=True)
        levels = tuple(
            f"{fast.levels[key % size]}{sep}{slow.levels[key // size]}" for key in distinct[1:].tolist()
        )
        if len(set(levels)) < len(levels):
            raise ValueError(f"two combinations have the same label, because levels contain {sep!r}")
        return Factor(codes[:-1] - 1, levels)

    return reduce(combine, map(as_factor, parts))


def _factor(memory: Memory, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None) -> Factor:
    factor = as_factor(x)
    is_ordered = factor.ordered if ordered is None else bool(ordered)
    if "levels" not in memory:
        given = None if levels is None else tuple(label(v) for v in np.ravel(levels).tolist())
        memory["levels"] = given or drop_unused(factor).levels
    known = memory["levels"]
    factor = align(factor, known, is_ordered)
    if levels is not None:
        factor = Factor(np.where(factor.codes < len(known), factor.codes, -1), known, is_ordered)
    if labels is None:
        return factor
    names = tuple(label(v) for v in np.ravel(labels).tolist())
    if len(names) != len(known) or len(set(names)) < len(names):
        raise ValueError(f"it needs {len(known)} different labels")
    return Factor(factor.codes, names + factor.levels[len(known) :], is_ordered)


def _cut(
    memory: Memory, x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> Factor:
    x = as_number(x)
    if "edges" not in memory:
        edges = np.sort(np.ravel(as_number(breaks)))
        if len(edges) == 1:
            if not 2 <= edges[0] <= 10_000:
                raise ValueError("it needs from 2 to 10,000 intervals")
            low, high = np.nanmin(x), np.nanmax(x)
            edges = np.linspace(low, high, int(edges[0]) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        memory["edges"] = edges
    edges = memory["edges"]
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes = np.where(x == edges[0], 0, np.where(x == edges[-1], len(edges) - 2, codes))
    ends = next(
        (
            e
            for d in range(3, 16)
            if len(set(e := [f"{v:.{d}g}".replace("inf", "Inf") for v in edges])) == len(edges)
        ),
        None,
    )
    if ends is None:
        raise ValueError("its breaks are not distinct")
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(ends, ends[1:])]
    if include_lowest:
        names[0], names[-1] = "[" + names[0][1:], names[-1][:-1] + "]"
    if labels is not None:
        names = [label(v) for v in np.ravel(labels).tolist()]
    if len(set(names)) != len(edges) - 1:
        raise ValueError(f"it needs {len(edges) - 1} different labels")
    return Factor(np.where(np.isnan(x) | (codes >= len(names)), -1, codes), tuple(names))


def _statistic(function: Callable[..., Any]) -> Callable[..., Any]:
    def frozen(memory: Memory, x: Any, *arguments: Any, na_rm: bool = True) -> Any:
        if "value" not in memory:
            values = np.ravel(as_number(x))
            memory["value"] = np.asarray(function(values[~np.isnan(values)], *arguments))
        return memory["value"]

    return frozen


def _scale(memory: Memory, x: Any, center: Any = True, scale: Any = True) -> Any:
    x = as_number(x)
    if "centre" not in memory:
        centre = np.nanmean(x, axis=0) if center is True else as_number(center)
        spread = np.sqrt(np.nansum((x - centre) ** 2, axis=0) / ((~np.isnan(x)).sum(axis=0) - 1))
        memory["centre"] = np.asarray(centre)
        memory["spread"] = np.asarray(
            spread if scale is True else 1.0 if scale is False else as_number(scale)
        )
    return (x - memory["centre"]) / memory["spread"]


def _bind(*columns: Any) -> np.ndarray:
    values = [_level_number(column) for column in columns]
    n = max(len(value) for value in values if value.ndim)
    return np.column_stack([np.full(n, value) if not value.ndim else value for value in values])


def _survival(time: Any, event: Any, strata: Any = 1.0) -> np.ndarray:
    """Three columns, so that it cannot be taken for mgcv's `cbind(time, strata)`."""
    return np.column_stack(np.broadcast_arrays(as_number(time), as_number(strata), as_number(event)))


def _special(name: str) -> Callable[[Any], Any]:
    def apply(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(as_number(x))

    return apply


_ELEMENTWISE = [
    "exp",
    "expm1",
    "log1p",
    "log2",
    "log10",
    "sqrt",
    "abs",
    "sign",
    "floor",
    "trunc",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
]
_RENAMED = {
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
}
_SPECIAL = {"plogis": "expit", "qlogis": "logit", "pnorm": "ndtr", "qnorm": "ndtri", "lgamma": "gammaln"}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}

PURE: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _ELEMENTWISE},
    **{name: _unary(function) for name, function in _RENAMED.items()},
    **{name: _special(theirs) for name, theirs in _SPECIAL.items()},
    **{symbol: _comparison(test) for symbol, test in _COMPARISONS.items()},
    "(": lambda x: x,
    "I": lambda x: x,
    "+": _signed(np.add),
    "-": _signed(np.subtract),
    "*": _binary(np.multiply),
    "/": _binary(np.divide),
    "^": _binary(np.power),
    "%%": _binary(np.mod),
    "%/%": _binary(np.floor_divide),
    "%in%": _member,
    "&": _connective(False),
    "|": _connective(True),
    "!": lambda x: logical(as_number(x) == 0, is_missing(x)),
    ":": lambda slow, fast: interaction(fast, slow, sep=":"),
    "atan2": _binary(np.arctan2),
    "log": lambda x, base=np.e: np.log(as_number(x)) / np.log(as_number(base)),
    "round": lambda x, digits=0: np.round(as_number(x), int(digits)),
    "pmin": lambda *parts: reduce(np.minimum, map(as_number, parts)),
    "pmax": lambda *parts: reduce(np.maximum, map(as_number, parts)),
    "ifelse": _ifelse,
    "is.na": lambda x: logical(is_missing(x)),
    "as.numeric": _level_number,
    "as.integer": lambda x: np.trunc(_level_number(x)),
    "as.logical": lambda x: logical(as_number(x) != 0, is_missing(x)),
    "relevel": _relevel,
    "interaction": interaction,
    "cbind": _bind,
    "Surv": _survival,
}

STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: _statistic(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum", "quantile")},
    "sd": _statistic(lambda x: np.std(x, ddof=1)),
    "var": _statistic(lambda x: np.var(x, ddof=1)),
    "factor": _factor,
    "as.factor": lambda memory, x: _factor(memory, x),
    "ordered": lambda memory, x, levels=None, labels=None: _factor(memory, x, levels, labels, True),
    "as.ordered": lambda memory, x: _factor(memory, x, ordered=True),
    "cut": _cut,
    "scale": _scale,
    "poly": regression_bases.polynomial,
    "bs": regression_bases.b_spline,
    "ns": regression_bases.natural_spline,
}
