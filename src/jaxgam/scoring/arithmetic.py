"""Lowering the functions of a formula that take numbers or times, and learn nothing from the fit."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gam_core.derivatives.graph import Graph, Value
from gam_core.derivatives.traced import Traced
from jaxgam.formula import times
from jaxgam.formula.functions import ufunc_of
from jaxgam.formula.numpy_names import numpy_name
from jaxgam.formula.operators import COMPARISONS
from jaxgam.formula.syntax import Call, deparse
from jaxgam.scoring.expression import refuse
from jaxgam.values.read import read_dates
from jaxgam.values.vectors import DAY, Time, as_number

TRUTHS = {*COMPARISONS, "&", "|", "!", "~", "%in%", "is.na", "as.logical"}


class Number(NamedTuple):
    """`kind` is `date` or `duration` for a time, which counts `unit` seconds."""

    value: Value
    kind: str | None = None
    unit: float = 1.0


class Symbol(Traced):
    """One value of the graph, to which any of NumPy's elementwise functions can be applied."""

    def __array_ufunc__(self, function: Any, method: str, *operands: object, **options: object) -> object:
        values = [each.value if isinstance(each, Symbol) else float(as_number(each)) for each in operands]
        return Symbol(self.graph, self.graph.apply(function, *values))

    def __array_function__(
        self, function: Any, _: object, arguments: Sequence[object], options: Any
    ) -> object:
        return (
            self.__array_ufunc__(function, "__call__", *arguments) if function is np.where else NotImplemented
        )

    @property
    def value(self) -> Value:
        return self.values.item()


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


def _round(x: Any, digits: Any = 0, decimals: Any = 0) -> Any:
    places = int(digits or decimals)
    return (
        np.rint(x * 10.0**places) / 10.0**places
        if places >= 0
        else np.rint(x / 10.0**-places) * 10.0**-places
    )


def _member(x: Any, table: Any) -> Any:
    return np.where(
        np.isnan(x), 0.0, reduce(np.logical_or, (x == value for value in np.ravel(as_number(table))))
    )


SPELLINGS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **dict.fromkeys(("%%", "%"), np.mod),
    **dict.fromkeys(("%/%", "//"), np.floor_divide),
    **dict.fromkeys(("!", "~"), np.logical_not),
    **dict.fromkeys(("as.numeric", "as.double"), lambda x, units=None: x),
    "+": lambda x, y=0.0: x + y,
    "-": lambda x, y=None: -x if y is None else x - y,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "&": np.logical_and,
    "|": np.logical_or,
    "%in%": _member,
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "atan2": np.arctan2,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "round": _round,
    "pmin": lambda *parts: reduce(np.minimum, parts),
    "pmax": lambda *parts: reduce(np.maximum, parts),
    "is.na": np.isnan,
    "as.logical": lambda x: x != 0,
    "as.integer": np.trunc,
    "np.clip": _clip,
    "np.round": _round,
    "np.sinc": lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
}


def lower_call(graph: Graph, node: Call, given: Sequence[Any], variable: str) -> tuple[Number, bool]:
    """The result, and whether it is true or false. An argument is a `Number`, or a constant of the
    formula."""
    name = node.function if numpy_name(node.function) is None else f"np.{numpy_name(node.function)}"
    if name in ("as.Date", "as.POSIXct", "difftime") or (name.startswith("as.") and len(given) > 1):
        return _of_times(graph, node, given, variable), False
    function = SPELLINGS.get(name) or ufunc_of(name)
    if function is None:
        refuse(variable, f"{node.written or name}() has no form outside jaxgam. Compute it as a column")
    timed = [part for part in given if isinstance(part, Number | Time) and part.kind]
    unit, kind = min((part.unit for part in timed), default=1.0), None
    if timed:
        given = [read_dates(part) if times.is_text(part) else part for part in given]
        kinds = [getattr(part, "kind", None) for part, key in zip(given, node.names) if key is None]
        kind = times.result_kind(name, kinds, str(timed[0].kind))
    arguments = [_in_unit(graph, part, unit) for part in given]
    try:
        found = function(
            *(value for value, key in zip(arguments, node.names) if key is None),
            **{key: value for value, key in zip(arguments, node.names) if key is not None},
        )
    except TypeError:
        refuse(
            variable, f"{deparse(node)} mixes a row's values with text or a vector. Compute it as a column"
        )
    is_truth = name in TRUTHS or (
        isinstance(function, np.ufunc) and function(*[1.0] * function.nin).dtype == bool
    )
    return Number(found.value, kind, unit), is_truth


def _in_unit(graph: Graph, part: Any, unit: float) -> Any:
    if isinstance(part, Number):
        return Symbol(graph, part.value) * (part.unit / unit if part.kind else 1.0)
    return np.squeeze(part.in_unit(unit).numbers) if isinstance(part, Time) else part


def _of_times(graph: Graph, node: Call, given: Sequence[Any], variable: str) -> Number:
    """The functions that choose a unit of their own."""
    options = {key: value for key, value in zip(node.names, given) if key in ("units", "tz")}
    moments = [
        read_dates(p) if times.is_text(p) else p for p, key in zip(given, node.names) if key not in options
    ]
    count = 2 if node.function == "difftime" else 1
    if len(moments) != count or not all(getattr(part, "kind", None) for part in moments):
        refuse(
            variable, f"{deparse(node)} must be given times, and any units by name. Compute it as a column"
        )
    unit = min(part.unit for part in moments)
    if options.get("units", "auto") != "auto":
        unit = times.in_units(Time(np.zeros(1), "duration"), options["units"]).unit
    unit = {"as.Date": DAY, "as.POSIXct": 1.0}.get(node.function, unit)
    seconds = [_in_unit(graph, part, 1.0) for part in moments]
    value = (seconds[0] - seconds[1] if count == 2 else seconds[0]) / unit
    kind = {"as.Date": "date", "as.POSIXct": "date", "difftime": "duration"}.get(node.function)
    return Number((np.floor(value) if node.function == "as.Date" else value).value, kind, unit)
